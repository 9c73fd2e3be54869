"""Q, the operator that builds an image from patches."""

import functools

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from patchops._runtime.checks import Array, finite, floating
from patchops.operators.base import Operator
from patchops.operators.extraction import PatchExtraction
from patchops.solvers import AnyArray, cast


class PatchSynthesis(Operator):
    """Average overlapping patches into an image.

    ``Q = (Pᵀ W P)⁻¹ Pᵀ W``

    W is diagonal, and the identity unless `weights` is given. So Q P = I, P Q is a projector onto
    the patches that agree where they overlap, and Q Qᵀ is diagonal.

    Parameters
    ----------
    P : PatchExtraction
        The patches' places. They must cover every pixel.
    weights : array_like, optional
        Non-negative weights: a window of shape ``P.patch_shape``, one weight a patch with shape
        (n_patches,) or (n_patches, 1), or the full (n_patches, patch_size).

    Examples
    --------
    >>> Q = po.PatchSynthesis(po.PatchExtraction(3, 2))
    >>> Q @ np.array([[1.0, 2.0], [4.0, 5.0]])
    array([1., 3., 5.])
    """

    def __init__(self, P: PatchExtraction, *, weights: ArrayLike | None = None) -> None:
        if not isinstance(P, PatchExtraction):
            raise TypeError(f"P must be a PatchExtraction, not {type(P).__name__}.")
        self._extraction, self._layout = P, P._layout
        self._weights = None if weights is None else _full_weights(weights, P)
        mass = P.counts.ravel() if self._weights is None else self._layout.adjoint(self._weights)
        if not mass.all():
            raise ValueError(
                f"{np.count_nonzero(mass == 0)} pixels lie in no patch of positive weight, so they "
                "cannot be synthesised; add positions or raise the weights."
            )
        self._inverse_mass = 1.0 / mass
        super().__init__(dtype=P.dtype, dims=P.dimsd, dimsd=P.dims, name="Q")

    def cogram_diagonal(self) -> Array:
        """Return the flat diagonal of Q Qᵀ: the inverse overlap counts, if there are no weights."""
        return self._cogram

    @functools.cached_property
    def _cogram(self) -> Array:
        if self._weights is None:
            return self._inverse_mass
        return self._layout.adjoint(self._weights**2) * self._inverse_mass**2

    def tosparse(self) -> scipy.sparse.csr_array:
        """Return Q as a SciPy sparse matrix, with one entry in each column."""
        rows = self._layout.pixel_indices()
        values = self._inverse_mass[rows] * (1 if self._weights is None else self._weights.ravel())
        columns = np.arange(len(rows) + 1)
        return scipy.sparse.csc_array(
            (values.astype(self.dtype), rows, columns), self.shape
        ).tocsr()

    def _matvec(self, z: Array) -> Array:
        patches = self._weigh(floating(z).reshape(self.dims))
        return _scaled(self._layout.adjoint(patches), self._inverse_mass)

    def _rmatvec(self, x: Array) -> Array:
        image = _scaled(floating(x).ravel(), self._inverse_mass)
        return self._weigh(self._layout.gather(self._layout.pad(image))).ravel()

    def _of_rows(self, rows: AnyArray, adjoint: bool) -> AnyArray:
        def weighed(z: AnyArray) -> AnyArray:
            return z if self._weights is None else z * cast(self._weights.ravel(), z)

        P, shares = self._extraction, cast(self._inverse_mass, rows)
        if adjoint:
            return weighed(P._of_rows(shares * rows, False))
        return shares * P._of_rows(weighed(rows), True)

    def _weigh(self, patches: Array) -> Array:
        return patches if self._weights is None else _scaled(patches, self._weights)


def _scaled(values: Array, factors: Array) -> Array:
    return np.multiply(values, factors, dtype=values.dtype)


def _full_weights(weights: ArrayLike, P: PatchExtraction) -> Array:
    given = finite(weights, "weights").astype(np.float64)
    if given.min() < 0:
        raise ValueError(f"weights must not be negative, but the least is {given.min()}.")
    if given.shape in (P.patch_shape, (P.patch_size,)):
        given = given.reshape(1, -1)
    elif given.shape == (P.n_patches,):
        given = given[:, None]
    elif given.shape not in ((P.n_patches, 1), P.dimsd):
        raise ValueError(
            f"weights must have shape {P.patch_shape}, ({P.n_patches},) or {P.dimsd}, "
            f"not {given.shape}."
        )
    return np.broadcast_to(given, P.dimsd)
