"""Training the noise estimator on simulated instruments."""

import collections
import functools
import math
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from patchops._runtime.checks import Array
from patchops.noise.estimator import NoiseEstimator
from patchops.noise.features import frequencies
from patchops.noise.network import LAWS, Reading, forward, initial_weights
from patchops.training._torch import torch
from patchops.training.draws import Draws, Grid
from patchops.training.loop import Budget, Learner, Loss, Scores, fingerprint, muon_and_adam, train
from patchops.training.scenes import Scenes
from patchops.training.simulator.lessons import Lesson, draw_lessons

# Simulating costs more than learning, so each step adds few recordings to a store of the latest planes.
_BATCH, _NEW, _FIRST, _STORED, _HELD_OUT = 24, 2, 2000, 80_000, 600
_MATRIX_RATE, _OTHER_RATE, _GOING_ON = 0.006, 0.0005, 0.6


def train_estimator(
    photographs: Sequence[Array],
    start: NoiseEstimator | None,
    budget: Budget,
    seed: int,
    without: Collection[str] = (),
) -> tuple[NoiseEstimator, Scores]:
    """Train on every family but those named. Also return (step, held-out loss) from start to end."""
    rng = np.random.default_rng(seed)
    weights = {n: a.copy() for n, a in start._weights.items()} if start else initial_weights(rng)
    run = fingerprint([*photographs, *weights.values()], sorted(without), seed)
    estimator, scenes = NoiseEstimator(_weights=weights), Scenes(photographs, rng)
    simulate = functools.partial(draw_lessons, scenes, estimator, without=without)
    pace, few = _GOING_ON if start else 1.0, budget.steps or math.inf
    return estimator, train(
        _EstimatorLearner(weights, simulate, pace, few, seed), budget, seed, run
    )


