"""How a cascade's weights learn."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from patchops._runtime.checks import Array
from patchops._runtime.simd import aligned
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
    """Trains copies of `steps` and `carries`, at the share `pace` of the rate for a new model.

    With `conditionings`, it trains copies of those too, and each crop must come with its spectrum.
    """

    def __init__(
        self,
        design: Design,
        steps: Sequence[GatedStep],
        conditionings: Sequence[Conditioning],
        carries: Sequence[Array],
        examples: Examples | Pairs,
        pace: float,
    ) -> None:
        self._design, self._examples, self._pace = design, examples, pace
        self.steps = [GatedStep(*map(aligned, step.constrained(design.channels))) for step in steps]
        self.conditionings = [Conditioning(*map(np.copy, each)) for each in conditionings]
        self.carries = list(map(np.copy, carries))
        self.weights = named(self.steps, self.conditionings, self.carries)

    def draw(self, rng: np.random.Generator, spent: float) -> Batch:
        """Return 8 crops at first, and 16 once the gradient's noise matters more than its cost."""
        return self._examples.draw(8 if spent < 0.15 else 16, rng)

    def denoise(self, batch: Batch) -> tuple[Array, Callable[[Array], dict[str, Array]]]:
        """Run the rounds."""
        design, steps = self._design, list[Any](self.steps)
        if self.conditionings:
            each = (design.patch_noises(s, batch.target.dtype) for s in batch.spectra)
            steps = list(map(ConditionedStep, steps, self.conditionings, zip(*each, strict=True)))
        estimates, backward = through_rounds(design, steps, batch.inputs, self.carries)

        def gradients(slope: Array) -> dict[str, Array]:
            in_steps, in_carries = backward(slope)
            in_conditionings = [pair[1] for pair in in_steps] if self.conditionings else []
            in_steps = [pair[0] for pair in in_steps] if self.conditionings else in_steps
            return named(
                [g.constrained(design.channels) for g in in_steps], in_conditionings, in_carries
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
                size = _MATRIX_RATE if name[0] in "pqM" else _OTHER_RATE
                weight -= rate * size * adam(memory, name, gradients[name], step)
        for weights in self.steps:
            within = weights.constrained(self._design.channels)
            weights.W[...], weights.D[...] = within.W, within.D


def named(
    steps: Sequence[GatedStep],
    conditionings: Sequence[Conditioning] = (),
    carries: Sequence[Array] = (),
) -> dict[str, Array]:
    """Return every array, by its letter and its round."""
    rounds: tuple[Any, ...] = (*enumerate(steps), *enumerate(conditionings))
    arrays = {f"{n}{k}": a for k, weights in rounds for n, a in weights._asdict().items()}
    return arrays | {f"M{k}": M for k, M in enumerate(carries, 1)}


def silent_carries(design: Design, steps: Sequence[GatedStep]) -> list[Array]:
    """Return carries that change nothing; or none, if the rounds' gates differ in width."""
    if len({len(step.a) for step in steps}) > 1:
        return []
    return [np.zeros((3 ** len(design.extent), len(step.a)), np.float32) for step in steps[1:]]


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
