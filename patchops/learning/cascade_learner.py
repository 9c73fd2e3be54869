"""How a cascade's weights learn."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from patchops._runtime.checks import Array
from patchops.learning.cascade import Design, through_rounds
from patchops.learning.conditioning import ConditionedStep, Conditioning
from patchops.learning.crops import Batch
from patchops.learning.examples import Examples
from patchops.learning.gated_step import GatedStep
from patchops.learning.optimiser import adam, muon
from patchops.learning.pairs import Pairs
from patchops.learning.training import Learner

_MATRIX_RATE, _OTHER_RATE = 0.02, 0.002
# Weights shrink by this times the rate, which keeps the steps from fading beside them.
_DECAY = 0.01


class CascadeLearner(Learner):
    """Trains copies of `steps`, at the share `pace` of the rate that suits a start from nothing.

    With `conditionings`, it trains copies of those too, and each crop must come with its spectrum.
    """

    def __init__(
        self,
        design: Design,
        steps: Sequence[GatedStep],
        conditionings: Sequence[Conditioning],
        examples: Examples | Pairs,
        pace: float,
    ) -> None:
        self._design, self._examples, self._pace = design, examples, pace
        self.steps = [GatedStep(*map(np.copy, step.constrained(design.channels))) for step in steps]
        self.conditionings = [Conditioning(*map(np.copy, each)) for each in conditionings]
        self.weights = named(self.steps) | named(self.conditionings)

    def draw(self, rng: np.random.Generator, spent: float) -> Batch:
        """Return 8 crops at first, and 16 once the gradient's noise matters more than its cost."""
        return self._examples.draw(8 if spent < 0.15 else 16, rng)

    def denoise(self, batch: Batch) -> tuple[Array, Callable[[Array], dict[str, Array]]]:
        """Run the rounds."""
        if self.conditionings:
            return self._in_coloured_noise(batch)
        estimates, backward = through_rounds(self._design, self.steps, batch.inputs)
        channels = self._design.channels
        return estimates, lambda slope: named([g.constrained(channels) for g in backward(slope)])

    def _in_coloured_noise(self, batch: Batch) -> tuple[Array, Callable[[Array], dict[str, Array]]]:
        design = self._design
        noises = zip(
            *(design.patch_noises(s, batch.target.dtype) for s in batch.spectra), strict=True
        )
        steps = list(map(ConditionedStep, self.steps, self.conditionings, noises))
        estimates, backward = through_rounds(design, steps, batch.inputs)

        def gradients(slope: Array) -> dict[str, Array]:
            in_steps, in_conditionings = zip(*backward(slope), strict=True)
            return named([g.constrained(design.channels) for g in in_steps]) | named(
                in_conditionings
            )

        return estimates, gradients

    def update(
        self, gradients: dict[str, Array], memory: dict[str, Array], step: int, rate: float
    ) -> None:
        """Move the inner matrices by Muon, and the rest by Adam."""
        rate *= self._pace
        for name, weight in self.weights.items():
            if name[0] in "WABUV":
                weight *= 1 - rate * _MATRIX_RATE * _DECAY
                weight -= rate * _MATRIX_RATE * muon(memory, name, gradients[name])
            else:
                size = _MATRIX_RATE if name[0] in "pq" else _OTHER_RATE
                weight -= rate * size * adam(memory, name, gradients[name], step)
        for weights in self.steps:
            within = weights.constrained(self._design.channels)
            weights.W[...], weights.D[...] = within.W, within.D


def named(steps: Sequence[GatedStep | Conditioning]) -> dict[str, Array]:
    """Return every array of every step, by its letter and its round."""
    return {f"{n}{k}": a for k, step in enumerate(steps) for n, a in step._asdict().items()}


def with_coarser_round(
    design: Design, steps: Sequence[GatedStep]
) -> tuple[Design, list[GatedStep]]:
    """Follow the round on halved images with one on quartered ones, which starts as a faint copy.

    Coloured noise has blotches and streaks far wider than white noise has.
    """
    if max(design.scales) != 2:
        return design, list(steps)
    k = design.scales.index(2) + 1
    faint = steps[k - 1]._replace(D=steps[k - 1].D / 4)
    scales = (*design.scales[:k], 4, *design.scales[k:])
    return replace(design, scales=scales), [*steps[:k], faint, *steps[k:]]


def initial_steps(design: Design, width: int, rng: np.random.Generator) -> list[GatedStep]:
    """Return steps that have learned nothing. The gates get fewer units than there are atoms."""
    shape, hidden = (*design.extent, design.channels), 16 * math.ceil(width / 32)
    return [
        GatedStep.initial(shape, design.n_guides(k), width, hidden, rng)
        for k in range(len(design.scales))
    ]