class _EstimatorLearner(Learner):
    """Its tensors share memory with `weights`, so the simulator meets the estimator as it now is."""

    label = "held-out loss {:.3f}"
    greatest_norm = 1.0  # One strange plane must not undo much.

    def __init__(
        self, weights: dict[str, Array], simulate: Any, pace: float, steps: float, seed: int
    ) -> None:
        self.weights = {name: torch.from_numpy(a).requires_grad_() for name, a in weights.items()}
        self._simulate, self._pace, self._first = simulate, pace, int(min(_FIRST, 4 * steps))
        self._store, self._held = _Store(), _Store()
        for index in range(int(min(_HELD_OUT, steps))):
            self._held.add(*simulate(Draws([seed, 0, index])))

    def optimisers(self) -> list[torch.optim.Optimizer]:
        matrices = [weight for weight in self.weights.values() if min(weight.shape) >= 16]
        thin = [weight for weight in self.weights.values() if min(weight.shape) < 16]
        others = [{"params": thin, "lr": self._pace * _OTHER_RATE}]
        return muon_and_adam(matrices, self._pace * _MATRIX_RATE, others)

    def losses(self, step: int, spent: float, seed: int) -> list[Loss]:
        draw = Draws(seed)
        for _ in range(_NEW if self._store.order else self._first):
            self._store.add(*self._simulate(draw))
        batches = [self._store.batch(_BATCH // 2, draw) for _ in range(2)]
        return [functools.partial(self._loss, *batch, _BATCH) for batch in batches]

    def score(self) -> float:
        groups, count = self._held.groups.items(), len(self._held.order)
        return sum(float(self._loss(shape, group, count)) for (shape, _), group in groups)

    def _loss(self, shape: Grid, lessons: list[Lesson], count: int) -> torch.Tensor:
        (batch, present), grid = _stacked(lessons), frequencies(shape)
        reading = forward(self.weights, grid, list(batch[:4]), present, torch)
        return _loss(reading, batch, torch.from_numpy(grid.shares)) / count


class _Store:
    """The latest lessons, grouped by the shape of their blocks and about how many those are."""

    def __init__(self) -> None:
        self.groups: dict[tuple[Grid, int], list[Lesson]] = collections.defaultdict(list)
        self.order: list[tuple[Grid, int]] = []

    def add(self, shape: Grid, lessons: list[Lesson]) -> None:
        for lesson in lessons:
            self.order.append((shape, round(2 * math.log2(len(lesson.t)))))
            self.groups[self.order[-1]].append(lesson)
            if len(self.order) > _STORED:
                self.groups[self.order.pop(0)].pop(0)

    def batch(self, count: int, draw: Draws) -> tuple[Grid, list[Lesson]]:
        key = draw.pick(self.order)
        return key[0], [draw.pick(self.groups[key]) for _ in range(count)]


def _stacked(lessons: list[Lesson]) -> tuple[Any, Any]:
    """Return one lesson of tensors, and the mask of its padding."""
    counts = torch.tensor([len(lesson.t) for lesson in lessons])
    columns = [[torch.from_numpy(a) for a in column] for column in zip(*lessons, strict=True)]
    padded = [torch.nn.utils.rnn.pad_sequence(column, batch_first=True) for column in columns[:3]]
    batch = Lesson(*(part.float() for part in (*padded, *map(torch.stack, columns[3:]))))
    return batch, torch.where(torch.arange(int(counts.max())) < counts[:, None], 0.0, -math.inf)


def _loss(reading: Reading, truth: Any, shares: Any) -> Any:
    """Return the sum over planes of l1 errors between log variances, and of the likelihoods' costs."""
    functional = torch.nn.functional

    def apart(log_estimate: Any, true: Any, floor: Any) -> Any:
        return (torch.logaddexp(log_estimate, floor.log()) - (true + floor).log()).abs()

    def sunk(log_estimate: Any, true: Any, floor: Any) -> Any:
        """Far under the floor `apart` is flat, and an estimate that sank there would never return."""
        return ((true / 8 + floor / 20).log() - log_estimate).relu() / 4

    def calibration(log_scale: Any, errors: Any) -> Any:
        """Laplace's likelihood, continued in a straight line so that no surprise swamps a batch."""
        surprise = (errors.detach() + 0.005).log() - log_scale
        return surprise.clip(None, 2).exp() * (1 + (surprise - 2).relu()) + log_scale

    def sharpened(errors: Any) -> Any:  # Easy planes must become precise, and none be given up.
        return 2 * (errors + 0.03).sqrt() + errors

    occupancy, hidden = reading.occupancy.detach(), truth.psd_floor.median(1, keepdim=True).values
    weights = occupancy.sqrt() / occupancy.sqrt().sum(1, keepdim=True)
    weights = torch.cat([weights, torch.ones_like(hidden) / 2], 1)
    errors = apart(reading.levels, truth.levels, truth.level_floor + hidden)
    loss = (
        sharpened((weights * errors).sum(1))
        + (weights * calibration(reading.level_errors, errors)).sum(1) / 10
    )

    loss = loss + sunk(reading.levels, truth.levels, truth.level_floor).mean(1)

    # A level that is low by a few per cent leaves much of a magnitude's bias in the background.
    low = reading.levels[:, -1].exp() < truth.levels[:, -1]
    loss = loss + (truth.law == LAWS.index("rician")) * sharpened((1 + 2 * low) * errors[:, -1])

    def typical(log_values: Any) -> Any:
        return (occupancy * log_values[:, :-1]).sum(1, keepdim=True)

    estimate = typical(reading.levels) + reading.psd
    true = typical((truth.levels + 1e-30).log()).exp() * truth.psd
    floor = typical(truth.level_floor.log()).exp() + truth.psd_floor
    stress = shares * (1 + truth.psd**0.75)
    stress = stress / stress.sum(1, keepdim=True)
    loss = loss + 1.5 * sharpened((stress * apart(estimate, true, floor)).sum(1))

    loss = loss + (stress * sunk(estimate, true, floor - truth.psd_floor + 1e-7)).sum(1)

    # The uncertainty is about the deviation as a whole, and ignores what nobody could see.
    seen = floor + 4 * truth.invisible[:, None]
    ratios = torch.logaddexp(estimate, seen.log()) - (true + seen).log()
    loss = loss + calibration(reading.error, (stress * ratios).sum(1).abs() / 2) / 10

    laws = functional.cross_entropy(
        reading.laws, truth.law.long(), ignore_index=-1, reduction="none"
    )
    flags = functional.binary_cross_entropy_with_logits(
        reading.flags, truth.flags.clip(0), reduction="none"
    )
    return (loss + laws + (flags * (truth.flags >= 0)).sum(1)).sum()
