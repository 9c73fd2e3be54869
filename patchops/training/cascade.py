"""How a cascade's weights learn."""

import functools
import math
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from patchops._runtime.arrays import namespace
from patchops._runtime.checks import Array
from patchops.cascade import network
from patchops.cascade.conditioning import PatchNoise, adapted
from patchops.cascade.design import Design, grids
from patchops.cascade.weights import constrained, for_iterates, named, without_iterates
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
        self._pace, self._parts, self._pixels = pace, parts, pixels
        self._device = device = held_out[0].target.device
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
        self._denoise = (
            torch.compile(network.denoise, dynamic=False) if compiled else network.denoise
        )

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
        sources = [self._sources[(count * step + i) % len(self._sources)] for i in range(count)]
        batches = [s.draw(-(-self._pixels // math.prod(s.side)), generator) for s in sources]
        return [functools.partial(self._loss, batch, count) for batch in batches]

    def _loss(self, batch: Batch, count: int) -> torch.Tensor:
        return batch.loss(self._denoised(self._denoise, batch, self._precision)) / count

    def gains(self) -> list[float]:
        """Return the gain on each held-out batch, in single precision."""
        return [
            batch.gain(self._denoised(network.denoise, batch, torch.float32))
            for batch in self._held_out
        ]

    def score(self) -> float:
        """Return the mean gain."""
        return float(np.mean(self.gains()))

    def rounds(self) -> list[dict[str, Array]]:
        """Return the weights as they are now."""
        found = (constrained(weights, self._design.channels) for weights in self._rounds)
        return [{name: a.numpy(force=True).copy() for name, a in each.items()} for each in found]

    def _denoised(self, denoise: Any, batch: Batch, precision: torch.dtype) -> torch.Tensor:
        """Mirror out crops that are smaller than a patch of the coarsest round, as restoring does."""
        inputs, least = batch.inputs, self._design.least_side
        for axis, side in enumerate(batch.target.shape[1:-1], 1):
            if side < least:
                index = np.pad(np.arange(side), (0, least - side), "symmetric").tolist()
                inputs = [stack[*[slice(None)] * axis, index] for stack in inputs]
        x = inputs[0]
        places = grids(self._design, tuple(x.shape[1:-1]), namespace(x), x.dtype, x.device)
        result = denoise(self._design, self._for(batch, precision), inputs, places)
        return result[*map(slice, batch.target.shape)]

    def _for(self, batch: Batch, precision: torch.dtype) -> list[network.Round]:
        """Return the rounds for a batch's noise."""
        design, rounds = self._design, list[network.Round]()
        noises = {
            n: PatchNoise.of(c, design.channels) for n, c in (batch.covariances or {}).items()
        }
        for weights, scale in zip(self._rounds, design.scales, strict=True):
            weights = constrained(weights, design.channels)
            weights = for_iterates(weights) if batch.iterates else without_iterates(weights)
            if "U" in weights:
                weights = adapted(weights, noises.get(scale, self._white))
            rounds.append({n: a.to(precision) for n, a in weights.items()})
        return rounds
