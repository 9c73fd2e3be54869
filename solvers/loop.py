"""The loop that all solvers share: start, schedule, stopping, history and progress."""

import abc
import copy
import itertools
import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from tqdm import tqdm

from .certificate import Certifier
from .functions import declares
from .implicit import at_solution
from .linear import Array, as_vector, typical_eigenvalue
from .normal_equations import NormalEquations, coupling, gram
from .result import History, Iterate, Result, SolverError, Status
from .smooth import SmoothFunction
from .steps import ConjugateGradientStep, QuadraticStep, fitting_step, taken
from .tensors import (
    AnyArray,
    cast,
    constant,
    copied,
    eps_of,
    first_tensor,
    is_complex,
    is_recording,
    is_tensor,
    is_tracked,
    namespace,
    plain,
    size_of,
    unrecorded,
    without_gradient,
)
from .terms import LeastSquares, Term

Unsplit: TypeAlias = LeastSquares | SmoothFunction

_DEFAULT_GAP, _DEFAULT_MAX_ITER, _MAX_ITER_TO_A_GAP = 1e-4, 500, 5000
# A run has diverged once its iterate is this many times larger than after its first step.
_BLOW_UP = 1e10
# A run that stops early is near enough to have its solution's gradient, below this residual.
_NEARLY = 1e-3


class Progress(NamedTuple):
    """What one step tells the loop.

    `tangents` returns the terms' lower bound at x, or None if that is their value, and the r of
    `certificate`. `objective` is given if the step found it on the way.
    """

    x: Array
    rho: float
    primal: float
    dual: float
    converged: bool
    tangents: Callable[[], tuple[float | None, Array]] | None = None
    multipliers: Callable[[], list[Array]] = list
    objective: float | None = None
    step: str = ""


class Run(NamedTuple):
    """One solve. It stops at the residual `tol`, and starts from any `earlier` result's multipliers."""

    f: Any
    terms: list[Term]
    x: Array
    tol: float
    convex: bool
    earlier: Result | None

    def multipliers(self, like: Sequence[Array]) -> list[Array] | None:
        """Return the earlier multipliers, if they have these sizes."""
        given = self.earlier.multipliers if self.earlier else []
        if [(size_of(a), is_complex(a)) for a in given] != [
            (size_of(a), is_complex(a)) for a in like
        ]:
            return None
        return [cast(a, b).reshape(b.shape) for a, b in zip(given, like, strict=True)]


