"""The Gaussian prior, whose prox is the Wiener filter."""

import numpy as np
from numpy.typing import ArrayLike

from patchops._runtime.checks import Array, Seed, Shape, floating, whole_number
from patchops.learning.mixture import Mixture
from patchops.priors.base import PatchPrior


class GaussianPrior(PatchPrior):
    """``φ(z) = ½ (z - μ)ᵀ C⁻¹ (z - μ)``, with the prox ``μ + C (C + τ I)⁻¹ (v - μ)``.

    Parameters
    ----------
    patch_shape : int or tuple of int
        Shape of one patch.
    covariance : array_like, shape (patch_size, patch_size)
        C, symmetric and positive definite.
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
        self.mean = np.zeros(self.patch_size) if mean is None else np.array(mean).ravel()
        self.covariance = np.array(covariance)
        self._law = Mixture.checked(
            [1.0], self.mean[None], self.covariance[None], self.patch_size, int(remove_mean)
        )
        self._variances, self._axes = (part[0] for part in self._law.spectra)
        self._precision = (self._axes / self._variances) @ self._axes.T

    def prox_patches(self, patches: Array, tau: float) -> Array:
        """Return the Wiener estimate of each row."""
        patches = floating(patches)
        removed = (self._axes * (tau / (self._variances + tau))) @ self._axes.T
        return patches - (patches - self.mean.astype(patches.dtype)) @ removed.astype(patches.dtype)

    def cost_patches(self, patches: Array) -> Array:
        """Return half the squared Mahalanobis distance of each row."""
        return 0.5 * ((patches - self.mean) @ self._axes) ** 2 @ (1 / self._variances)

    def grad_patches(self, patches: Array) -> Array:
        """Return ``C⁻¹ (z - μ)`` for each row."""
        patches = floating(patches)
        return (patches - self.mean.astype(patches.dtype)) @ self._precision.astype(patches.dtype)

    def sample(self, count: int, *, seed: Seed | None = None) -> Array:
        """Draw patches, shape (count, patch_size). A mean that the model leaves free is zero."""
        return self._law.sample(whole_number(count, "count"), np.random.default_rng(seed))
