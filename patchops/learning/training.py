"""The loop that trains any model through its solver: budget, progress, held-out score, checkpoints."""

import abc
import functools
import json
import os
import time
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from patchops._runtime import threads
from patchops._runtime.checks import Array, number, whole_number
from patchops._runtime.files import check_folder_of, replacing
from patchops.learning.crops import Batch

# The rate rises over the first steps, and falls to zero over this last share of the budget.
_WARM_UP, _DECAY = 30, 0.7
# A batch is cut into this many parts, whatever the threads, so that they do not change the sums.
_PARTS = 2
_SCORES, _CHECKPOINT_SECONDS = 10, 30


class Learner(abc.ABC):
    """A model's `weights`, which training changes in place, and how they learn."""

    weights: dict[str, Array]

    @abc.abstractmethod
    def draw(self, rng: np.random.Generator, spent: float) -> Batch:
        """Return a training batch, when the share `spent` of the budget is gone."""

    @abc.abstractmethod
    def denoise(self, batch: Batch) -> tuple[Array, Any]:
        """Return the estimates, and a function from a loss's gradient in them to that in `weights`."""

    @abc.abstractmethod
    def update(
        self, gradients: dict[str, Array], memory: dict[str, Array], step: int, rate: float
    ) -> None:
        """Take one step, at the share `rate` of the full rate."""


@dataclass(frozen=True)
class Budget:
    """How long to train: `steps` if they are given, and else `minutes`."""

    minutes: float
    steps: int | None
    checkpoint: str | os.PathLike[str] | None

    def __post_init__(self) -> None:
        number(self.minutes, "minutes")
        if self.steps is not None:
            whole_number(self.steps, "steps")
        if self.checkpoint is not None:
            check_folder_of(Path(self.checkpoint))

    def spent(self, step: int, seconds: float) -> float:
        """Return the share that is gone."""
        return seconds / (60 * self.minutes) if self.steps is None else step / self.steps


def train(learner: Learner, held_out: Batch, budget: Budget, seed: int) -> list[tuple[int, float]]:
    """Train in place, and return (step, held-out gain in decibels) from the start to the end."""

    def advance(step: int, spent: float, rate: float, memory: dict[str, Array]) -> None:
        gradients = _gradients(learner, learner.draw(np.random.default_rng([seed, step]), spent))
        if all(np.isfinite(gradient).all() for gradient in gradients.values()):
            learner.update(gradients, memory, step, rate)

    score = functools.partial(_gain, learner, held_out)
    return descend(learner.weights, advance, score, budget, "held-out gain {:.2f} dB")


def descend(
    weights: dict[str, Array],
    advance: Callable[[int, float, float, dict[str, Array]], None],
    score: Callable[[], float],
    budget: Budget,
    label: str,
) -> list[tuple[int, float]]:
    """Call ``advance(step, spent, rate, memory)`` until the budget is gone; return the scores."""
    memory: dict[str, Array] = {}
    step, seconds, scores = _resumed(budget.checkpoint, weights, memory)
    scores = scores or [(0, score())]
    began, saved = time.perf_counter() - seconds, seconds
    layout = "{l_bar}{bar}| {elapsed}<{remaining}{postfix}"
    with tqdm(total=1.0, bar_format=layout, disable=not threads.shows_progress()) as bar:
        while (spent := budget.spent(step, seconds)) < 1:
            step += 1
            advance(step, spent, min(step / _WARM_UP, 1) * min((1 - spent) / _DECAY, 1), memory)
            seconds = time.perf_counter() - began
            now = min(budget.spent(step, seconds), 1)
            if int(_SCORES * now) > int(_SCORES * spent):
                scores.append((step, score()))
            if budget.checkpoint and (seconds - saved > _CHECKPOINT_SECONDS or now == 1):
                _save(budget.checkpoint, weights | memory, [step, seconds, scores])
                saved = seconds
            bar.set_postfix_str(f"step {step}, {label.format(scores[-1][1])}", refresh=False)
            bar.update(now - bar.n)
    return scores


def _gradients(learner: Learner, batch: Batch) -> dict[str, Array]:
    def of_part(rows: slice) -> dict[str, Array]:
        part = batch.part(rows)
        estimates, backward = learner.denoise(part)
        errors = estimates - part.target
        # For clean targets the loss is the log of each crop's error, so that plain crops count as
        # they do in a PSNR. The log of a noisy error would be biased.
        squares = np.mean(errors**2, tuple(range(1, errors.ndim)), keepdims=True)
        scale = 0.2 if part.excess.any() else squares + 0.02
        return backward(errors / (scale * batch.target.size))

    size = -(-len(batch.target) // _PARTS)
    parts = [slice(start, start + size) for start in range(0, len(batch.target), size)]
    with threads.silent():
        first, *others = threads.ordered_map(of_part, parts)
    return {name: sum((other[name] for other in others), first[name]) for name in first}


def _gain(learner: Learner, batch: Batch) -> float:
    """Return by how many decibels the error falls below the noise; estimated, for noisy targets."""

    def errors_of(rows: slice) -> Array:
        part = batch.part(rows)
        squares = (learner.denoise(part)[0] - part.target) ** 2
        return squares.reshape(len(squares), -1).mean(1) - part.excess

    parts = [slice(start, start + 4) for start in range(0, len(batch.target), 4)]
    with threads.silent():
        errors = np.concatenate(list(threads.ordered_map(errors_of, parts)))
    errors = errors.mean() if batch.excess.any() else errors
    return float(np.mean(-10 * np.log10(np.maximum(errors, 1e-3))))


def _save(path: Any, arrays: dict[str, Array], progress: list[Any]) -> None:
    with replacing(path) as temporary, open(temporary, "wb") as file:
        np.savez(file, kind="checkpoint", format_version=1, progress=json.dumps(progress), **arrays)  # type: ignore[arg-type]


def _resumed(
    path: Any, weights: dict[str, Array], memory: dict[str, Array]
) -> tuple[int, float, list[tuple[int, float]]]:
    """Load a checkpoint into `weights` and `memory`, if there is one; return how far it had come."""
    if path is None or not Path(path).exists():
        return 0, 0.0, []
    try:
        with np.load(path, allow_pickle=False) as file:
            stored = dict(file)
        step, seconds, scores = json.loads(str(stored.pop("progress")))
    except (KeyError, OSError, TypeError, ValueError, EOFError, zipfile.BadZipFile):
        raise ValueError(f"{path} exists, and is no checkpoint; choose another name.") from None
    found = {name: a.shape for name, a in stored.items() if "." not in name and a.ndim}
    if not any(name[0] == "M" for name in found):  # Its cascade had no carries, so they are silent.
        stored |= {name: 0 * array for name, array in weights.items() if name[0] == "M"}
        found |= {name: array.shape for name, array in weights.items() if name[0] == "M"}
    if found != {name: array.shape for name, array in weights.items()}:
        raise ValueError(f"{path} is the checkpoint of another model; choose another name.")
    for name, array in weights.items():
        array[...] = stored[name]
    memory.update({name: array for name, array in stored.items() if "." in name})
    return step, seconds, [tuple(score) for score in scores]
