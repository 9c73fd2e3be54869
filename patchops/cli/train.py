"""``patchops train``."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

import patchops as po
from patchops.cli import common

if TYPE_CHECKING:
    from patchops._checks import Array

_COUNT = click.IntRange(min=1)


@click.command()
@click.argument("sources", metavar="IN...", nargs=-1, required=True, type=common.INPUT)
@click.argument("target", metavar="OUT", type=common.OUTPUT)
@click.option("--components", type=_COUNT, default=200, show_default=True, help="Gaussians.")
@click.option("--patch-size", type=_COUNT, default=8, show_default=True, help="Pixels a side.")
@click.option("--patches", type=_COUNT, help="Patches an epoch.  [default: all, up to 2 million]")
@click.option("--epochs", type=_COUNT, default=6, show_default=True, help="Passes of EM.")
@click.option("--colour", is_flag=True, help="Fit colour patches instead of converting to grey.")
@click.option("--zero-mean", is_flag=True, help="Hold the components' means at zero.")
@click.option(
    "--augment/--no-augment",
    default=True,
    show_default=True,
    help="Favour texture, and vary scale, contrast and orientation.",
)
@click.option("--exclude", metavar="PATTERN", multiple=True, help="Skip matching file names.")
@click.option(
    "--seed", type=click.IntRange(min=0), default=0, show_default=True, help="Of the draws."
)
@common.workers_option
@common.force_option
@common.plain_errors()
def train(
    sources: tuple[Path, ...],
    target: Path,
    components: int,
    patch_size: int,
    patches: int | None,
    epochs: int,
    colour: bool,
    zero_mean: bool,
    augment: bool,
    exclude: tuple[str, ...],
    seed: int,
    workers: int | None,
    force: bool,
) -> None:
    """Fit a Gaussian mixture prior to clean images, and save it as OUT.

    IN is image files or folders of them. Intensities are scaled so that white is 1.
    """
    files = common.image_files(sources)
    common.check_output(target, files, force)
    files = [file for file in files if not any(file.match(pattern) for pattern in exclude)]
    prior = po.GaussianMixturePrior.fit(
        (_training_image(file, colour) for file in files),
        patch_size,
        n_components=components,
        n_patches=patches,
        epochs=epochs,
        zero_mean=zero_mean,
        augment=augment,
        channel_axis=-1 if colour else None,
        seed=seed,
        workers=workers,
        progress=common.wants_progress(),
    )
    prior.save(target)
    click.echo(f"Fitted {components} components to {len(files)} images; wrote {target}.")


def _training_image(file: Path, colour: bool) -> "Array":
    import numpy as np

    from patchops.io.files import read

    picture = read(file)
    pixels = picture.pixels.astype(np.float32) / np.float32(picture.white)
    if picture.channel_axis is None:
        return np.stack([pixels] * 3, axis=-1) if colour else pixels
    pixels = np.moveaxis(pixels, picture.channel_axis, -1)
    if colour:
        return pixels
    return (
        pixels @ np.array([0.299, 0.587, 0.114], np.float32)
        if pixels.shape[-1] == 3
        else pixels.mean(-1)
    )
