"""Shrinkage in a transform of the whole group, as in BM3D."""

import numpy as np
from numpy.typing import ArrayLike

from patchops._runtime.checks import Array, number
from patchops.operators.groups import GroupExtraction
from patchops.operators.transforms import dct_matrix, haar_matrix
from patchops.priors.group import RatedGroupPrior
from patchops.solvers import cast, eps_of, namespace


class CollaborativePrior(RatedGroupPrior):
    """Sparsity under the DCT of each patch and the Haar transform across the group.

    Without a pilot, the prox zeroes each coefficient below ``threshold · √τ``, so φ is
    ``threshold² / 2`` times their count. With one, whose coefficient is b, it is the Wiener filter
    ``b² / (b² + τ)``, and there is no value. The group's mean is left free. See Dabov, Foi, Katkovnik
    and Egiazarian (2007), *Image denoising by sparse 3-D transform-domain collaborative filtering*.

    Parameters
    ----------
    G, pilot
        As for `GroupPrior`.
    threshold : float
        Of the step without a pilot, in noise deviations.

    Examples
    --------
    >>> signal = np.array([1.0, 3.0])
    >>> G = po.GroupExtraction(signal, 1, group_size=2)
    >>> po.average_patches(signal, 1.0, po.CollaborativePrior(G), G).round(6)
    array([2., 2.])
    """

    def __init__(
        self, G: GroupExtraction, *, pilot: ArrayLike | None = None, threshold: float = 2.7
    ) -> None:
        super().__init__(G, pilot=pilot)
        self.threshold = number(threshold, "threshold")
        self._across, self._within = haar_matrix(G.group_size), dct_matrix(G.patch_shape[1:])
        # The DCT across channels makes each one's mean a coefficient of its own; all are free.
        frequencies = np.indices(G.patch_shape[1:])[G._axes].sum(0).ravel()
        self._free = np.flatnonzero(frequencies == 0)

    def cost_groups(self, groups: Array, *pilots: Array) -> Array:
        """Return ``threshold² / 2`` times the number of non-zero coefficients."""
        if pilots:
            return super().cost_groups(groups)
        sizes = abs(self._analyse(groups))
        used = sizes > 100 * eps_of(sizes) * namespace(sizes).max(sizes, axis=(1, 2), keepdims=True)
        used[:, 0, self._free] = False
        return self.threshold**2 / 2 * used.sum((1, 2))

    def _analyse(self, groups: Array) -> Array:
        within = groups.reshape(-1, groups.shape[2]) @ cast(self._within.T, groups)
        return cast(self._across, groups) @ within.reshape(groups.shape)

    def _filter(
        self, groups: Array, tau: float, pilots: Array | None = None
    ) -> tuple[Array, Array]:
        coefficients = self._analyse(groups)
        if pilots is None:
            gains = cast(coefficients**2 > self.threshold**2 * tau, groups)
        else:
            gains = self._analyse(pilots) ** 2
            gains = gains / (gains + tau)
        gains[:, 0, self._free] = 1
        across = cast(self._across.T, groups) @ (coefficients * gains)
        estimates = across.reshape(-1, groups.shape[2]) @ cast(self._within, groups)
        return estimates.reshape(groups.shape), 1 / namespace(gains).einsum(
            "mkn,mkn->m", gains, gains
        )
