"""``python -m recipe``."""

import functools
from pathlib import Path

import click

import patchops as po
from benchmarks.protocol import data_option
from patchops._runtime import threads
from patchops.training.estimator import train_estimator
from recipe.calibration import calibration
from recipe.cascades import CASCADES, train_cascade
from recipe.data import Run
from recipe.judge import kernel_lesson, noise_lesson, train_judge


def _estimator(run):
    start = None if run.fresh else po.NoiseEstimator.natural()
    estimator, _ = train_estimator(
        run.images("RGB"), start, run.budget("noise-estimator"), run.seed
    )
    estimator.save(run.out / "noise-estimator.npz")


def _ridge(name, run):
    options = vars(run.budget(name)) | {"start": None if run.fresh else "natural", "seed": run.seed}
    prior = po.RidgePrior.fit(
        run.images("L"), synthesis="synthesis" in name, augment=True, channel_axis=-1, **options
    )
    prior.save(run.out / f"{name}.npz")


def _mixtures(run):
    """EM has no budget: it runs its epochs."""
    images = [image[..., 0] for image in run.images("L", folders=["photos"])]
    prior = po.GaussianMixturePrior.fit(images, 8, zero_mean=True, epochs=8, augment=True)
    prior.save(run.out / "grey.npz")
    po.fit_synthesis_prior(images, start=prior).save(run.out / "synthesis.npz")


# In the order of training, each with its share of the time. Closing rounds and the calibration
# follow the shipped models, so make them again once a new pilot ships.
MODELS = {
    "noise-estimator": (_estimator, 2),
    "noise-judge": (functools.partial(train_judge, noise_lesson, "noise-judge"), 1),
    "kernel-judge": (functools.partial(train_judge, kernel_lesson, "kernel-judge"), 1),
    **{
        name: (functools.partial(train_cascade, name), 1 if model.scales[1] == 1 else 4)
        for name, model in CASCADES.items()
    },
    **{
        name: (functools.partial(_ridge, name), 0.2)
        for name in ("ridge-analysis", "ridge-synthesis")
    },
    "mixtures": (_mixtures, 0),
    "calibration": (calibration, 0),
}


@click.command()
@click.argument("models", nargs=-1, type=click.Choice(list(MODELS)))
@data_option
@click.option(
    "--out",
    required=True,
    type=click.Path(file_okay=False, path_type=Path),
    help="Where models and checkpoints go.",
)
@click.option(
    "--minutes",
    type=click.FloatRange(0, min_open=True),
    default=600,
    show_default=True,
    help="For all the models together, after their set-up.",
)
@click.option("--steps", type=click.IntRange(1), help="For each model, in place of --minutes.")
@click.option("--device", default="cpu", show_default=True, help="Of the cascades, such as cuda.")
@click.option("--fresh", is_flag=True, help="Start from nothing, not from the shipped weights.")
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True)
@click.option("--workers", type=click.IntRange(1), help="Threads to use.  [default: one a core]")
def main(models, data, out, minutes, steps, device, fresh, seed, workers):
    """Train the shipped models: all of them, or those named. The same command resumes a run."""
    models = models or list(MODELS)
    total = sum(MODELS[name][1] for name in models) or 1
    out.mkdir(parents=True, exist_ok=True)
    for name in models:
        make, share = MODELS[name]
        click.echo(f"Training {name}", err=True)
        with threads.using(workers, progress=True):
            own = minutes * share / total
            make(
                Run(data, out, device, own, steps, fresh, seed, own / (8 if device == "cpu" else 1))
            )


if __name__ == "__main__":
    main()
