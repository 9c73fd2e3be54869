"""What the two MAP criteria share: the checks of their arguments, and their result."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from patchops._runtime.checks import Array
from patchops.formulations.arguments import (
    adapted,
    check_separable,
    image_shape,
    is_smooth,
    problem_of,
)
from patchops.formulations.distributions import NoiseKind
from patchops.formulations.initialisation import initialised
from patchops.formulations.problem import LEAST_NOISE, Problem
from patchops.formulations.risk import inverse_risk
from patchops.formulations.weight import CURVE, checked_weight, is_sought, least_risk
from patchops.operators.extraction import PatchExtraction
from patchops.operators.synthesis import PatchSynthesis
from patchops.priors.base import PatchPrior, check_fit
from patchops.priors.foreign import on_patches
from solvers import History, Status, Term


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
    weight : float
        The prior's weight, as it was given or as "auto" chose it.

    Examples
    --------
    >>> po.analysis_map(np.ones(5), 1.0, po.TransformPrior(2), po.PatchExtraction(5, 2)).patches.shape
    (4, 2)
    """

    image: Array
    status: Status
    history: History
    _patches: Callable[[], Array] = field(repr=False)
    weight: float = field(default=1.0, kw_only=True)

    @functools.cached_property
    def patches(self) -> Array:
        """P x̂ for analysis, and ẑ for synthesis; of shape (n_patches, patch_size) for patches."""
        return self._patches()


def criterion_of(
    y: Any,
    sigma: Any,
    operator: Any,
    P: Any,
    prior: Any,
    x0: Any,
    complex_image: bool,
    noise: NoiseKind,
) -> Problem:
    """Return a formulation's problem, in the caller's units. Unless it is linear, it has its start."""
    y, operator = adapted(y, operator, getattr(P, "dims", None) or getattr(prior, "shape", None))
    if is_smooth(y, operator):
        shape = getattr(P, "dims", None) or getattr(prior, "shape", None)
        if x0 is not None and shape and math.prod(shape) != np.size(x0) == P.shape[0]:
            x0 = (PatchSynthesis(P) if isinstance(P, PatchExtraction) else P.H) @ np.ravel(x0)
        shape = image_shape(y, operator, shape, x0)
        return initialised(problem_of(y, operator, sigma, noise, shape, complex_image), None, x0)
    check_separable(sigma, "In a criterion")
    shape = shape_of_parts(y, operator, P, prior)
    problem = problem_of(y, operator, sigma, noise, shape, complex_image)
    data, kind = problem.likelihood, np.dtype(getattr(operator, "dtype", None)).kind
    if noise == "poisson":
        if complex_image or kind == "c":
            raise ValueError('noise="poisson" needs real counts, a real operator and a real image.')
        return replace(problem, limits=(0.0, math.inf)).with_data(least=math.sqrt(LEAST_NOISE))
    if not np.all(data.mean_variance):
        raise ValueError("sigma must be above zero: one number, or a map of the data's shape.")
    if np.iscomplexobj(data.values) and operator is None and not complex_image:
        raise TypeError("y is complex; pass complex_image=True, or take its real part.")
    dtype = np.result_type(data.values, np.complex64 if complex_image else np.float32)
    return problem.with_data(values=data.values.astype(dtype, copy=False))


def at_weight(solve: Callable[[Problem, float], Estimate], problem: Problem, weight: Any) -> Any:
    """Solve at the weight that is given or found."""
    if is_sought(weight := checked_weight(weight)):

        def image(other: Problem, weight: float) -> Array:
            return other.image(solve(other, weight).image)

        choice = least_risk(inverse_risk(problem.with_gain(), image))
        if weight is CURVE:
            return choice
        weight = choice.weight
    return replace(solve(problem, weight), weight=weight)


def shape_of_parts(y: ArrayLike, operator: Any, P: Any, prior: Any) -> tuple[int, ...]:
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


def penalties_of(
    prior: Any, P: Any, weight: float, terms: Sequence[Term], shape: tuple[int, ...]
) -> list[Term]:
    """Return the prior's term and then the others, each checked for an image of this shape."""
    if isinstance(terms, Term) or not all(isinstance(term, Term) for term in terms):
        raise TypeError("terms must be a list of Term(prior, operator, weight=...).")
    penalties = []
    for term in Term(prior, P, weight=weight), *terms:
        if (function := on_patches(term.function, term.operator)) is not term.function:
            term = Term(function, term.operator, weight=term.weight, penalty=term.penalty)
        penalties.append(term._for_shape(shape))
    _check_penalties(penalties, shape)
    return penalties


def _check_penalties(terms: Sequence[Term], shape: tuple[int, ...]) -> None:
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
