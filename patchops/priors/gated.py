"""One trained step of a cascade, as a patch prior."""

import copy
from typing import Self

import numpy as np

from patchops._runtime.checks import Array
from patchops.learning.gated_step import GatedStep
from patchops.operators.extraction import PatchExtraction
from patchops.priors.base import PatchPrior
from patchops.priors.calling import Rows


class GatedPrior(PatchPrior):
    """``prox(z) = z + √τ step(z, the same patches of each of the differences)``. It has no value."""

    convex = False
    chunk_values = 1 << 16

    def __init__(self, step: GatedStep, P: PatchExtraction, differences: list[Array]) -> None:
        super().__init__(P.patch_shape)
        self._step, self._layout, self._starts = step, P._layout, P._layout.starts
        self._differences = [P._layout.pad(image) for image in differences]
        self.n_rows, self.channels = P.n_patches, P.dims[-1]

    def for_rows(self, rows: Rows) -> Self:
        """Return the prior of these patches."""
        part = copy.copy(self)
        part._starts = self._starts[rows]
        part.n_rows = len(part._starts)
        return part

    def prox_patches(self, patches: Array, tau: float) -> Array:
        """Return each row after the step."""
        step, sigma = self._step, tau**0.5
        if patches.dtype != step.W.dtype:
            step = GatedStep(*(weights.astype(patches.dtype) for weights in step))
        others = [self._layout.gather_at(image, self._starts) for image in self._differences]
        change = step.forward(patches, others, self.channels, sigma)[0]
        change *= sigma
        return np.add(change, patches, out=change)
