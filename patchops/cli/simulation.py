"""What ``patchops train`` does with simulated instruments."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from patchops._runtime import threads
from patchops._runtime.checks import Array
from patchops.cli import common
from patchops.noise.estimator import NoiseEstimator
from patchops.training.motion import moving_clips, swept
from patchops.training.simulator.pairs import simulated_pairs


def estimator(
    photographs: list[Array],
    seed: int,
    workers: int | None,
    start: str = "natural",
    minutes: float = 5.0,
    steps: int | None = None,
    checkpoint: Path | None = None,
    without: Collection[str] = (),
) -> tuple[NoiseEstimator, list[tuple[int, float]]]:
    """Return a trained estimator, and its held-out losses."""
    from patchops.training.estimator import train_estimator
    from patchops.training.loop import Budget

    first = None
    if start != "nothing":
        first = NoiseEstimator.natural() if start == "natural" else NoiseEstimator.load(start)
    with threads.using(workers, common.wants_progress()):
        return train_estimator(
            photographs, first, Budget(minutes, steps, checkpoint), seed, without
        )


def pairs(
    photographs: list[Array],
    count: int,
    without: Collection[str],
    colour: bool,
    seed: int,
    workers: int | None,
) -> tuple[Any, Any, Any]:
    """Return the targets, noisy images and spectra on which a cascade learns coloured noise."""
    with threads.using(workers, common.wants_progress()):
        return simulated_pairs(
            photographs, count, 3 if colour else 1, NoiseEstimator.natural(), seed, without
        )


def stacks(kind: str, photographs: list[Array], count: int, colour: bool, seed: int) -> list[Array]:
    """Return "volumes" or "clips" with channels last, in which the images move and deform."""
    images = [image if colour else image[..., None] for image in photographs]
    if images[0].ndim != 3:
        raise ValueError(f"--{kind} makes {kind} of 2-D images; leave it out for other data.")
    return (swept if kind == "volumes" else moving_clips)(
        images, count, np.random.default_rng(seed)
    )
