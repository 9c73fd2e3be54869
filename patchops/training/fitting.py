"""`PatchCascade.fit`, once its arguments are checked."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from patchops._runtime.checks import Array
from patchops.cascade.design import Design
from patchops.cascade.network import Round
from patchops.cascade.weights import named
from patchops.operators.spectrum import NoiseSpectrum
from patchops.training import examples
from patchops.training.cascade import CascadeLearner, Source
from patchops.training.loop import Budget, Scores, as_device, fingerprint, train

# The rate at which a trained model goes on, as a share of that from nothing; and on noisy targets.
GOING_ON, ON_NOISE = 0.4, 0.3
# Earlier stages are run on this many pixels for each minute of training, or for 500 steps.
_PILOT_PIXELS = 700_000


class Data(NamedTuple):
    """The images, with channels last, and the arguments of `PatchCascade.fit` that describe them."""

    images: list[Array]
    noisy: list[Array] | None
    spectra: list[NoiseSpectrum] | None
    sigma: float
    levels: tuple[float, float]
    augment: bool
    drawn: float


def fit_cascade(
    design: Design,
    rounds: Sequence[Round],
    pace: float,
    data: Data,
    pilots: examples.Pilots,
    budget: Budget,
    rng: np.random.Generator,
    device: Any,
) -> tuple[list[dict[str, Array]], Scores]:
    """Return the trained rounds, and the held-out gains."""
    device, seed, ndim = as_device(device), int(rng.integers(2**63)), len(design.extent)
    source: Source
    if data.noisy is None:
        wanted = (examples.PILOT_SIDES if design.n_pilots else examples.CROP_SIDES)[ndim]
        sides = examples.least_crop(design), wanted, max(design.scales)
        options: dict[str, Any] = {
            "noise": data.sigma,
            "augment": data.augment,
            "drawn": data.drawn,
        }
        source, held_out = examples.crops_of(
            data.images, sides, data.levels, rng, device, **options
        )
        if design.n_pilots:
            minutes = budget.minutes if budget.steps is None else budget.steps / 500
            count = math.ceil(_PILOT_PIXELS * minutes / math.prod(source.side))
            taught = examples.as_recordings(
                source.draw(count, examples.generator_from(rng, device))
            )
            held = examples.as_recordings(held_out)[: min(count, len(held_out.target) // 2)]
    else:
        taught, held = examples.paired(data.images, data.noisy, data.spectra)
    told = [a for s in data.spectra or () for a in (s.power, s.mixing)]
    stages = []
    if design.n_pilots:
        taught, held = (examples.with_pilots(each, pilots) for each in (taught, held))
        # Stages are known by what they do, to a precision that any processor repeats.
        stages = [f"{np.std(pilot - held[0].images[0]):.2g}" for pilot in held[0].images[2:]]
    if design.n_pilots or data.noisy is not None:
        source = examples.source_of(
            taught, design, rng, device, augment=data.augment or not data.noisy
        )
        others = examples.source_of(held, design, rng, device, augment=False)
        held_out = others.draw(min(2 * len(held), 96), examples.generator_from(rng, device))
    learner = CascadeLearner(design, rounds, [source], [held_out], pace)
    arrays = [*data.images, *(data.noisy or ()), *told, *named(rounds).values()]
    scores = train(learner, budget, seed, fingerprint(arrays, design, data[3:], stages, seed))
    return learner.rounds(), scores
