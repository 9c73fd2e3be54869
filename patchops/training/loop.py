"""The loop that trains every model: budget, schedule, held-out score and checkpoints."""

import abc
import collections
import contextlib
import functools
import hashlib
import json
import os
import time
import zipfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from tqdm import tqdm

from patchops._runtime import threads
from patchops._runtime.checks import Array, number, whole_number
from patchops._runtime.files import check_folder_of, replacing
from patchops.training._torch import torch
from patchops.training.muon import Muon

Scores: TypeAlias = list[tuple[int, float]]
Loss: TypeAlias = Callable[[], torch.Tensor]
_Update: TypeAlias = Callable[[Sequence[Loss]], None]

# The rate rises over the first steps, and falls to zero over this last share of the budget.
_WARM_UP, _DECAY = 30, 0.7
_SCORES, _CHECKPOINT_SECONDS = 10, 30
# Libraries choose their kernels, and optimisers make their state, before a step can be recorded.
_PLAIN_CALLS = 2


class Learner(abc.ABC):
    """A model's `weights`, which training changes in place, and how they learn."""

    weights: dict[str, torch.Tensor]
    label = "held-out gain {:.2f} dB"
    greatest_norm: float | None = None  # Of a batch's gradient.
    # On CUDA: whether `losses` returns the same few functions, which read the batch from fixed tensors.
    replayable = False

    @abc.abstractmethod
    def optimisers(self) -> list[torch.optim.Optimizer]:
        """Return the optimisers of all the weights, at their full rates."""

    @abc.abstractmethod
    def losses(self, step: int, spent: float, seed: int) -> Sequence[Loss]:
        """Draw a batch, when the share `spent` of the budget is gone. Return each part's loss.

        The parts run on threads, and are added in order, so the threads do not change the result.
        """

    @abc.abstractmethod
    def score(self) -> float:
        """Return the score on held-out data."""


def muon_and_adam(
    matrices: list[torch.Tensor], rate: float, others: list[dict[str, Any]]
) -> list[torch.optim.Optimizer]:
    """Return Muon for `matrices`, and Adam for the groups of `others`.

    Patches are so strongly correlated that a few directions would take all of Adam's step.
    """
    options = {"betas": (0.9, 0.98), "eps": 1e-12, "capturable": matrices[0].is_cuda}
    return [Muon(matrices, rate), torch.optim.Adam(others, fused=True, **options)]


@dataclass(frozen=True)
class Budget:
    """How long to train: `steps` if they are given, and else `minutes`."""

    minutes: float
    steps: int | None = None
    checkpoint: str | os.PathLike[str] | None = None

    def __post_init__(self) -> None:
        number(self.minutes, "minutes")
        if self.steps is not None:
            whole_number(self.steps, "steps")
        if self.checkpoint is not None:
            check_folder_of(Path(self.checkpoint))

    def spent(self, step: int, seconds: float) -> float:
        """Return the share that is gone."""
        return seconds / (60 * self.minutes) if self.steps is None else step / self.steps


def as_device(device: Any) -> torch.device:
    """Return the device of this name, if PyTorch can use it."""
    try:
        return torch.empty(0, device=device).device
    except (AssertionError, RuntimeError, TypeError) as error:
        raise ValueError(f"PyTorch cannot use the device {device!r}: {error}") from None


def fingerprint(arrays: Sequence[Array], *options: Any) -> str:
    """Return a digest of a run's data and options, which its checkpoint keeps."""
    digest = hashlib.sha256(repr([options, [array.shape for array in arrays]]).encode())
    for array in arrays:
        digest.update(np.ascontiguousarray(array, np.float32).data)
    return digest.hexdigest()


def train(learner: Learner, budget: Budget, seed: int, run: str) -> Scores:
    """Train in place; return (step, held-out score) from start to end. `run` is a `fingerprint`."""
    optimisers = learner.optimisers()
    score = torch.no_grad()(learner.score)
    layout = "{l_bar}{bar}| {elapsed}<{remaining}{postfix}"
    bar = tqdm(total=1.0, bar_format=layout, disable=not threads.shows_progress())
    with _one_thread_an_operation(), bar, threads.silent():
        step, seconds, scores = _resumed(budget.checkpoint, run, learner, optimisers)
        groups = [(group, group["lr"]) for each in optimisers for group in each.param_groups]
        for group, _ in groups:  # A replayed step finds its rate on the device.
            group["lr"] = group["params"][0].new_zeros(())
        update: _Update = functools.partial(_update, learner, optimisers)
        update = _replayed(update) if learner.replayable else update
        scores = scores or [(0, score())]
        began, saved = time.perf_counter() - seconds, seconds
        while (spent := budget.spent(step, seconds)) < 1:
            step += 1
            for group, full in groups:
                group["lr"].fill_(full * min(step / _WARM_UP, 1) * min((1 - spent) / _DECAY, 1))
            draw = int(np.random.default_rng([seed, step]).integers(2**63))
            update(learner.losses(step, spent, draw))
            seconds = time.perf_counter() - began
            now = min(budget.spent(step, seconds), 1)
            if int(_SCORES * now) > int(_SCORES * spent):
                scores.append((step, score()))
            if budget.checkpoint and (seconds - saved > _CHECKPOINT_SECONDS or now == 1):
                _save(budget.checkpoint, run, learner, optimisers, [step, seconds, scores])
                saved = seconds
            bar.set_postfix_str(
                f"step {step}, {learner.label.format(scores[-1][1])}", refresh=False
            )
            bar.update(now - bar.n)
    return scores


