"""Sparsity under a general analysis matrix."""

import numpy as np
from numpy.typing import ArrayLike

from patchops._runtime.checks import Array, Shape, finite, floating, number, whole_number
from patchops.priors._shrinkage import coefficient_weights, penalty, shrink, slopes
from patchops.priors.base import PatchPrior


class AnalysisPrior(PatchPrior):
    """``φ(z) = Σ_k weight_k |(B z)_k|^r`` for any matrix B, such as finite differences.

    The prox has no closed form. Each patch runs its own ADMM until it reaches the precision of its
    type. For r < 1 the penalty rises as it goes, and the result is a local minimum.

    Parameters
    ----------
    patch_shape : int or tuple of int
        Shape of one patch.
    matrix : array_like, shape (n_filters, patch_size)
        B.
    weight : float or array_like, shape (n_filters,)
        Non-negative.
    exponent : float
        r, zero or more.
    max_iter : int
        The most iterations for one prox.

    Examples
    --------
    >>> po.AnalysisPrior(2, [[1.0, -1.0]]).prox_patches(np.array([[0.0, 6.0]]), 1.0).round(6)
    array([[1., 5.]])
    """

    takes_complex = True

    def __init__(
        self,
        patch_shape: Shape,
        matrix: ArrayLike,
        weight: ArrayLike = 1.0,
        *,
        exponent: float = 1.0,
        max_iter: int = 1000,
    ) -> None:
        super().__init__(patch_shape)
        self.matrix = finite(matrix, "matrix").astype(np.float64)
        if self.matrix.shape[1:] != (self.patch_size,) or not self.matrix.any():
            raise ValueError(
                f"matrix must be non-zero, of shape (n_filters, {self.patch_size}), "
                f"not {self.matrix.shape}."
            )
        self.weight = coefficient_weights(weight, len(self.matrix))
        self.exponent = number(exponent, "exponent", allow_zero=True)
        self.max_iter = whole_number(max_iter, "max_iter")
        # Below an exponent of 2, the curvature has no bound.
        self.hasgrad, self.smooth, self.quadratic = exponent > 1, exponent >= 2, exponent == 2
        self.exact_prox = self.convex = self.exponent >= 1
        self._left, self._gains, self._right = np.linalg.svd(self.matrix, full_matrices=False)

    def prox_patches(self, patches: Array, tau: float) -> Array:
        """Solve the prox of each row by splitting ``s = B z``."""
        patches = floating(patches)
        gains = self._gains
        rho = 1 / (gains[0] * gains[gains > 1e-8 * gains[0]][-1])
        growth = 1.0 if self.exact_prox else 1.1
        analysed = patches @ self.matrix.T
        enough = (np.finfo(patches.dtype).eps ** 0.7 * np.linalg.norm(analysed, axis=1)) ** 2
        out, active = np.empty_like(patches), np.arange(len(patches))
        filtered, sparse, dual = analysed, analysed, np.zeros_like(analysed)
        for iteration in range(self.max_iter):
            previous, sparse = (
                sparse,
                shrink(filtered + dual, tau / rho * self.weight, self.exponent),
            )
            dual = (dual + filtered - sparse) / growth
            rho *= growth
            # z - v, in the basis of B's right singular vectors.
            change = (sparse - dual - analysed) @ self._left * (rho * gains / (1 + rho * gains**2))
            filtered = analysed + (change * gains) @ self._left.T
            error = (np.abs(filtered - sparse) ** 2 + np.abs(sparse - previous) ** 2).sum(1)
            done = (error <= enough) | (iteration == self.max_iter - 1)
            if done.any():
                out[active[done]] = patches[active[done]] + change[done] @ self._right
                state = (active, enough, analysed, filtered, sparse, dual)
                active, enough, analysed, filtered, sparse, dual = (part[~done] for part in state)
            if not active.size:
                break
        return out

    def cost_patches(self, patches: Array) -> Array:
        """Return the penalty on each row's filter responses."""
        patches = floating(patches)
        responses = patches @ self.matrix.T
        if not self.exact_prox:  # What the prox meant as zero is only near it.
            floor = (
                np.finfo(patches.dtype).eps ** 0.5
                * self._gains[0]
                * np.linalg.norm(patches, axis=1)
            )
            responses[np.abs(responses) < floor[:, None]] = 0
        return penalty(responses, self.weight, self.exponent)

    def grad_patches(self, patches: Array) -> Array:
        """Return each row's gradient, for an exponent above 1."""
        return slopes(patches @ self.matrix.T, self.weight, self.exponent) @ self.matrix
