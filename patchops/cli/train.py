"""``patchops train``."""

import zipfile
from pathlib import Path

import click

import patchops as po
from patchops._runtime.files import named_format
from patchops.cli import common

_COUNT = click.IntRange(min=1)


@click.command()
@click.argument("sources", metavar="IN...", nargs=-1, required=True, type=common.INPUT)
@click.argument("target", metavar="OUT", type=common.OUTPUT)
@common.sigma_option("0, for clean images")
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
@common.slicewise_option
@common.channel_axis_option
@common.max_pixels_option
@common.workers_option
@common.force_option
@common.plain_errors()
def train(
    sources: tuple[Path, ...],
    target: Path,
    sigma: float | None,
    components: int,
    patch_size: int,
    patches: int | None,
    epochs: int,
    colour: bool,
    zero_mean: bool,
    augment: bool,
    exclude: tuple[str, ...],
    seed: int,
    slicewise: bool,
    channel_axis: int | None,
    max_pixels: int,
    workers: int | None,
    force: bool,
) -> None:
    """Fit a Gaussian mixture prior to images, and save it as OUT.

    IN is image files or folders of them. Intensities are scaled so that white is 1. With --sigma,
    the images are noisy, and the prior is that of the clean ones.
    """
    if named_format(target) and target.exists() and not zipfile.is_zipfile(target):
        raise click.UsageError(f"{target} is an image; end with OUT, such as prior.npz.")
    files = common.image_files(sources)
    common.check_output(target, files, force)
    files = [file for file in files if not any(file.match(pattern) for pattern in exclude)]
    from patchops.cli.training_images import training_images

    images, levels = training_images(
        files, sigma or 0.0, colour, channel_axis, slicewise, max_pixels
    )
    prior = po.GaussianMixturePrior.fit(
        images,
        patch_size,
        sigma=levels if sigma else 0.0,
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
    click.echo(f"Fitted {components} components to {len(images)} images; wrote {target}.")