@contextlib.contextmanager
def _one_thread_an_operation() -> Iterator[None]:
    """PyTorch's own threads would change its sums, and gain little on matrices this small."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def _replayed(update: _Update) -> _Update:
    """Record each kind of step as a CUDA graph. Launching its small kernels takes longer than they run."""
    calls, graphs = collections.Counter[Any](), {}

    def replay(losses: Sequence[Loss]) -> None:
        calls[key := tuple(losses)] += 1
        if calls[key] <= _PLAIN_CALLS:
            return update(losses)
        if key not in graphs:
            graphs[key] = torch.cuda.CUDAGraph()
            with torch.cuda.graph(graphs[key]):
                update(losses)
        graphs[key].replay()

    return replay


def _update(learner: Learner, optimisers: list[Any], losses: Sequence[Loss]) -> None:
    weights = list(learner.weights.values())

    def of_part(loss: Loss) -> tuple[torch.Tensor, ...]:
        torch.set_flush_denormal(True)  # Subnormal numbers are slow. This holds for one thread.
        try:
            with torch.enable_grad():
                return torch.autograd.grad(loss(), weights, materialize_grads=True)
        finally:
            torch.set_flush_denormal(False)

    first, *others = (
        torch.cat([gradient.ravel() for gradient in part])
        for part in threads.ordered_map(of_part, losses)
    )
    # A batch that overflows adds nothing. Testing for it would make a GPU wait.
    gradients = sum(others, first).nan_to_num(0, 0, 0).split([w.numel() for w in weights])
    for weight, gradient in zip(weights, gradients, strict=True):
        weight.grad = gradient.view(weight.shape)
    if learner.greatest_norm:
        torch.nn.utils.clip_grad_norm_(weights, learner.greatest_norm)
    for optimiser in optimisers:
        optimiser.step()


def _save(path: Any, run: str, learner: Learner, optimisers: list[Any], progress: Any) -> None:
    tensors = learner.weights | {
        f"{which}.{index}.{name}": value
        for which, optimiser in enumerate(optimisers)
        for index, state in optimiser.state_dict()["state"].items()
        for name, value in state.items()
    }
    arrays = {name: tensor.numpy(force=True) for name, tensor in tensors.items()}
    with replacing(path) as temporary, open(temporary, "wb") as file:
        np.savez(
            file, kind="checkpoint", format_version=1, run=json.dumps([run, progress]), **arrays
        )


def _resumed(
    path: Any, run: str, learner: Learner, optimisers: list[Any]
) -> tuple[int, float, Scores]:
    """Load a checkpoint into the weights and optimisers, if there is one; return how far it had come."""
    if path is None or not Path(path).exists():
        return 0, 0.0, []
    try:
        with np.load(path, allow_pickle=False) as file:
            stored = dict(file)
        its_run, (step, seconds, scores) = json.loads(str(stored["run"]))
    except (KeyError, OSError, TypeError, ValueError, EOFError, zipfile.BadZipFile):
        raise ValueError(
            f"{path} exists, and is no checkpoint of this release; choose another name."
        ) from None
    if its_run != run:
        raise ValueError(
            f"{path} is the checkpoint of another model, other images or other options; choose "
            "another name."
        )
    for name, weight in learner.weights.items():
        weight.detach().copy_(torch.from_numpy(stored[name]))
    for which, optimiser in enumerate(optimisers):
        state: dict[int, dict[str, Any]] = {}
        for key in (key for key in stored if key.startswith(f"{which}.")):
            _, index, name = key.split(".")
            state.setdefault(int(index), {})[name] = torch.from_numpy(stored[key])
        optimiser.load_state_dict(optimiser.state_dict() | {"state": state})
    return step, seconds, [tuple(score) for score in scores]