@dataclass(frozen=True, kw_only=True)
class Solver(abc.ABC):
    """The loop; a subclass supplies the steps."""

    tol: float | None = None
    gap: float | None = None
    max_iter: int | None = None
    callback: Callable[[Iterate], object] | None = None
    track_objective: bool = True
    progress: bool = False

    _default_tol: ClassVar[float] = 1e-4
    _unrolls: ClassVar[bool] = True

    def __post_init__(self) -> None:
        for name, limit in ("tol", self.tol), ("gap", self.gap):
            if limit is not None and not limit >= 0:
                raise ValueError(f"{name} must be zero or more, not {limit}.")
        if self.max_iter is not None and (self.max_iter < 0 or self.max_iter % 1):
            raise ValueError(f"max_iter must be a whole number, zero or more, not {self.max_iter}.")

    def solve(
        self, f: Unsplit | None, terms: Sequence[Term], *, x0: ArrayLike | Result | None = None
    ) -> Result:
        """Minimise ``f(x) + Σ terms``.

        Parameters
        ----------
        f : LeastSquares, SmoothFunction or None
            The term that is not split off. Unless it is quadratic, `x0` is needed.
        terms : sequence of Term
            The other terms.
        x0 : array_like or Result, optional
            Where to start. The default is the data if f has no operator, and else zero.

        Returns
        -------
        Result

        Raises
        ------
        SolverError
            If the iterates grow without bound or become NaN.
        """
        earlier = x0 if isinstance(x0, Result) else None
        f, terms, x = _prepare(f, terms, x0.x if isinstance(x0, Result) else x0)
        convex = isinstance(f, LeastSquares) and all(declares(t.function, "convex") for t in terms)
        certified = self._certifies(convex, terms, x)
        gap = _DEFAULT_GAP if certified and self.gap is None and self.tol is None else self.gap
        # An objective that ends near zero has no relative gap, so tiny residuals end a run too.
        tol = self._default_tol if gap is None else max(gap / 1000, eps_of(x))
        run = Run(f, terms, x, tol if self.tol is None else self.tol, convex, earlier)
        if not is_recording(x) or (self._unrolls and (self._scheduled or self.tol == 0)):
            return self._iterated(run, gap, certified)
        result = unrecorded(self._iterated)(run, gap, certified)
        return replace(result, x=self._with_gradient(run, result))

    def _iterated(self, run: Run, gap: float | None, certified: bool) -> Result:
        x = run.x
        steps, certifier = self._steps(run), Certifier(run.f, x, gap or 0.0)
        history, state = History([] if self.track_objective else None), None
        limit, status = self._budget(_DEFAULT_MAX_ITER if gap is None else _MAX_ITER_TO_A_GAP)
        elapsed, ceiling = 0.0, math.inf
        iterations = range(1, limit + 1)
        for iteration in tqdm(iterations, leave=False) if self.progress else iterations:
            began, values, found = time.perf_counter(), None, math.nan
            with np.errstate(over="ignore", invalid="ignore"):
                state = next(steps)
            x, ceiling = state.x, _check_bounded(state.x, ceiling, iteration)
            due = gap is not None and iteration >= certifier.due
            if certified and (due or state.converged or iteration == limit):
                values = _values(run, state)
                found = unrecorded(_gap)(run, certifier, state, values, iteration)
            elapsed += time.perf_counter() - began
            _record(history, state, elapsed, found)
            if history.objective is not None:
                history.objective.append(sum(values or _values(run, state)))
                history.objective = None if math.isnan(history.objective[-1]) else history.objective
            if self.callback is not None and self.callback(_snapshot(x, iteration, history)):
                status = Status.STOPPED
                break
            # A constraint has no value, so only the residual shows that it is met.
            if state.converged or (gap is not None and found <= gap and state.primal**2 <= gap):
                status = Status.CONVERGED
                break
        if state is None:
            return Result(x, status, history)
        last = None if math.isnan(history.gap[-1]) else history.gap[-1]
        method = f"{self._name(run)}{state.step and ', '}{state.step}"
        return Result(x, status, history, last, method, state.multipliers())

    def _with_gradient(self, run: Run, result: Result) -> AnyArray:
        """Return the result's x, with the gradient of the solution."""
        x, history = constant(result.x), result.history
        if not history:
            return run.x
        if not isinstance(run.f, LeastSquares):
            inputs = [run.x, *(term._prox(term._linear.forward(x), 1.0) for term in run.terms)]
            return without_gradient(x, inputs, "the data term is not a square")
        x = self._at_solution(
            run, replace(result, x=x), min(self.tol or _DEFAULT_GAP, 10 * _NEARLY)
        )
        left = max(history.primal_residual[-1], history.dual_residual[-1])
        if result.status == Status.CONVERGED or left <= max(10 * run.tol, _NEARLY):
            return x
        why = f"the solve stopped at a residual of {left:.1g}; raise max_iter, or unroll it with tol=0"
        return without_gradient(x, [x], why)

    def _at_solution(self, run: Run, result: Result, tol: float) -> AnyArray:
        splits = self._unrolls and result.multipliers
        # A solver that splits meets a prox, which need not be that of the term's gradient.
        smooth = [
            declares(t.function, "smooth") or (not splits and getattr(t.function, "hasgrad", False))
            for t in run.terms
        ]
        rough = [not each for each in smooth]
        return at_solution(
            run.f,
            list(itertools.compress(run.terms, smooth)),
            list(itertools.compress(run.terms, rough)),
            result.x,
            list(itertools.compress(splits or [], rough)),
            result.history.rho[-1] if splits else matched_penalty(run) if any(rough) else 1.0,
            tol,
        )

    @property
    def _scheduled(self) -> bool:
        return False

    @abc.abstractmethod
    def _steps(self, run: Run) -> Iterator[Progress]:
        """Iterate for as long as the loop asks."""

    def _name(self, run: Run) -> str:
        return type(self).__name__

    def _certifies(self, convex: bool, terms: Sequence[Term], x: Array) -> bool:
        """Tell whether the run has a duality gap."""
        valued = convex and not any(math.isnan(term(x)) for term in terms)
        if self.gap is not None and not valued:
            raise ValueError(
                "A duality gap needs a LeastSquares, and terms that have a value and whose attribute "
                "convex is True; pass tol in place of gap."
            )
        return valued

    def _budget(self, default: int) -> tuple[int, Status]:
        return default if self.max_iter is None else int(self.max_iter), Status.MAX_ITER


@dataclass(frozen=True, kw_only=True)
class SplittingSolver(Solver):
    """A solver that splits its terms off, with a penalty and a quadratic step."""

    rho: float | Sequence[float] | Array | Callable[[int], float] | None = None
    step: QuadraticStep | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.rho is not None and not callable(self.rho):
            _check_penalties(self.rho)

    @property
    def _scheduled(self) -> bool:
        return callable(self.rho) or isinstance(self.rho, Sequence) or np.ndim(self.rho) > 0  # type: ignore[arg-type]

    def _certifies(self, convex: bool, terms: Sequence[Term], x: Array) -> bool:
        asked = self.gap is not None or not self._scheduled
        return asked and super()._certifies(convex, terms, x)

    def _budget(self, default: int) -> tuple[int, Status]:
        if self.max_iter is None and self._scheduled and not callable(self.rho):
            return len(self.rho), Status.SCHEDULE_ENDED  # type: ignore[arg-type]
        return super()._budget(default)

    def _scheduled_rho(self, index: int) -> Any:
        rho: Any = self.rho
        if self._scheduled:
            rho = rho(index) if callable(rho) else rho[min(index, len(rho) - 1)]
        value = float(_check_penalties(rho)[0])
        return rho.reshape(()) if is_tracked(rho) else value

    def _first_rho(self, run: Run) -> float:
        return matched_penalty(run) if self.rho is None else self._scheduled_rho(0)

    def _minimise(
        self,
        run: Run,
        rho: float,
        rhs: Array,
        x: Array,
        otherwise: ConjugateGradientStep | None = None,
    ) -> tuple[Array, str]:
        """Return the x-step's result, and its name."""
        system = NormalEquations(run.f, run.terms, rho, rhs)
        step = self.step or fitting_step(system, otherwise)
        return taken(step, system, x), getattr(step, "__name__", type(step).__name__)


