"""How a cascade's weights learn."""

import math
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from patchops._runtime.arrays import namespace
from patchops._runtime.checks import Array
from patchops.cascade import network
from patchops.cascade.conditioning import PatchNoise, adapted
from patchops.cascade.design import Design, Grid, grids
from patchops.cascade.weights import constrained, for_variant, named, without_variant
from patchops.training._torch import torch
from patchops.training.crops import Batch
from patchops.training.loop import Learner, Loss, muon_and_adam

_MATRIX_RATE, _OTHER_RATE = 0.02, 0.002


class Source(Protocol):
    """Anything that draws batches of crops of one shape."""

    side: tuple[int, ...]

    def draw(self, count: int, generator: torch.Generator) -> Batch:
        """Return so many crops."""


class CascadeLearner(Learner):
    """Trains a copy of `rounds`, at the share `pace` of the rate for a new model.

    Each step takes the next `parts` of `sources` in turn, and draws about `pixels` from each.
    """

    def __init__(
        self,
        design: Design,
        rounds: Sequence[network.Round],
        sources: Sequence[Source],
        held_out: Sequence[Batch],
        pace: float,
        *,
        parts: int = 2,
        pixels: int = 2**15,
        compiled: bool = False,
    ) -> None:
        self._design, self._sources, self._held_out = design, sources, held_out
        self._device = device = held_out[0].target.device
        self.replayable, self._fixed = device.type == "cuda", dict[int, tuple[Batch, Loss]]()
        self._pace, self._parts = pace, 1 if self.replayable else parts  # A GPU needs no threads.
        self._pixels = pixels * parts // self._parts
        self._rounds = [
            {
                name: torch.tensor(a, device=device, requires_grad=True)
                for name, a in weights.items()
            }
            for weights in rounds
        ]
        self.weights = named(self._rounds)
        self._white = PatchNoise.of(torch.eye(design.patch_size, device=device), design.channels)
        # Where bfloat16 is emulated, it is slower than float32.
        native = device.type == "cuda" or torch.cpu._is_avx512_bf16_supported()
        self._precision = torch.bfloat16 if native else torch.float32
        self._denoise = torch.compile(_denoised, dynamic=False) if compiled else _denoised

    def optimisers(self) -> list[torch.optim.Optimizer]:
        """Move the inner matrices by Muon, and the rest by Adam."""

        def of(letters: str) -> list[torch.Tensor]:
            return [weight for name, weight in self.weights.items() if name[0] in letters]

        rate, slow = self._pace * _MATRIX_RATE, self._pace * _OTHER_RATE
        others = [{"params": of("pqMK"), "lr": rate}, {"params": of("abDefg"), "lr": slow}]
        return muon_and_adam(of("WABUVFGHJ"), rate, [group for group in others if group["params"]])

    def losses(self, step: int, spent: float, seed: int) -> list[Loss]:
        """Draw one part at first, and all once the gradient's noise matters more than its cost."""
        generator, count = torch.Generator(self._device).manual_seed(seed), self._parts
        count = count if spent >= 0.15 else -(-count // 2)
        losses = []
        for turn in range(count * step, count * step + count):
            source = self._sources[turn % len(self._sources)]
            batch = source.draw(-(-self._pixels // math.prod(source.side)), generator)
            losses.append(self._loss_of(self._padded(batch), id(source), count))
        return losses

    def _loss_of(self, batch: Batch, source: int, count: int) -> Loss:
        """Return a batch's loss. To be replayed, it moves into the tensors of its source's first."""
        if self.replayable and source in self._fixed:
            first, loss = self._fixed[source]
            torch._foreach_copy_(first.tensors(), batch.tensors())
            return loss
        estimate = self._estimator(self._denoise, batch, self._precision)
        self._fixed[source] = batch, lambda: batch.loss(estimate()) / count
        return self._fixed[source][1]

    def gains(self) -> list[float]:
        """Return the gain on each held-out batch, in single precision."""
        return [
            batch.gain(self._estimator(_denoised, self._padded(batch), torch.float32)())
            for batch in self._held_out
        ]

    def score(self) -> float:
        """Return the mean gain."""
        return float(np.mean(self.gains()))

    def rounds(self) -> list[dict[str, Array]]:
        """Return the weights as they are now."""
        found = (constrained(weights, self._design.channels) for weights in self._rounds)
        return [{name: a.numpy(force=True).copy() for name, a in each.items()} for each in found]

    def _padded(self, batch: Batch) -> Batch:
        """Mirror out inputs that are smaller than a patch of the coarsest round, as restoring does."""
        inputs, least = batch.inputs, self._design.least_side
        for axis, side in enumerate(batch.target.shape[1:-1], 1):
            if side < least:
                index = np.pad(np.arange(side), (0, least - side), "symmetric").tolist()
                inputs = [stack[*[slice(None)] * axis, index] for stack in inputs]
        return batch._replace(inputs=inputs)

    def _estimator(self, denoise: Any, batch: Batch, precision: torch.dtype) -> Loss:
        """Return the function that denoises a batch with the weights as they then are."""
        design, x = self._design, batch.inputs[0]
        places = grids(design, tuple(x.shape[1:-1]), namespace(x), x.dtype, x.device)
        noises = [(batch.noises or {}).get(scale, self._white) for scale in design.scales]

        def estimate() -> torch.Tensor:
            rounds = list(map(for_variant if batch.variant else without_variant, self._rounds))
            result = denoise(design, rounds, noises, batch.inputs, places, precision)
            return result[*map(slice, batch.target.shape)]

        return estimate


def _denoised(
    design: Design,
    rounds: Sequence[network.Round],
    noises: Sequence[PatchNoise],
    inputs: Sequence[torch.Tensor],
    places: Sequence[Grid],
    precision: torch.dtype,
) -> torch.Tensor:
    ready = []
    for weights, noise in zip(rounds, noises, strict=True):
        weights = constrained(weights, design.channels)
        weights = adapted(weights, noise) if "U" in weights else weights
        ready.append({name: array.to(precision) for name, array in weights.items()})
    return network.denoise(design, ready, inputs, places)
