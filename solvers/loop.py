"""The loop that all solvers share: start, schedule, stopping, history and progress."""

import abc
import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from tqdm import tqdm

from solvers.linear import Array, as_vector, squared_norm, with_precision
from solvers.normal_equations import NormalEquations, gram
from solvers.result import History, Iterate, Result, SolverError, Status
from solvers.smooth import SmoothFunction
from solvers.steps import QuadraticStep, automatic_step
from solvers.terms import LeastSquares, Term

Unsplit: TypeAlias = LeastSquares | SmoothFunction

_DEFAULT_MAX_ITER = 500
# A run has diverged once its iterate is this many times larger than after its first step.
_BLOW_UP = 1e10


class Progress(NamedTuple):
    """What one step tells the loop."""

    x: Array
    rho: float
    primal: float
    dual: float
    converged: bool


class Solver(abc.ABC):
    """The loop; a subclass is a dataclass with these options, and supplies the steps."""

    tol: float
    max_iter: int | None
    callback: Callable[[Iterate], object] | None
    track_objective: bool
    progress: bool

    def __post_init__(self) -> None:
        if not self.tol >= 0:
            raise ValueError(f"tol must be zero or more, not {self.tol}.")
        if self.max_iter is not None and (self.max_iter < 0 or self.max_iter % 1):
            raise ValueError(f"max_iter must be a whole number, zero or more, not {self.max_iter}.")

    def solve(
        self, f: Unsplit | None, terms: Sequence[Term], *, x0: ArrayLike | None = None
    ) -> Result:
        """Minimise ``f(x) + Σ terms``.

        Parameters
        ----------
        f : LeastSquares, SmoothFunction or None
            The term that is not split off. Unless it is quadratic, `x0` is needed.
        terms : sequence of Term
            The other terms.
        x0 : array_like, optional
            Where to start. The default is the data if f has no operator, and else zero.

        Returns
        -------
        Result

        Raises
        ------
        SolverError
            If the iterates grow without bound or become NaN.
        """
        f, terms, x = _prepare(f, terms, x0)
        steps = self._steps(f, terms, x)
        history = History([] if self.track_objective else None)
        limit, status = self._budget()
        elapsed, ceiling = 0.0, math.inf
        for iteration in (
            tqdm(range(1, limit + 1), leave=False) if self.progress else range(1, limit + 1)
        ):
            began = time.perf_counter()
            with np.errstate(over="ignore", invalid="ignore"):
                x, rho, primal, dual, converged = next(steps)
            elapsed += time.perf_counter() - began
            ceiling = _check_bounded(x, ceiling, iteration)
            history.primal_residual.append(primal)
            history.dual_residual.append(dual)
            history.rho.append(rho)
            history.seconds.append(elapsed)
            if history.objective is not None:
                history.objective.append(f(x) + sum(term(x) for term in terms))
                if math.isnan(history.objective[-1]):
                    history.objective = None
            if self.callback is not None and self.callback(_snapshot(x, iteration, history)):
                return Result(x, Status.STOPPED, history)
            if converged:
                return Result(x, Status.CONVERGED, history)
        return Result(x, status, history)

    @abc.abstractmethod
    def _steps(self, f: Unsplit, terms: Sequence[Term], x: Array) -> Iterator[Progress]:
        """Iterate for as long as the loop asks."""

    def _budget(self) -> tuple[int, Status]:
        return _DEFAULT_MAX_ITER if self.max_iter is None else int(self.max_iter), Status.MAX_ITER


@dataclass(frozen=True, kw_only=True)
class SplittingSolver(Solver):
    """A solver that splits its terms off, with a penalty and a quadratic step."""

    rho: float | Sequence[float] | Array | Callable[[int], float] | None = None
    tol: float = 1e-4
    max_iter: int | None = None
    step: QuadraticStep | None = None
    callback: Callable[[Iterate], object] | None = None
    track_objective: bool = True
    progress: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.rho is not None and not callable(self.rho):
            _check_penalties(self.rho)

    @property
    def _scheduled(self) -> bool:
        return callable(self.rho) or np.ndim(self.rho) > 0  # type: ignore[arg-type]

    def _budget(self) -> tuple[int, Status]:
        if self.max_iter is None and self._scheduled and not callable(self.rho):
            return np.size(self.rho), Status.SCHEDULE_ENDED  # type: ignore[arg-type]
        return super()._budget()

    def _scheduled_rho(self, index: int) -> float:
        if callable(self.rho):
            return float(_check_penalties(self.rho(index))[0])
        penalties = np.ravel(self.rho)  # type: ignore[arg-type]
        return float(penalties[min(index, len(penalties) - 1)])

    def _first_rho(self, f: Unsplit, terms: Sequence[Term], x: Array) -> float:
        """Return the given penalty, or the one that gives the splitting the curvature of f."""
        if self.rho is not None:
            return self._scheduled_rho(0)
        if isinstance(f, SmoothFunction):
            data = f._curvature(x)
        else:
            data = typical_eigenvalue(lambda v: gram(f.weight, f._linear, v), x)
        splitting = typical_eigenvalue(lambda v: self._coupling(terms, v), x)
        return data / splitting if data and splitting else 1.0

    def _minimise(
        self, f: Unsplit, terms: Sequence[Term], rho: float, rhs: Array, x: Array
    ) -> Array:
        step = self.step or automatic_step
        return with_precision(step(NormalEquations(f, terms, rho, rhs), x), x)

    @staticmethod
    def _coupling(terms: Sequence[Term], x: Array) -> Array:
        """Return ``Σ c_i C_iᴴ C_i x``."""
        return add_up([gram(term.penalty, term._linear, x) for term in terms])


