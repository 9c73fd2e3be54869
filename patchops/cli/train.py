"""``patchops train``."""

import zipfile
from pathlib import Path
from typing import Any

import click

import patchops as po
from patchops.cli import common
from patchops.cli.sources import image_files
from patchops.io.formats import named_format

_COUNT = click.IntRange(min=1)
_TRAINED = ("minutes", "steps", "checkpoint", "start")
# The options that only some models take.
_OPTIONS = {
    "mixture": ("components", "patches", "epochs", "zero_mean"),
    "cascade": (
        *_TRAINED,
        "width",
        "drawn",
        "rounds",
        "closing",
        "instruments",
        "volumes",
        "clips",
        "without",
        "device",
    ),
    "ridge": (*_TRAINED, "width", "drawn", "synthesis"),
    "noise": (*_TRAINED, "without"),
}


@click.command()
@common.paths_argument
@click.option(
    "--model",
    type=click.Choice(list(_OPTIONS)),
    default="mixture",
    show_default=True,
    help="A Gaussian mixture; or, with PyTorch, a PatchCascade, RidgePrior or NoiseEstimator.",
)
@common.sigma_option("0, for clean images")
@click.option("--patch-size", type=_COUNT, help="Pixels a side.  [default: the model's, such as 8]")
@click.option("--colour", is_flag=True, help="Fit colour patches instead of converting to grey.")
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
@click.option("--components", type=_COUNT, help="Mixture: Gaussians.  [default: 200]")
@click.option("--patches", type=_COUNT, help="Mixture: an epoch's.  [default: all, to 2 million]")
@click.option("--epochs", type=_COUNT, help="Mixture: passes of EM.  [default: 6]")
@click.option("--zero-mean", is_flag=True, help="Mixture: hold the components' means at zero.")
@click.option(
    "--minutes", type=click.FloatRange(0, min_open=True), help="How long to train.  [default: 5]"
)
@click.option("--steps", type=_COUNT, help="Batches to train on, in place of --minutes.")
@click.option(
    "--checkpoint", type=common.OUTPUT, help="A file to save progress in, and resume from."
)
@click.option(
    "--start",
    metavar="natural|nothing|FILE",
    help="The model to go on from.  [default: the shipped one, if it suits]",
)
@click.option("--width", type=_COUNT, help="Atoms a round, or a ridge prior's filters.")
@click.option(
    "--drawn", type=click.FloatRange(0, 1), help="The share of drawn scenes.  [default: 0]"
)
@click.option("--rounds", type=_COUNT, help="Cascade: rounds at full size.  [default: 3]")
@click.option("--closing", is_flag=True, help="Cascade: train the last stage of denoise.")
@click.option(
    "--instruments",
    type=_COUNT,
    help="Cascade: learn coloured noise, from so many recordings by simulated instruments.",
)
@click.option(
    "--volumes",
    type=_COUNT,
    help="Cascade: learn from so many volumes that are made of the images.",
)
@click.option(
    "--clips",
    type=_COUNT,
    help="Cascade: learn video from so many clips that are made of the images.",
)
@click.option(
    "--without", metavar="FAMILY", multiple=True, help="Leave out a family of instruments."
)
@click.option("--device", help="Cascade: where to train, such as cuda.  [default: cpu]")
@click.option("--synthesis", is_flag=True, help="Ridge: train for the synthesis criterion.")
@common.slicewise_option
@common.axes_option
@common.channel_axis_option
@common.max_pixels_option
@common.workers_option
@common.force_option
@common.plain_errors()
def train(
    paths: tuple[tuple[Path, ...], str],
    model: str,
    sigma: float | None,
    patch_size: int | None,
    colour: bool,
    augment: bool,
    exclude: tuple[str, ...],
    seed: int,
    slicewise: bool,
    axes: str | None,
    channel_axis: int | None,
    max_pixels: int,
    workers: int | None,
    force: bool,
    **special: Any,
) -> None:
    """Fit a prior to images, and save it as OUT.

    IN is image files or folders of them. Intensities are scaled so that white is 1. With --sigma,
    the images are noisy, and the prior is that of the clean ones.
    """
    sources, target = paths[0], Path(paths[1])
    if absent := [source for source in sources if not source.exists()]:
        raise click.UsageError(f"{absent[0]} does not exist.")
    given = {name: v for name, v in special.items() if v not in (None, ()) and v is not False}
    if stray := [name for name in given if name not in _OPTIONS[model]]:
        others = " or ".join(other for other, names in _OPTIONS.items() if stray[0] in names)
        raise click.UsageError(f"--{stray[0].replace('_', '-')} needs --model {others}.")
    simulated = model == "noise" or "instruments" in given
    if simulated and (sigma or "drawn" in given or (model == "noise" and patch_size)):
        raise click.UsageError(
            "The simulator makes its own noise and scenes from clean photographs; drop "
            "--sigma, --drawn and, for the estimator, --patch-size."
        )
    made = [name for name in ("volumes", "clips") if name in given]
    if made and (sigma or simulated or made[1:]):
        raise click.UsageError(
            f"--{made[0]} needs clean images; drop --sigma and --instruments, and name one kind."
        )
    if "without" in given and not simulated:
        raise click.UsageError("--without needs --instruments, or --model noise.")
    if named_format(target) and target.exists() and not zipfile.is_zipfile(target):
        raise click.UsageError(f"{target} is an image; end with OUT, such as prior.npz.")
    files = image_files(sources)
    common.check_output(target, common.identities(files), force)
    files = [file for file in files if not any(file.match(pattern) for pattern in exclude)]
    from patchops.cli import simulation
    from patchops.cli.training_images import training_images

    images, levels = training_images(
        files, sigma or 0.0, colour or simulated, axes, channel_axis, slicewise, max_pixels
    )
    shared: dict[str, Any] = {
        "augment": augment,
        "channel_axis": -1 if colour else None,
        "seed": seed,
        "workers": workers,
        "progress": common.wants_progress(),
    }
    prior: Any
    if model == "mixture":
        given = {f"n_{k}" if k in ("components", "patches") else k: v for k, v in given.items()}
        prior = po.GaussianMixturePrior.fit(
            images, patch_size or 8, sigma=levels if sigma else 0.0, **given, **shared
        )
        summary = f"Fitted {len(prior.weights)} components to {len(images)} images"
    elif model == "noise":
        prior, scores = simulation.estimator(images, seed, workers, **given)
        (_, first), (steps, last) = scores[0], scores[-1]
        summary = f"In {steps} steps the held-out loss went from {first:.2f} to {last:.2f}"
    else:
        if simulated:
            drawn = given.pop("instruments"), given.pop("without", ()), colour, seed, workers
            images, shared["noisy"], shared["spectra"] = simulation.pairs(images, *drawn)
            shared["channel_axis"] = -1
        if made:
            images = simulation.stacks(made[0], images, given.pop(made[0]), colour, seed)
            shared["channel_axis"], levels = -1, levels[:1]
        if sigma:  # Files of different depths: bring them all to one noise level.
            images = [x * (levels[0] / level) for x, level in zip(images, levels, strict=True)]
        prior = _trained(
            model, images, given | shared | {"sigma": levels[0], "patch_shape": patch_size}
        )
        (_, first), (steps, last) = prior.scores[0], prior.scores[-1]
        summary = f"In {steps} steps the held-out gain went from {first:.2f} to {last:.2f} dB"
    prior.save(target)
    click.echo(f"{summary}; wrote {target}.")


def _trained(model: str, images: list[Any], options: dict[str, Any]) -> Any:
    kind: Any = po.PatchCascade if model == "cascade" else po.RidgePrior
    if (start := options.get("start", "natural")) != "natural":
        options["start"] = None if start == "nothing" else kind.load(start)
    if options.pop("closing", False):
        options["after"] = po.Chain(po.default_chain().stages[:2])
    return kind.fit(images, **options)
