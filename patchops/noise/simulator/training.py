"""Training the estimator. This alone needs PyTorch, for the gradients."""

import collections
import math
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from patchops._runtime.checks import Array
from patchops.learning.optimiser import adam, muon
from patchops.learning.training import Budget, descend
from patchops.noise.estimator import NoiseEstimator
from patchops.noise.features import frequencies
from patchops.noise.network import LAWS, Reading, forward, initial_weights
from patchops.noise.simulator.draws import Draws, Grid
from patchops.noise.simulator.lessons import Lesson, draw_lessons
from patchops.noise.simulator.scenes import Scenes

# Simulating costs more than learning, so each step adds few recordings to a store of the latest planes.
_BATCH, _NEW, _FIRST, _STORED, _HELD_OUT = 24, 2, 2000, 80_000, 600
_MATRIX_RATE, _OTHER_RATE, _DECAY, _GOING_ON = 0.006, 0.0005, 0.01, 0.6


def train_estimator(
    photographs: Sequence[Array],
    start: NoiseEstimator | None,
    budget: Budget,
    seed: int,
    without: Collection[str] = (),
) -> tuple[NoiseEstimator, list[tuple[int, float]]]:
    """Train on every family but those named. Also return (step, held-out loss) from start to end."""
    try:
        import torch
    except ImportError:
        raise ImportError(
            "Training the noise estimator needs PyTorch. In the patchops clone, run: "
            'pip install ".[training]"'
        ) from None
    rng, pace = np.random.default_rng(seed), _GOING_ON if start else 1.0
    weights = {n: a.copy() for n, a in start._weights.items()} if start else initial_weights(rng)
    estimator, scenes = NoiseEstimator(_weights=weights), Scenes(photographs, rng)
    tensors = {name: torch.from_numpy(array).requires_grad_() for name, array in weights.items()}
    store, held, few = _Store(), _Store(), budget.steps or math.inf
    for index in range(int(min(_HELD_OUT, few))):
        held.add(*draw_lessons(scenes, estimator, Draws([seed, 0, index]), without))

    def loss_of(shape: Grid, lessons: list[Lesson]) -> Any:
        batch, present = _stacked(lessons, torch)
        grid = frequencies(shape)
        reading = forward(tensors, grid, list(batch[:4]), present, torch)
        return _loss(reading, batch, torch.from_numpy(grid.shares), torch)

    def advance(step: int, spent: float, rate: float, memory: dict[str, Array]) -> None:
        draw = Draws([seed, step])
        for _ in range(_NEW if store.order else int(min(_FIRST, 4 * few))):
            store.add(*draw_lessons(scenes, estimator, draw, without))
        loss = sum(loss_of(*store.batch(_BATCH // 2, draw)) for _ in range(2)) / _BATCH
        gradients = [g.numpy() for g in torch.autograd.grad(loss, list(tensors.values()))]
        norm = math.sqrt(sum(float(np.vdot(g, g)) for g in gradients))
        if not math.isfinite(norm):
            return
        for (name, weight), gradient in zip(weights.items(), gradients, strict=True):
            gradient = gradient / max(norm, 1)  # One strange plane must not undo much.
            if min(weight.shape) < 16:
                weight -= pace * rate * _OTHER_RATE * adam(memory, name, gradient, step)
            else:
                weight *= 1 - pace * rate * _MATRIX_RATE * _DECAY
                weight -= pace * rate * _MATRIX_RATE * muon(memory, name, gradient)

    def held_out_loss() -> float:
        with torch.no_grad():
            total = sum(float(loss_of(key[0], list(group))) for key, group in held.groups.items())
        return total / len(held.order)

    # The matrices are too small for threads, and attention underflows into slow subnormal numbers.
    n_threads = torch.get_num_threads()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    try:
        return estimator, descend(weights, advance, held_out_loss, budget, "held-out loss {:.3f}")
    finally:
        torch.set_flush_denormal(False)
        torch.set_num_threads(n_threads)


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


def _stacked(lessons: list[Lesson], torch: Any) -> tuple[Any, Any]:
    """Return one lesson of tensors, and the mask of its padding."""
    counts = torch.tensor([len(lesson.t) for lesson in lessons])
    columns = [[torch.from_numpy(a) for a in column] for column in zip(*lessons, strict=True)]
    padded = [torch.nn.utils.rnn.pad_sequence(column, batch_first=True) for column in columns[:3]]
    batch = Lesson(*(part.float() for part in (*padded, *map(torch.stack, columns[3:]))))
    return batch, torch.where(torch.arange(int(counts.max())) < counts[:, None], 0.0, -math.inf)


def _loss(reading: Reading, truth: Any, shares: Any, torch: Any) -> Any:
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
