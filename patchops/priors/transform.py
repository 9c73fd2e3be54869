"""Sparsity in an orthonormal transform."""

import numpy as np
from numpy.typing import ArrayLike

from patchops._runtime.arrays import product
from patchops._runtime.checks import Array, Shape, floating, number, parameter
from patchops.operators._separable import apply_separable
from patchops.operators.transforms import dct_matrix
from patchops.priors._shrinkage import coefficient_weights, penalty, shrink, slopes
from patchops.priors.base import PatchPrior
from patchops.solvers import AnyArray, cast, detached, is_tensor


class TransformPrior(PatchPrior):
    """``φ(z) = Σ_k weight_k |(T z)_k|^r`` for an orthonormal T, with an exact prox.

    The prox thresholds softly at ``τ · weight`` for r = 1, and hard at ``√(2 τ · weight)`` for
    r = 0.

    Parameters
    ----------
    patch_shape : int or tuple of int
        Shape of one patch.
    weight : float or array_like, shape (patch_size,)
        Non-negative. With the default transform, a single number leaves the patch's mean free. It may
        be a tensor that wants a gradient, and so may `transform`.
    exponent : float
        r, zero or more. Zero counts the non-zero coefficients. Below 1 the prior is not convex.
    transform : array_like, shape (patch_size, patch_size), optional
        T, with one atom a row. The default is the DCT.

    Examples
    --------
    >>> po.TransformPrior(2, 1.0, transform=np.eye(2)).prox_patches(np.array([[3.0, -0.5]]), 1.0)
    array([[2., 0.]])
    """

    takes_complex = True

    def __init__(
        self,
        patch_shape: Shape,
        weight: ArrayLike = 1.0,
        *,
        exponent: float = 1.0,
        transform: ArrayLike | None = None,
    ) -> None:
        super().__init__(patch_shape)
        self.exponent = number(exponent, "exponent", allow_zero=True)
        self.weight = coefficient_weights(weight, self.patch_size)
        # Below an exponent of 2, the curvature has no bound.
        self.hasgrad, self.smooth, self.quadratic = exponent > 1, exponent >= 2, exponent == 2
        self.convex, self._factors = self.exponent >= 1, None
        self._penalised = np.ones(self.patch_size)
        if transform is None:
            sides = [n for n in self.patch_shape if n > 1]
            if 4 * sum(sides) <= self.patch_size:  # Then axis by axis beats one matrix product.
                self._factors = [dct_matrix((n,)) for n in sides]
            transform = dct_matrix(self.patch_shape)
            if np.ndim(weight) == 0:
                (self._penalised if is_tensor(self.weight) else self.weight)[0] = 0
        self.transform = parameter(transform, "transform")
        T, identity = detached(self.transform), np.eye(self.patch_size)
        if T.shape != identity.shape or not np.allclose(T @ T.T, identity, atol=1e-5):
            raise ValueError(
                f"transform must be an orthonormal matrix of shape {identity.shape}; "
                "for any other matrix, use AnalysisPrior."
            )

    def prox_patches(self, patches: Array, tau: float) -> Array:
        """Shrink each row's coefficients."""
        c = self._apply(patches)
        return self._apply(shrink(c, tau * self._weights(c), self.exponent), inverse=True)

    def cost_patches(self, patches: Array) -> Array:
        """Return the penalty on each row's coefficients."""
        return penalty(c := self._apply(patches), self._weights(c), self.exponent)

    def grad_patches(self, patches: Array) -> Array:
        """Return each row's gradient, for an exponent above 1."""
        c = self._apply(patches)
        return self._apply(slopes(c, self._weights(c), self.exponent), inverse=True)

    def _weights(self, like: AnyArray) -> AnyArray:
        return cast(self.weight, like).ravel() * cast(self._penalised, like)

    def _apply(self, rows: AnyArray, inverse: bool = False) -> AnyArray:
        rows = floating(rows)
        if self._factors is not None and not is_tensor(rows) and rows.dtype.kind == "f":
            rows = rows.reshape(len(rows), self.patch_size)  # The kernel checks no index.
            return apply_separable(rows, [f.T if inverse else f for f in self._factors])
        return product(rows, self.transform if inverse else self.transform.T)
