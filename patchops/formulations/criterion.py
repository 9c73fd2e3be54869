"""What the two MAP criteria share: their arguments, checked and brought to the data's units."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from patchops._runtime.checks import Array
from patchops._runtime.quiet import ignoring
from patchops.formulations.arguments import (
    adapted,
    check_separable,
    image_shape,
    is_smooth,
    problem_of,
)
from patchops.formulations.distributions import NoiseKind
from patchops.formulations.estimate import Estimate
from patchops.formulations.initialisation import initialised
from patchops.formulations.plan import check_solver, default_solver, rough_image
from patchops.formulations.problem import LEAST_NOISE, Problem
from patchops.formulations.risk import inverse_risk
from patchops.formulations.scale import Scale
from patchops.formulations.tensors import Tensors
from patchops.formulations.weight import checked_weight, is_sought, settled
from patchops.operators.extraction import PatchExtraction
from patchops.operators.synthesis import PatchSynthesis
from patchops.priors.base import ByParts, PatchPrior, check_fit, for_range
from patchops.priors.foreign import on_patches
from patchops.solvers import Linear, Term, declares, detached, plain, unrecorded

# While a weight is sought, a convex solve may stop at this duality gap.
_SEARCH_GAP = 3e-4


@dataclass(frozen=True)
class Criterion:
    """A problem, and its `penalties` on the image: first the prior's, at a weight of 1."""

    problem: Problem
    penalties: list[Term]
    solver: Any

    @classmethod
    def of(
        cls,
        problem: Problem,
        first: Term,
        terms: Sequence[Term],
        solver: Any,
        data_range: float | None,
        synthesis: bool = False,
    ) -> Self:
        """Check the arguments of these names. A solver of None is left only for the rising schedule."""
        check_solver(solver)
        penalties = checked_terms([first, *listed(terms)], problem)
        scale = functools.cache(
            lambda: scale_of(rough_image(problem).reshape(problem.shape), data_range)
        )
        for k, term in enumerate(penalties):
            if isinstance(prior := term.function, PatchPrior):
                prior = for_data(prior, scale, np.iscomplexobj(problem.start))
                penalties[k] = term if prior is term.function else remade(term, prior)
        return cls(problem, penalties, solver or default_solver(problem, penalties, synthesis))

    def solved(self, solve: Callable[[Self, Any], Estimate], weight: Any, x0: Any) -> Estimate:
        """Return ``solve(criterion, x0)``, at the weight that is given or found."""
        if is_sought(weight := checked_weight(weight)):
            convex = all(declares(term.function, "convex") for term in self.penalties)
            by_gap = convex and getattr(self.solver, "tol", 0) is None and not self.solver.max_iter
            quick = self.solver
            if by_gap and self.problem.is_linear and not math.isnan(self._value_of_zero()):
                quick = replace(quick, gap=_SEARCH_GAP, track_objective=False, callback=None)
            latest: dict[bytes, Estimate] = {}

            def image(other: Problem, weight: float) -> Array:
                # Each version of the data goes on from its own last solve, which a convex one forgets.
                key = other.likelihood.values.tobytes() + np.ravel(other.likelihood.known).tobytes()
                found = solve(
                    replace(self._at(weight), problem=other, solver=quick), latest.get(key, x0)
                )
                latest.update({key: found} if by_gap else {})
                return other.image(detached(found.image))

            trials = self.problem.unchanging()
            weight = settled(
                weight, lambda: inverse_risk(trials.with_gain(), unrecorded(image)), by_gap
            )
            own = self.problem.likelihood
            x0 = latest.get(own.values.tobytes() + np.ravel(own.known).tobytes(), x0)
        found, tensors = solve(self._at(weight), x0), self.problem.tensors
        if tensors is None or (self.problem.is_linear and self.problem.likelihood.is_quadratic):
            return found
        why = "y and sigma have one only under a linear operator and Gaussian noise"
        return replace(found, image=tensors.refusing(found.image, why))

    def _at(self, weight: float) -> Self:
        first, *others = self.penalties
        return replace(
            self, penalties=[Term(first.function, first.operator, weight=weight), *others]
        )

    def _value_of_zero(self) -> float:
        data, zero = (
            self.problem.likelihood,
            self.problem.placed(np.zeros_like(self.problem.start).ravel()),
        )
        return sum(term(zero) for term in self.penalties) if data.convex else math.nan


def scale_of(image: Array, data_range: float | None) -> Scale:
    """Return the mid-grey and the range of a rough image."""
    values = np.concatenate([image.real, image.imag]) if np.iscomplexobj(image) else image
    return Scale.of(values[..., None], 0.0, data_range)


def for_data(prior: PatchPrior, scale: Callable[[], Scale], is_complex: bool) -> PatchPrior:
    """Return the prior of an image in the caller's units; and of both its parts, if it `is_complex`."""
    prior = for_range(prior, lambda: (scale().centre, scale().span, scale().stated))
    return ByParts(prior) if is_complex and not prior.takes_complex else prior


def remade(term: Term, function: Any, operator: Any = ...) -> Term:
    """Return a term of the same weight and penalty."""
    operator = term.operator if operator is ... else operator
    return Term(function, operator, weight=term.weight, penalty=term.penalty)


def problem_as_stated(
    y: Any,
    sigma: Any,
    operator: Any,
    P: Any,
    prior: Any,
    x0: Any,
    complex_image: bool,
    noise: NoiseKind,
    weight: Any,
) -> Problem:
    """Return a formulation's problem, in the caller's units. Unless it is linear, it has its start."""
    x0 = x0.image if isinstance(x0, Estimate) else x0
    problem = _in_numpy(y, plain(sigma), operator, P, prior, detached(x0), complex_image, noise)
    return replace(problem, tensors=Tensors.of(y, sigma, weight, x0))


def _in_numpy(
    y: Any, sigma: Any, operator: Any, P: Any, prior: Any, x0: Any, complex_image: bool, noise: Any
) -> Problem:
    y, operator = adapted(y, operator, getattr(P, "dims", None) or getattr(prior, "shape", None))
    if is_smooth(y, operator):
        shape = getattr(P, "dims", None) or getattr(prior, "shape", None)
        if x0 is not None and shape and math.prod(shape) != np.size(x0) == P.shape[0]:
            x0 = (PatchSynthesis(P) if isinstance(P, PatchExtraction) else P.H) @ np.ravel(x0)
        shape = image_shape(y, operator, shape, x0)
        return initialised(problem_of(y, operator, sigma, noise, shape, complex_image), None, x0)
    check_separable(sigma, "In a criterion")
    shape = shape_of_parts(y, operator, P, prior)
    with ignoring():  # The solver gives any warning.
        operator = Linear(operator).check_adjoint(
            np.zeros(shape, complex if complex_image else float).ravel()
        )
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


def listed(terms: Sequence[Term]) -> list[Term]:
    """Refuse anything but a sequence of terms."""
    if isinstance(terms, Term) or not all(isinstance(term, Term) for term in terms):
        raise TypeError("terms must be a list of Term(prior, operator, weight=...).")
    return list(terms)


def checked_terms(terms: Sequence[Term], problem: Problem) -> list[Term]:
    """Return the terms, made ready for the problem's image."""
    ready, shape = [], problem.shape
    for term in terms:
        function = on_patches(term.function, term.operator)
        ready.append(
            (term if function is term.function else remade(term, function))._for_shape(
                shape, problem.placed(np.empty(0))
            )
        )
    _check_penalties(ready, shape)
    return ready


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
