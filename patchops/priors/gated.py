"""One trained step of a cascade, as a patch prior."""

import copy
from typing import Self

import numpy as np

from patchops._runtime.checks import Array
from patchops.learning import carry
from patchops.learning.gated_step import GatedStep
from patchops.operators.extraction import PatchExtraction
from patchops.priors.base import PatchPrior
from patchops.priors.calling import Rows


class GatedPrior(PatchPrior):
    """``prox(z) = z + √τ step(z, the same patches of each of the differences)``. It has no value.

    The gate hears the last round through `heard`, which are the arguments of `carry.mixed`. If there is
    an array `hidden`, each patch's hidden units are left in its row, for the next round.
    """

    convex = False
    chunk_values = 1 << 16

    def __init__(
        self,
        step: GatedStep,
        P: PatchExtraction,
        differences: list[Array],
        heard: tuple[Array, Array, Array] | None = None,
        hidden: Array | None = None,
    ) -> None:
        super().__init__(P.patch_shape)
        self._step, self._layout, self._starts = step, P._layout, P._layout.starts
        self._differences = [P._layout.pad(image) for image in differences]
        self._heard, self._hidden = heard, hidden
        self.n_rows, self.channels = P.n_patches, P.dims[-1]

    def for_rows(self, rows: Rows) -> Self:
        """Return the prior of these patches."""
        part = copy.copy(self)
        part._starts = self._starts[rows]
        part._heard = self._heard and (*self._heard[:2], self._heard[2][rows])
        part._hidden = None if self._hidden is None else self._hidden[rows]
        part.n_rows = len(part._starts)
        return part

    def prox_patches(self, patches: Array, tau: float) -> Array:
        """Return each row after the step."""
        sigma = tau**0.5
        others = [self._layout.gather_at(image, self._starts) for image in self._differences]
        carried = None if self._heard is None else carry.mixed(*self._heard)
        change, kept = self._step.forward(patches, others, self.channels, sigma, carried, False)
        if self._hidden is not None:
            self._hidden[...] = kept.hidden
        change *= sigma
        return np.add(change, patches, out=change)