def add_up(vectors: list[Array]) -> Array:
    """Return the sum, without copying a lone vector."""
    return sum(vectors[1:], vectors[0])


def relative(squared: float, squared_scale: float) -> float:
    """Return the ratio of two norms from their squares, with 0/0 as 0."""
    return math.sqrt(squared / squared_scale) if squared_scale else math.inf if squared else 0.0


def typical_eigenvalue(apply: Callable[[Array], Array], like: Array) -> float:
    """Estimate a matrix's typical non-zero eigenvalue from its product with a random vector."""
    probe = np.random.default_rng(0).standard_normal(like.size, like.real.dtype).astype(like.dtype)
    image = apply(probe)
    peak = float(np.abs(image).max())
    return peak and peak * squared_norm(image / peak) / float(np.vdot(probe, image / peak).real)


def _check_penalties(rho: ArrayLike) -> Array:
    penalties = np.ravel(rho).astype(float)
    if not penalties.size or not (np.isfinite(penalties) & (penalties > 0)).all():
        raise ValueError(f"rho must be finite and above zero, not {rho!r}.")
    return penalties


def _prepare(
    f: Unsplit | None, terms: Sequence[Term], x0: ArrayLike | None
) -> tuple[Unsplit, list[Term], Array]:
    terms = list(terms) if isinstance(terms, Iterable) else []
    if not terms or not all(isinstance(term, Term) for term in terms):
        raise TypeError("terms must be a list of at least one Term(function, operator).")
    if f is None or isinstance(f, SmoothFunction):
        if x0 is None:
            raise ValueError("Without a quadratic term, pass x0 to give the unknown its size.")
        blank, terms, x = _prepare(LeastSquares(0 * as_vector(x0, "x0"), weight=0.0), terms, x0)
        if f is not None:
            f._check_gradient(x)
        return f or blank, terms, x
    if not isinstance(f, LeastSquares):
        raise TypeError(
            "f must be a LeastSquares, a SmoothFunction or None; pass any other function as a Term."
        )

    if f._linear.is_identity:
        x = (f.data.real if f.real else f.data).copy()
    else:
        try:
            x = np.zeros_like(f._back_projection())
        except NotImplementedError:
            raise TypeError("The operator has no adjoint; give it an rmatvec.") from None
    if x0 is not None:
        start = as_vector(x0, "x0")
        if start.size != x.size:
            raise ValueError(f"x0 has {start.size} entries, but the unknown has {x.size}.")
        x = np.zeros_like(x) + with_precision(start.real if f.real else start, x)
    given = () if x0 is None else np.shape(x0)
    shape = given if len(given) > 1 else f._unknowns_shape or x.shape
    terms = [term._for_shape(shape) for term in terms]
    for linear in (f._linear, *(term._linear for term in terms)):
        if not linear.is_identity and linear.operator.shape[1] != x.size:
            raise ValueError(
                f"An operator of shape {linear.operator.shape} cannot act on an unknown of "
                f"{x.size} entries; build every operator for the same shape."
            )
        linear.check_adjoint(x)
    return f, terms, x


def _check_bounded(x: Array, ceiling: float, iteration: int) -> float:
    """Return the size that later iterates must stay under."""
    size = max(float(np.max(x.real)), -float(np.min(x.real)))
    if not size < ceiling:
        raise SolverError(
            f"The solver diverged at iteration {iteration}. Check that each prox returns finite "
            "values and does not amplify its input, then try a larger rho."
        )
    return min(ceiling, _BLOW_UP * size) if size and ceiling == math.inf else ceiling


def _snapshot(x: Array, iteration: int, history: History) -> Iterate:
    view = x.view()
    view.flags.writeable = False
    return Iterate(view, iteration, history)