def matched_penalty(run: Run) -> float:
    """Return the penalty that gives the splitting the curvature of f."""
    f, x = getattr(run.f, "_host", run.f), run.x
    if isinstance(f, SmoothFunction):
        data = f._curvature(x)
    else:
        data = typical_eigenvalue(lambda v: gram(f.weight, f._linear, v), x)
    splitting = typical_eigenvalue(lambda v: coupling(run.terms, v), x)
    return data / splitting if data and splitting else 1.0


def _values(run: Run, state: Progress) -> list[float]:
    """Return f and each term at the iterate; or only their sum, if the step knows that."""
    if state.objective is not None:
        return [state.objective]
    return [run.f(state.x), *(term(state.x) for term in run.terms)]


def _gap(
    run: Run, certifier: Certifier, state: Progress, values: list[float], iteration: int
) -> float:
    assert state.tangents is not None
    lower, residual = state.tangents()
    # A likelihood's constant says nothing of how well the data is met.
    floor = sum(term.weight * getattr(term.function, "minimum", 0.0) for term in run.terms)
    excess = 0.0 if lower is None else sum(values[1:]) - lower
    return certifier.measure(iteration, state.x, excess, residual, abs(sum(values) - floor))


def _record(history: History, state: Progress, elapsed: float, gap: float) -> None:
    history.primal_residual.append(state.primal)
    history.dual_residual.append(state.dual)
    history.rho.append(plain(state.rho))
    history.seconds.append(elapsed)
    history.gap.append(gap)


def _check_penalties(rho: Any) -> Array:
    penalties = np.ravel([*map(plain, rho)] if isinstance(rho, Sequence) else plain(rho)).astype(
        float
    )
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
        blank, terms, x = _prepare(
            LeastSquares(0 * constant(as_vector(x0, "x0")), weight=0.0), terms, x0
        )
        if f is not None:
            f._check_gradient(x)
        return f or blank, terms, x
    if not isinstance(f, LeastSquares):
        raise TypeError(
            "f must be a LeastSquares, a SmoothFunction or None; pass any other function as a Term."
        )

    tensor = first_tensor(f.data, x0, *(term.weight for term in terms))
    f = _own_copy(f._like(f.data if tensor is None else tensor))
    if f._linear.is_identity:
        x = copied(f.data.real if f.real else f.data)
    else:
        try:
            x = namespace(f.data).zeros_like(f._back_projection)
        except NotImplementedError:
            raise TypeError("The operator has no adjoint; give it an rmatvec.") from None
    if x0 is not None:
        start = as_vector(x0, "x0")
        if len(start) != len(x):
            raise ValueError(f"x0 has {len(start)} entries, but the unknown has {len(x)}.")
        x = namespace(x).zeros_like(x) + cast(start.real if f.real else start, x)
    given = () if x0 is None else tuple(np.shape(x0))
    shape = given if len(given) > 1 else tuple(f._unknowns_shape or x.shape)
    terms = [_own_copy(term._for_shape(shape, x)) for term in terms]
    for linear in (f._linear, *(term._linear for term in terms)):
        if not linear.is_identity and linear.operator.shape[1] != len(x):
            raise ValueError(
                f"An operator of shape {linear.operator.shape} cannot act on an unknown of "
                f"{len(x)} entries; build every operator for the same shape."
            )
        linear.check_adjoint(x)
    vars(f).pop("_back_projection", None)  # Its adjoint may have been rescaled.
    return f, terms, x


def _own_copy(term: Any) -> Any:
    """A run adapts its terms' penalties, and its operators remember its iterates."""
    term = copy.copy(term)
    term._linear = copy.copy(term._linear)
    return term


def _check_bounded(x: Array, ceiling: float, iteration: int) -> float:
    """Return the size that later iterates must stay under."""
    size = max(float(constant(x).real.max()), -float(constant(x).real.min()))
    if not size < ceiling:
        raise SolverError(
            f"The solver diverged at iteration {iteration}. Check that each prox returns finite "
            "values and does not amplify its input, then try a larger rho."
        )
    return min(ceiling, _BLOW_UP * size) if size and ceiling == math.inf else ceiling


def _snapshot(x: Array, iteration: int, history: History) -> Iterate:
    if is_tensor(x):
        return Iterate(copied(x), iteration, history)
    view = x.view()
    view.flags.writeable = False
    return Iterate(view, iteration, history)
