"""What the two formulations share: the data term, the image's shape, and the result."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from patchops._runtime.checks import Array, finite, number
from solvers import History, LeastSquares, Status, Term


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


def data_term(y: ArrayLike, sigma: ArrayLike, operator: Any, complex_image: bool) -> LeastSquares:
    """Return ``|A x - y|² / 2σ²``, for one σ or one a measurement."""
    data = finite(y, "y", allow_complex=True)
    if data.dtype.kind == "c" and operator is None and not complex_image:
        raise TypeError("y is complex; pass complex_image=True, or take its real part.")
    if complex_image and data.dtype.kind != "c":
        data = data.astype(np.result_type(data, np.complex64))
    return LeastSquares(
        data, operator, weight=noise_levels(sigma, data.shape) ** -2, real=not complex_image
    )


def noise_levels(sigma: Any, shape: tuple[int, ...]) -> Any:
    """Return a positive σ as a float, or as a float64 array of the data's shape."""
    if np.ndim(sigma) == 0:
        return number(sigma, "sigma")
    levels = finite(sigma, "sigma").astype(np.float64)
    if levels.shape != shape or levels.min() <= 0:
        raise ValueError(
            f"sigma must be above zero: one number, or a map of the data's shape {shape}."
        )
    return levels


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
