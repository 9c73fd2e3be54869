"""The base class of patch priors."""

import math
from collections.abc import Callable

import numpy as np
import pyproximal

from patchops._runtime import threads
from patchops._runtime.checks import Array, Shape, floating, number, per_axis
from patchops.operators.extraction import PatchExtraction


class PatchPrior(pyproximal.ProxOperator):
    """A penalty ``Σ_m φ(z_m)`` on patches, given by its proximal operator.

    A subclass needs only `prox_patches`. It is called on a chunk of patches at a time, from
    several threads at once, so it must treat each row on its own and change no shared state.

    Parameters
    ----------
    patch_shape : int or tuple of int
        Shape of one patch, with its channel axis if it has one. An int is a 1-D patch.

    Attributes
    ----------
    patch_size : int
        The number of values in a patch.
    exact_prox : bool
        Whether `prox_patches` truly minimises `cost_patches`. A subclass whose prox is an
        approximation sets it to False, and `check_prior` then skips that comparison.

    Examples
    --------
    >>> class Shrink(po.PatchPrior):
    ...     def prox_patches(self, patches, tau):
    ...         return patches / (1 + tau)
    >>> Shrink((1, 2)).prox(np.array([2.0, 4.0, 6.0, 8.0]), 1.0)
    array([1., 2., 3., 4.])
    """

    exact_prox = True
    # Values in one chunk, for priors whose kernels want more than the default.
    _chunk_values: int | None = None
    # For a prior that differs from patch to patch, the number of rows that it is about.
    _n_rows: int | None = None

    def __init__(self, patch_shape: Shape) -> None:
        super().__init__()
        self.patch_shape = per_axis(patch_shape, "patch_shape")
        self.patch_size = math.prod(self.patch_shape)

    def prox_patches(self, patches: Array, tau: float) -> Array:
        """Return ``argmin_z φ(z) + |z - v|² / (2 tau)`` for each row v.

        Parameters
        ----------
        patches : ndarray, shape (m, patch_size)
            float32 or float64. It must not be changed.
        tau : float
            A variance: the prox denoises white noise of standard deviation √tau.

        Returns
        -------
        ndarray, shape (m, patch_size)
        """
        raise NotImplementedError(f"{type(self).__name__} must define prox_patches(patches, tau).")

    def cost_patches(self, patches: Array) -> Array:
        """Return φ for each row, shape (m,). Optional: without it, solvers record no objective."""
        raise NotImplementedError(
            f"{type(self).__name__} has no value: it defines no cost_patches."
        )

    def prox(self, x: Array, tau: float) -> Array:
        """Apply `prox_patches` to stacked patches, flat or not, and keep their shape."""
        tau = number(np.squeeze(tau), "tau")
        patches = self._rows(x)
        out = np.empty_like(patches)

        def work(rows: slice) -> None:
            out[rows] = self._checked_prox(patches[rows].copy(), tau, rows)

        threads.for_each(work, self._chunks(len(patches)), "patches")
        return out.reshape(np.shape(x))

    def __call__(self, x: Array) -> float:
        """Return the sum of `cost_patches` over stacked patches, or NaN if there is no value."""
        patches = self._rows(x)
        return self._total_cost(len(patches), patches.__getitem__)

    def _total_cost(self, n_rows: int, read: Callable[[slice], Array]) -> float:
        def work(rows: slice) -> float:
            return float(np.sum(self._cost_rows(read(rows), rows), dtype=np.float64))

        try:
            return sum(threads.ordered_map(work, self._chunks(n_rows), "objective"))
        except NotImplementedError:
            return math.nan

    def _prepare(self, tau: float, dtype: np.dtype) -> None:
        """Build what the chunks at this step will share, while every thread can still help."""

    # The next three are told which rows of P x they hold, for priors that differ from patch to
    # patch.

    def _prox_rows(self, patches: Array, tau: float, rows: slice) -> Array:
        return self.prox_patches(patches, tau)

    def _cost_rows(self, patches: Array, rows: slice) -> Array:
        return self.cost_patches(patches)

    def _rated_prox(self, patches: Array, tau: float, rows: slice) -> tuple[Array, Array]:
        """Return the prox, and a positive weight for each estimate: higher if it is less noisy."""
        return self._checked_prox(patches, tau, rows), np.ones(len(patches), np.float32)

    def _checked_prox(self, patches: Array, tau: float, rows: slice) -> Array:
        result = self._prox_rows(patches, tau, rows)
        if np.shape(result) != patches.shape:
            raise ValueError(
                f"{type(self).__name__}.prox_patches returned shape {np.shape(result)} for patches "
                f"of shape {patches.shape}; it must keep the shape."
            )
        return np.asarray(result).astype(patches.dtype, copy=False, casting="same_kind")

    def _chunks(self, n_rows: int) -> list[slice]:
        return threads.chunks(n_rows, self.patch_size, self._chunk_values)

    def _rows(self, x: Array) -> Array:
        patches = floating(x)
        if patches.size % self.patch_size or (
            patches.ndim == 2 and patches.shape[1] not in (1, self.patch_size)
        ):
            raise ValueError(
                f"An array of shape {patches.shape} is no stack of patches of shape "
                f"{self.patch_shape}; pass (m, {self.patch_size}), such as P @ image."
            )
        self._check_row_count(patches.size // self.patch_size)
        return patches.reshape(-1, self.patch_size)

    def _check_row_count(self, count: int) -> None:
        if self._n_rows not in (None, count):
            raise ValueError(
                f"This {type(self).__name__} belongs to {self._n_rows} particular patches, not "
                f"{count}; use it with the operator that it was built for."
            )


def check_fit(prior: PatchPrior, P: PatchExtraction) -> None:
    """Refuse a prior whose patches are not those that P extracts."""
    if not isinstance(prior, PatchPrior):
        raise TypeError(
            f"{type(prior).__name__} is no PatchPrior; to apply a PyProximal operator to each "
            "patch, wrap it as PerPatch(operator, patch_shape)."
        )
    ours, theirs = ([n for n in part.patch_shape if n > 1] for part in (prior, P))
    if ours != theirs and prior.patch_shape != (P.patch_size,):
        raise ValueError(
            f"The prior is for patches of shape {prior.patch_shape}, but P extracts patches of "
            f"shape {P.patch_shape}; build both with the same shape."
        )
    prior._check_row_count(P.n_patches)
