"""The Gaussian prior, whose prox is the Wiener filter."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from patchops._runtime.arrays import product
from patchops._runtime.checks import Array, Seed, Shape, floating, parameter, whole_number
from patchops.learning.mixture import Mixture
from patchops.priors._cache import RecentValues
from patchops.priors.base import PatchPrior
from patchops.solvers import AnyArray, cast, detached, first_tensor, namespace


class GaussianPrior(PatchPrior):
    """``φ(z) = ½ (z - μ)ᵀ C⁻¹ (z - μ)``, with the prox ``μ + C (C + τ I)⁻¹ (v - μ)``.

    Parameters
    ----------
    patch_shape : int or tuple of int
        Shape of one patch.
    covariance : array_like, shape (patch_size, patch_size)
        C, symmetric and positive definite. It may be a tensor that wants a gradient, and so may `mean`.
    mean : array_like, shape (patch_size,), optional
        μ; zero by default.
    remove_mean : bool
        Model each patch without its mean, and leave that mean free.

    Examples
    --------
    >>> po.GaussianPrior(2, np.diag([3.0, 1.0])).prox_patches(np.array([[4.0, 4.0]]), 1.0)
    array([[3., 2.]])
    """

    convex = quadratic = True

    def __init__(
        self,
        patch_shape: Shape,
        covariance: ArrayLike,
        *,
        mean: ArrayLike | None = None,
        remove_mean: bool = False,
    ) -> None:
        super().__init__(patch_shape)
        self.mean = parameter(np.zeros(self.patch_size) if mean is None else mean, "mean")
        self.covariance = parameter(covariance, "covariance")
        self._remove_mean, self._recent = remove_mean, RecentValues(3)
        self._law = self._checked()

    def _checked(self) -> Mixture:
        mean, covariance = detached(self.mean).ravel()[None], detached(self.covariance)[None]
        return Mixture.checked([1.0], mean, covariance, self.patch_size, int(self._remove_mean))

    def _pulls(self, patches: AnyArray, tau: Any, factor: Any = 1.0) -> AnyArray:
        """Return ``factor · (C + τ I)⁻¹ (z - μ)`` for each row."""

        def build() -> AnyArray:
            return factor * self._law.precisions(self.covariance, tau, patches)[0]

        if first_tensor(patches, self.covariance) is None:
            return product(self._centred(patches), self._recent.get((tau, patches.dtype), build))
        return product(self._centred(patches), build())

    def _centred(self, patches: AnyArray) -> AnyArray:
        return patches - cast(self.mean, patches).ravel()

    def prox_patches(self, patches: Array, tau: float) -> Array:
        """Return the Wiener estimate of each row."""
        return (patches := floating(patches)) - self._pulls(patches, tau, tau)

    def cost_patches(self, patches: Array) -> Array:
        """Return half the squared Mahalanobis distance of each row."""
        xp, patches = namespace(patches), floating(patches)
        patches = xp.astype(patches, xp.result_type(patches, xp.float64))
        return (self._centred(patches) * self._pulls(patches, 0.0)).sum(1) / 2

    def grad_patches(self, patches: Array) -> Array:
        """Return ``C⁻¹ (z - μ)`` for each row."""
        return self._pulls(floating(patches), 0.0)

    def sample(self, count: int, *, seed: Seed | None = None) -> Array:
        """Draw patches, shape (count, patch_size). A mean that the model leaves free is zero."""
        return self._checked().sample(whole_number(count, "count"), np.random.default_rng(seed))
