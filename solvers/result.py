"""What a solver reports."""

import enum
from dataclasses import dataclass, field

from .linear import Array


class SolverError(ArithmeticError):
    """The iteration diverged, so there is no result to return.

    Examples
    --------
    >>> lost = po.ImageDenoiserPrior(lambda x, sigma: np.nan * x, 2)
    >>> po.ADMM().solve(po.LeastSquares([1.0, 2.0]), [po.Term(lost)])
    Traceback (most recent call last):
    patchops.solvers.result.SolverError: The solver diverged at iteration 1...
    """


class Status(enum.StrEnum):
    """Why a run ended.

    ``CONVERGED``: the duality gap or the residuals became small enough. ``MAX_ITER``: they had not, at the
    last iteration. ``SCHEDULE_ENDED``: every given penalty was used. ``SETTLED``: a default schedule came
    to rest on a non-convex problem. ``STOPPED``: the callback ended the run.

    Examples
    --------
    >>> po.Status.MAX_ITER == "max_iter"
    True
    """

    CONVERGED = "converged"
    MAX_ITER = "max_iter"
    SCHEDULE_ENDED = "schedule_ended"
    STOPPED = "stopped"
    SETTLED = "settled"

    @property
    def advice(self) -> str:
        """What the status means, and what to try next."""
        return {
            Status.CONVERGED: "The duality gap, or the residuals, fell below the solver's limit.",
            Status.MAX_ITER: "The residuals are still above tol. If every term is convex and they "
            "are still falling, a larger max_iter comes nearer the optimum. With a non-convex term "
            "or a denoiser, more steps can make the result worse: give rho a rising schedule.",
            Status.SCHEDULE_ENDED: "Every penalty in rho was used, which is how a schedule ends. "
            "With a non-convex term or a denoiser, a longer one can make the result worse; if the "
            "estimate was still moving, let rho rise further in the same number of steps. If every "
            "term is convex, leave rho out to reach the optimum.",
            Status.SETTLED: "A term is not declared convex, so the penalty rose on a schedule until "
            "the estimate came to rest. The result depends on that schedule, and need not be the "
            "criterion's minimum. If the prior is convex, set its attribute convex to True.",
            Status.STOPPED: "The callback stopped the run. Pass the result as x0 to go on.",
        }[self]


@dataclass
class History:
    """One entry an iteration.

    Attributes
    ----------
    objective : list of float, or None
        ``f(x) + Σ g_i(C_i x)``; None if a term has no value or the solver did not track it.
    primal_residual : list of float
        ``|C x - z|``, relative to the size of ``C x``.
    dual_residual : list of float
        How far the last step moved, relative to the size of the multipliers.
    rho : list of float
        The penalty.
    seconds : list of float
        Time since the start, without the time spent on the objective and the callback.
    gap : list of float
        The relative duality gap, at the iterations where it was measured, and else NaN.

    Examples
    --------
    >>> len(po.History())
    0
    """

    objective: list[float] | None = None
    primal_residual: list[float] = field(default_factory=list)
    dual_residual: list[float] = field(default_factory=list)
    rho: list[float] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)
    gap: list[float] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.rho)


@dataclass(frozen=True)
class Iterate:
    """What a callback sees after each iteration.

    Attributes
    ----------
    x : ndarray, shape (n,)
        The current estimate, read-only.
    iteration : int
        How many iterations are done.
    history : History
        The run so far.
    image : ndarray or None
        In a formulation, the current image, in the caller's shape and units.

    Examples
    --------
    >>> solver = po.ADMM(callback=lambda state: state.iteration == 3)
    """

    x: Array
    iteration: int
    history: History
    image: Array | None = None


@dataclass(frozen=True)
class Result:
    """The end of a run. As the `x0` of another, it goes on from its multipliers.

    Attributes
    ----------
    x : ndarray, shape (n,)
        The last estimate.
    status : Status
        Why the run ended; ``status.advice`` says what to try next.
    history : History
        Objective, residuals, penalty and time at each iteration.
    gap : float or None
        If every term is convex and has a value: the duality gap, over the objective.
    method : str
        The solver, and the x-step that it took.
    multipliers : list of ndarray
        The Lagrange multipliers, if the solver has any.

    Examples
    --------
    >>> import pyproximal
    >>> po.ADMM().solve(po.LeastSquares([3.0]), [po.Term(pyproximal.L1())]).status
    <Status.CONVERGED: 'converged'>
    """

    x: Array
    status: Status
    history: History
    gap: float | None = None
    method: str = ""
    multipliers: list[Array] = field(default_factory=list, repr=False)
