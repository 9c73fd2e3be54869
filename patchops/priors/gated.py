"""One trained step of a cascade, as a patch prior."""

import copy
import math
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
        self._step, self._layout = step, P._layout
        # The differences lie end to end, so that one pass gathers a patch of each.
        self._differences = np.ravel([P._layout.pad(image) for image in differences])
        self._starts = P._layout.starts + math.prod(P._layout.padded_shape) * np.arange(
            len(differences)
        )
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
        others = self._layout.gather_at(
            self._differences.astype(patches.dtype, copy=False), self._starts
        )
        hidden = self._hidden
        if hidden is None:
            hidden = np.empty((len(patches), len(self._step.a)), patches.dtype)
        if self._heard is None:
            hidden.fill(0)
        else:
            carry.mixed(*self._heard, hidden)
        return self._step.apply(patches, others, self.channels, tau**0.5, hidden)
