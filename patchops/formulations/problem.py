"""What the two formulations share: the data term, the image's shape, and the result."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from patchops._runtime.checks import Array, finite, one_of
from patchops.formulations.data_terms import (
    NOISE_KINDS,
    DataTerm,
    PoissonMisfit,
    RobustMisfit,
    noise_levels,
)
from patchops.formulations.smooth_terms import SmoothTerm, is_smooth
from patchops.operators.extraction import PatchExtraction
from patchops.operators.synthesis import PatchSynthesis
from patchops.priors.base import PatchPrior, check_fit
from solvers import History, LeastSquares, Status, Term
from solvers.linear import as_vector


@dataclass(frozen=True)
class Estimate:
    """The result of `analysis_map` or `synthesis_map`.

    Attributes
    ----------
    image : ndarray
        The estimate x̂.
    status : Status
        Why the solver stopped; ``status.advice`` says what to try next.
    history : History
        Objective, residuals, penalty and time at each iteration.

    Examples
    --------
    >>> po.analysis_map(np.ones(5), 1.0, po.TransformPrior(2), po.PatchExtraction(5, 2)).patches.shape
    (4, 2)
    """

    image: Array
    status: Status
    history: History
    _patches: Callable[[], Array] = field(repr=False)

    @functools.cached_property
    def patches(self) -> Array:
        """P x̂ for analysis, and ẑ for synthesis; of shape (n_patches, patch_size) for patches."""
        return self._patches()


def data_and_shape(
    y: Any, sigma: Any, operator: Any, P: Any, prior: Any, x0: Any, complex_image: bool, noise: str
) -> tuple[DataTerm | SmoothTerm, tuple[int, ...]]:
    """Return a formulation's data term, and the image's shape."""
    if not is_smooth(y, operator):
        return data_term(y, sigma, operator, complex_image, noise), image_shape(
            y, operator, P, prior
        )
    shape = getattr(P, "dims", None) or getattr(prior, "shape", None)
    if x0 is not None and shape and np.size(x0) != math.prod(shape) and np.size(x0) == P.shape[0]:
        x0 = (
            PatchSynthesis(P) @ np.ravel(x0)
            if isinstance(P, PatchExtraction)
            else P.H @ np.ravel(x0)
        )
    term = SmoothTerm.of(y, operator, sigma, noise, shape, x0, complex_image)
    return term, term.start.shape


def data_term(
    y: ArrayLike, sigma: ArrayLike, operator: Any, complex_image: bool, noise: str = "gaussian"
) -> DataTerm:
    """Return the data term for this kind of `noise`, with one σ or one a measurement."""
    one_of(noise, "noise", NOISE_KINDS)
    data = finite(y, "y", allow_complex=True)
    if noise == "poisson":
        if complex_image or "c" in (
            data.dtype.kind,
            np.dtype(getattr(operator, "dtype", None)).kind,
        ):
            raise ValueError('noise="poisson" needs real counts, a real operator and a real image.')
        return _poisson_term(data, sigma, operator)
    if data.dtype.kind == "c" and operator is None and not complex_image:
        raise TypeError("y is complex; pass complex_image=True, or take its real part.")
    if complex_image and data.dtype.kind != "c":
        data = data.astype(np.result_type(data, np.complex64))
    levels = noise_levels(sigma, data.shape)
    f = LeastSquares(data, operator, weight=levels**-2, real=not complex_image)
    if noise == "gaussian":
        return DataTerm(f)
    return DataTerm(f, RobustMisfit(f.data, np.ravel(levels), noise), outliers=True)


def _poisson_term(data: Array, sigma: ArrayLike, operator: Any) -> DataTerm:
    counts = as_vector(data, "y")
    variance = np.ravel(noise_levels(sigma, data.shape, allow_zero=True)) ** 2
    if ((counts < -1e-3 * np.abs(counts).max()) & (variance == 0)).any():
        raise ValueError(
            'noise="poisson" needs counts of zero or more; for read noise on top, pass sigma.'
        )
    typical = max(float(counts.mean()), 1e-3) + float(np.median(variance))
    f = LeastSquares(counts, operator, weight=1 / typical, real=True)
    return DataTerm(f, PoissonMisfit(counts, variance), lowest=0.0)


def image_shape(y: ArrayLike, operator: Any, P: Any, prior: Any) -> tuple[int, ...]:
    """Return the unknown's shape from whichever part knows it best."""
    if operator is None:
        own: tuple[int, ...] = np.shape(y)
    else:
        own = getattr(operator, "dims", None) or (np.shape(operator)[1],)
    told = tuple(getattr(P, "dims", None) or getattr(prior, "shape", None) or own)
    if math.prod(told) != math.prod(own) or (len(told) == len(own) and told != tuple(own)):
        source = "y has" if operator is None else "the operator takes"
        raise ValueError(f"The prior's side is built for shape {told}, but {source} shape {own}.")
    return max(told, tuple(own), key=len)


def further_terms(terms: Sequence[Term]) -> list[Term]:
    """Check the `terms` argument of a formulation."""
    if isinstance(terms, Term) or not all(isinstance(term, Term) for term in terms):
        raise TypeError("terms must be a list of Term(prior, operator, weight=...).")
    return list(terms)


def check_penalties(terms: Sequence[Term], shape: tuple[int, ...]) -> None:
    """Refuse a term that is built for another image, or whose prior would get no true patches."""
    for term in terms:
        prior, C = term.function, term._linear.operator
        dims = tuple(getattr(C, "dims", ()))
        if C is not None and (
            C.shape[1] != math.prod(shape) or (len(dims) == len(shape) and dims != shape)
        ):
            raise ValueError(
                f"An operator for shape {dims or C.shape[1:]} cannot act on an image of shape "
                f"{shape}; build every operator for the same shape."
            )
        if isinstance(C, PatchExtraction):
            check_fit(prior, C)
        elif isinstance(prior, PatchPrior):
            given = shape if C is None else tuple(getattr(C, "dimsd", ()))
            # A flat result, as of a matrix, is in the order that its author chose.
            if (C is None or len(given) > 1) and not _is_stack(given, prior.patch_shape):
                raise ValueError(
                    f"{type(prior).__name__} is a prior on patches of shape {prior.patch_shape}, but "
                    f"would get an array of shape {given}. Give it a PatchExtraction of the image, "
                    f"or shape a stack of m patches as (m, {', '.join(map(str, prior.patch_shape))})."
                )


def _is_stack(shape: tuple[int, ...], patch_shape: tuple[int, ...]) -> bool:
    axes, sides = ([n for n in lengths if n > 1] for lengths in (shape, patch_shape))
    if not sides or axes[-len(sides) :] == sides:
        return True
    # Flat patches, one a row; but 64 by 64 values are an image, not 64 patches of 8 by 8.
    return len(axes) <= 2 and axes[-1:] == [math.prod(sides)] and axes[:-1] != axes[-1:]
