"""Sparsity under a general analysis matrix."""

import numpy as np
from numpy.typing import ArrayLike

from patchops._runtime.arrays import eigh, product
from patchops._runtime.checks import Array, Shape, floating, number, parameter, whole_number
from patchops.priors._shrinkage import coefficient_weights, penalty, shrink, slopes
from patchops.priors.base import PatchPrior
from patchops.solvers import AnyArray, cast, detached, eps_of, namespace, placed

# Past this penalty, the rounding in B's null space would show.
_STIFFEST = 1e10


class AnalysisPrior(PatchPrior):
    """``φ(z) = Σ_k weight_k |(B z)_k|^r`` for any matrix B, such as finite differences.

    The prox has no closed form. Each patch runs its own ADMM until it reaches the precision of its
    type. For r < 1 the penalty rises as it goes, and the result is a local minimum.

    Parameters
    ----------
    patch_shape : int or tuple of int
        Shape of one patch.
    matrix : array_like, shape (n_filters, patch_size)
        B. It may be a tensor that wants a gradient, and so may `weight`.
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
        self.matrix = parameter(matrix, "matrix")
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

    def prox_patches(self, patches: Array, tau: float) -> Array:
        """Solve the prox of each row by splitting ``s = B z``."""
        patches = floating(patches)
        xp, gains = namespace(patches), np.linalg.svd(detached(self.matrix), compute_uv=False)
        rho = float(1 / (gains[0] * gains[gains > 1e-8 * gains[0]][-1]))
        growth = 1.0 if self.exact_prox else 1.1
        B = cast(self.matrix, placed(np.empty(0), patches))
        (powers, axes), weights = eigh(B.T @ B), tau * self._weights(B)
        analysed = product(xp.astype(patches, xp.result_type(patches, B)), B.T)
        enough = eps_of(patches) ** 1.4 * (abs(analysed) ** 2).sum(1)
        out, active = 0 * patches, xp.arange(len(patches), device=patches.device)
        filtered, sparse, dual, turned = analysed, analysed, 0 * analysed, B @ axes
        for iteration in range(self.max_iter):
            previous, sparse = sparse, shrink(filtered + dual, weights / rho, self.exponent)
            dual = (dual + filtered - sparse) / growth
            rho *= growth
            # z - v, in the basis of B's right singular vectors.
            change = product(sparse - dual - analysed, turned) / (
                1 / min(rho, _STIFFEST / gains[0] ** 2) + powers
            )
            filtered = analysed + product(change, turned.T)
            error = (abs(filtered - sparse) ** 2 + abs(sparse - previous) ** 2).sum(1)
            done = (error <= enough) | (iteration == self.max_iter - 1)
            if done.any():
                out[active[done]] = patches[active[done]] + cast(product(change[done], axes.T), out)
                state = (active, enough, analysed, filtered, sparse, dual)
                active, enough, analysed, filtered, sparse, dual = (part[~done] for part in state)
            if not len(active):
                break
        return out

    def cost_patches(self, patches: Array) -> Array:
        """Return the penalty on each row's filter responses."""
        responses = product(patches := floating(patches), self.matrix.T)
        if not self.exact_prox:  # What the prox meant as zero is only near it.
            sizes = namespace(patches).linalg.vector_norm(patches, axis=1, keepdims=True)
            floor = eps_of(patches) ** 0.5 * float(np.linalg.norm(detached(self.matrix), 2)) * sizes
            responses = responses * (abs(responses) >= floor)
        return penalty(responses, self._weights(patches), self.exponent)

    def grad_patches(self, patches: Array) -> Array:
        """Return each row's gradient, for an exponent above 1."""
        responses = product(patches := floating(patches), self.matrix.T)
        return product(slopes(responses, self._weights(patches), self.exponent), self.matrix)

    def _weights(self, like: AnyArray) -> AnyArray:
        return cast(self.weight, like).ravel() * cast(np.ones(len(self.matrix)), like)
