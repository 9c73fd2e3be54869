"""The base class of patch priors."""

import math
import numbers
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pyproximal

from patchops._runtime import threads
from patchops._runtime.checks import Array, Shape, floating, number, numeric, per_axis, scalar
from patchops.operators.extraction import PatchExtraction
from patchops.priors import calling, combined, streaming
from patchops.priors.calling import Rows
from patchops.solvers import copied, detached, gradient_of, is_tensor, prox_of, size_of

# A crop may have little contrast, and noise adds some.
_SAME_UNITS = 0.25, 2.0


class PatchPrior(pyproximal.ProxOperator):
    """A penalty ``Σ_m φ(z_m)`` on patches, given by its proximal operator.

    A subclass needs only `prox_patches`. It is called on a chunk of patches at a time, from
    several threads at once, so it must change no shared state, and treat each row on its own unless
    `separable` is False. Every other method and attribute is an optional hook, and the shipped priors
    have no others.

    ``w * prior`` and ``prior + other`` are patch priors too.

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
    convex : bool or None
        Whether φ is convex, if that is known. Only then is a criterion solved to its optimum.
    smooth, quadratic : bool
        Whether φ suits a gradient method, as it does by default if it has `grad_patches`; and whether it
        is a convex quadratic. These choose the default solver.
    takes_tensors : bool
        Whether its methods get tensors in a call on tensors. If not, they run in NumPy;
        a convex prior then still passes gradients on, by finite differences.
    takes_complex : bool
        Whether it models complex patches. If not, it meets their two parts apart.
    separable : bool
        Whether each row is treated on its own. If not, as in histogram matching or a global low rank,
        every method gets all the patches of an image at once, and that image is never tiled.
    summed : bool
        Whether φ is smooth, and scaled for the analysis criterion with a patch at every pixel.
        Denoisers then minimise that criterion, where they would average proxes.
    hasgrad : bool
        Whether `grad` is the gradient of the value. Defining `grad_patches` sets it.
    channels : int
        If above 1, the last axis of `patch_shape` holds this many channels.
    intensity_range : (float, float) or None
        Black and white of the images that the prior describes. Every call maps its image
        onto it; a criterion, only if their ranges differ widely. With None, the prior gets the image's
        own values.
    uneven_noise : bool
        Whether `tau` may also be an array, with one variance a row. If not, rows of like
        variance are sent together.
    n_rows : int or None
        For a prior that differs from patch to patch, how many rows it is about: see `for_rows`.
    image_shape : tuple of int or None
        The shape of the one image that the prior belongs to, if it does. That image is never tiled.
    chunk_values : int or None
        How many values a chunk should hold, if the default of 2¹⁷ does not suit.

    Notes
    -----
    A prior is also a `pyproximal.ProxOperator` on stacked patches. One without `cost_patches`
    answers NaN when it is called.

    An overridden prox is always the one that runs. If a subclass overrides it and inherits
    `rated_prox`, that supplies only the weights, at twice the cost. `for_rows` and `approximation`
    return shallow copies, so keep any counter of yours in a mutable object.

    A prior that is not `separable` runs on one thread.

    Examples
    --------
    >>> class Shrink(po.PatchPrior):
    ...     def prox_patches(self, patches, tau):
    ...         return patches / (1 + tau)
    >>> Shrink((1, 2)).prox(np.array([2.0, 4.0, 6.0, 8.0]), 1.0)
    array([1., 2., 3., 4.])
    >>> (3 * Shrink(2)).prox(np.array([4.0, 8.0]), 1.0)
    array([1., 2.])
    """

    exact_prox = True
    convex: bool | None = None
    smooth: bool | None = None
    separable = takes_tensors = True
    summed = quadratic = takes_complex = False
    channels = 1
    intensity_range: tuple[float, float] | None = None
    uneven_noise = False
    n_rows: int | None = None
    image_shape: tuple[int, ...] | None = None
    chunk_values: int | None = None
    __array_ufunc__ = None  # So that a NumPy number times a prior comes to __rmul__.

    def __init__(self, patch_shape: Shape) -> None:
        super().__init__(hasgrad=not calling.is_default(self, "grad_patches"))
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
        if not calling.is_default(self, "rated_prox"):
            return self.rated_prox(patches, tau)[0]
        raise NotImplementedError(f"{type(self).__name__} must define prox_patches(patches, tau).")

    def cost_patches(self, patches: Array) -> Array:
        """Return φ for each row, shape (m,). Optional: without it, solvers record no objective."""
        raise NotImplementedError(
            f"{type(self).__name__} has no value: it defines no cost_patches."
        )

    def grad_patches(self, patches: Array) -> Array:
        """Return ∇φ for each row, shape (m, patch_size). Optional: gradient solvers need it."""
        raise NotImplementedError(f"{type(self).__name__} has no gradient: it is not smooth.")

    def rated_prox(self, patches: Array, tau: float) -> tuple[Array, Array]:
        """Return the prox, and a positive weight for each estimate: higher if it is less noisy.

        The weights have shape (m,), or (m, group_size) for groups, and count when estimates are
        averaged. If a subclass overrides only the prox, its prox gives the estimates, and this
        method the weights.
        """
        return self.prox_patches(patches, tau), np.ones(len(patches), np.float32)

    def for_rows(self, rows: Rows) -> "PatchPrior":
        """Return the prior of these rows of P x, which are a slice or an array of indices.

        A prior that differs from patch to patch sets `n_rows`, and returns a shallow copy that
        holds those rows' parameters. Each chunk goes to such a copy.
        """
        return self

    @property
    def takes_spectrum(self) -> bool:
        """Whether the prior defines `for_covariance`."""
        return not calling.is_default(self, "for_covariance")

    def for_covariance(self, covariance: Array) -> "PatchPrior":
        """Return the prior whose prox at `tau` removes noise of covariance ``tau * covariance``.

        A prior that defines this takes a spectrum, and `denoise` gives it coloured noise as it is.
        The others get that noise whitened.

        Parameters
        ----------
        covariance : ndarray, shape (patch_size, patch_size)
        """
        raise NotImplementedError(f"{type(self).__name__} takes only white noise.")

    def prepare_prox(self, tau: float, dtype: np.dtype) -> None:
        """Build what the chunks at this `tau` will share. It may be called before they start."""

    def place_patches(self, image: Array) -> PatchExtraction | None:
        """Return the prior's own patches of this image, or None if any grid will do."""
        return None

    def approximation(self) -> "PatchPrior":
        """Return a quicker prior that is as good once overlapping estimates are averaged."""
        return self

    def in_units(self, centre: float, span: float) -> "PatchPrior":
        """Return the prior of ``(x - centre) / span``, for an image x of that mid-grey and range."""
        if self.intensity_range is not None:
            low, high = _checked_range(self)
            centre, span = (low + high) / 2, high - low
        return self if (centre, span) == (0, 1) else _Rescaled(self, float(centre), float(span))

    def prox(self, x: Array, tau: float) -> Array:
        """Apply `prox_patches` to stacked patches, flat or not, and keep their shape."""
        tau = scalar(tau, "tau")
        if is_tensor(x) and not self.takes_tensors:
            return prox_of(self, x, tau)
        return self._by_chunk(x, "prox_patches", lambda part, chunk: part.prox_patches(chunk, tau))

    def grad(self, x: Array) -> Array:
        """Apply `grad_patches` to stacked patches, flat or not, and keep their shape.

        A prior that has none warns, and returns PyProximal's gradient of the Moreau envelope.
        """
        if is_tensor(x) and not self.takes_tensors:
            return gradient_of(self, x)
        if self.hasgrad and not calling.is_default(self, "grad_patches"):
            return self._by_chunk(x, "grad_patches", lambda part, chunk: part.grad_patches(chunk))
        warnings.warn(
            f"{type(self).__name__} has no gradient, so this is that of its Moreau envelope.",
            stacklevel=2,
        )
        return super().grad(x)

    def _by_chunk(
        self, x: Array, name: str, method: Callable[["PatchPrior", Array], Array]
    ) -> Array:
        patches = self._rows(x)
        if is_tensor(patches):
            return calling.checked(self, method(self, copied(patches)), patches, name).reshape(
                x.shape
            )
        out = np.empty_like(patches)

        def work(rows: slice) -> None:
            chunk = patches[rows].copy()
            out[rows] = calling.checked(self, method(self.for_rows(rows), chunk), chunk, name)

        threads.for_each(work, calling.chunks(self, len(patches)), "patches")
        return out.reshape(np.shape(x))

    def __call__(self, x: Array) -> float:
        """Return the sum of `cost_patches` over stacked patches, or NaN if there is no value."""
        patches = self._rows(x if self.takes_tensors else numeric(x, "x", allow_complex=True))

        def work(rows: slice) -> float:
            costs = self.for_rows(rows).cost_patches(patches[rows])
            return float(np.sum(detached(costs), dtype=np.float64))

        try:
            if is_tensor(patches):
                return self.cost_patches(patches).sum()
            return sum(threads.ordered_map(work, calling.chunks(self, len(patches)), "objective"))
        except NotImplementedError:
            return math.nan

    def __rmul__(self, factor: Any) -> Any:
        if isinstance(factor, pyproximal.ProxOperator):
            return super().__rmul__(factor)
        return Multiple(self, factor)

    def __mul__(self, factor: Any) -> Any:
        return (
            self.__rmul__(factor)
            if isinstance(factor, numbers.Real) or is_tensor(factor)
            else NotImplemented
        )

    def __truediv__(self, divisor: float) -> Any:
        return self * (1 / number(divisor, "A prior's divisor"))

    def __add__(self, other: Any) -> Any:
        if hasattr(other, "prox"):
            check_is_prior(other)
            return Sum(self, other)
        return super().__add__(other)

    def __radd__(self, other: Any) -> Any:
        return self if isinstance(other, int) and other == 0 else NotImplemented  # For sum().

    def _in_blocks(self, operator: Any) -> streaming.Stream | None:
        """Tell a solver's `Term` how to visit this prior's patches a chunk at a time."""
        if not calling.may_be_chunked(self):
            return None
        if operator is None:
            return streaming.StackStream(self)
        if isinstance(operator, PatchExtraction) and operator.patch_size == self.patch_size:
            self._check_row_count(operator.n_patches)
            return streaming.PatchStream(self, operator)
        return None

    def _rows(self, x: Array) -> Array:
        patches = floating(x)
        if size_of(patches) % self.patch_size or (
            patches.ndim == 2 and patches.shape[1] not in (1, self.patch_size)
        ):
            raise ValueError(
                f"An array of shape {patches.shape} is no stack of patches of shape "
                f"{self.patch_shape}; pass (m, {self.patch_size}), such as P @ image."
            )
        self._check_row_count(size_of(patches) // self.patch_size)
        return patches.reshape(-1, self.patch_size)

    def _check_row_count(self, count: int) -> None:
        if calling.differs_by_row(self) and self.n_rows != count:
            raise ValueError(
                f"This {type(self).__name__} belongs to {self.n_rows} particular patches, not "
                f"{count}; use it with the operator that it was built for."
            )


class Multiple(combined.Multiple, PatchPrior):
    """``factor * prior``."""


class Sum(combined.Sum, PatchPrior):
    """``prior + other``."""


class _Rescaled(combined.Rescaled, PatchPrior):
    in_units = PatchPrior.in_units


class ByParts(combined.ByParts, PatchPrior):
    """``φ(Re z) + φ(Im z)``."""


def for_range(prior: PatchPrior, measured: Callable[[], tuple[float, float, bool]]) -> PatchPrior:
    """Return the prior of an image of the `measured` mid-grey and range, if it has an `intensity_range`.

    Unless that range was stated, one near the prior's own is taken for a picture in the prior's units.
    Values are shifted only as far as brings mid-grey into the middle half of the prior's range.
    """
    if isinstance(prior, combined._Composite):
        return prior._with_each(lambda part: for_range(part, measured))
    if prior.intensity_range is None:
        return prior
    (low, high), (centre, span, stated) = _checked_range(prior), measured()
    if not stated and _SAME_UNITS[0] <= span / (high - low) <= _SAME_UNITS[1]:
        return prior
    scale, margin = (high - low) / span, (high - low) / 4
    offset = float(np.clip(scale * centre, low + margin, high - margin) - scale * centre)
    return prior if (offset, scale) == (0, 1) else _Rescaled(prior, offset, scale)


def _checked_range(prior: PatchPrior) -> Any:
    if np.shape(limits := prior.intensity_range) != (2,) or not np.diff(limits) > 0:  # type: ignore[arg-type]
        raise ValueError(f"intensity_range must be (black, white) or None, not {limits!r}.")
    return limits


def check_is_prior(prior: Any) -> None:
    """Refuse anything but a patch prior."""
    if not isinstance(prior, PatchPrior):
        raise TypeError(
            f"{type(prior).__name__} is no PatchPrior; to apply a PyProximal operator to each "
            "patch, wrap it as PerPatch(operator, patch_shape)."
        )
    if not hasattr(prior, "patch_size"):
        raise TypeError(f"{type(prior).__name__} must call super().__init__(patch_shape).")


def check_fit(prior: PatchPrior, P: PatchExtraction) -> None:
    """Refuse a prior whose patches are not those that P extracts."""
    check_is_prior(prior)
    ours, theirs = ([n for n in part.patch_shape if n > 1] for part in (prior, P))
    if ours != theirs and prior.patch_shape != (P.patch_size,):
        raise ValueError(
            f"The prior is for patches of shape {prior.patch_shape}, but P extracts patches of "
            f"shape {P.patch_shape}; build both with the same shape."
        )
    prior._check_row_count(P.n_patches)
