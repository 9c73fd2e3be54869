"""Ways to solve the normal equations, and the choice among them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from solvers.conjugate_gradients import conjugate_gradients
from solvers.linear import Array, squared_norm, with_precision
from solvers.normal_equations import NormalEquations, gram
from solvers.quasi_newton import quasi_newton
from solvers.smooth import SmoothFunction


class QuadraticStep(Protocol):
    """The x-step of a solver: any callable that takes `NormalEquations` and the current x.

    Examples
    --------
    >>> def dense_step(system, x):
    ...     matrix = np.stack([system.apply(column) for column in np.eye(x.size)])
    ...     return np.linalg.solve(matrix, system.rhs)
    >>> solver = po.ADMM(step=dense_step)
    """

    def __call__(self, system: NormalEquations, x: Array) -> Array:
        """Return the solution of `system`, in new memory; `x` is a good first guess."""


@dataclass(frozen=True)
class DiagonalStep:
    """``x = rhs / d``, when the matrix is a diagonal d. Entries where d is zero keep their value.

    Examples
    --------
    >>> system = po.NormalEquations(po.LeastSquares([2.0], weight=4.0), [], 1.0, np.zeros(1))
    >>> po.DiagonalStep()(system, np.zeros(1))
    array([2.])
    """

    @staticmethod
    def _fits(system: NormalEquations) -> bool:
        return not system._parts[1]

    def __call__(self, system: NormalEquations, x: Array) -> Array:
        """Return the solution of `system`."""
        _require(self, system, "every operator to have gram_diagonal()")
        diagonal = system._parts[0]
        return np.divide(system.rhs, diagonal, out=x.copy(), where=diagonal != 0)


@dataclass(frozen=True)
class FourierStep:
    """``x = (w AᴴA + d I)⁻¹ rhs``, by A's own ``solve_shifted``: an FFT for a periodic blur.

    It needs w and d to be single numbers, and every other operator to have a constant diagonal Gram
    matrix.

    Examples
    --------
    >>> solver = po.HQS(step=po.FourierStep())
    """

    @staticmethod
    def _fits(system: NormalEquations) -> bool:
        diagonal, blocks = system._parts
        if len(blocks) != 1 or np.ndim(diagonal) or np.ndim(blocks[0][0]):
            return False
        return diagonal > 0 and blocks[0][0] > 0 and blocks[0][1].offers("solve_shifted")

    def __call__(self, system: NormalEquations, x: Array) -> Array:
        """Return the solution of `system`."""
        _require(
            self,
            system,
            "one operator with solve_shifted(), and constant diagonals otherwise, which patches "
            'have with boundary="periodic"',
        )
        diagonal, [(weight, linear)] = system._parts
        solution = linear.steps.solve_shifted(system.rhs / weight, diagonal / weight)
        return with_precision(solution, x).ravel()


@dataclass(frozen=True)
class WoodburyStep:
    """``x = v + Aᴴ (y - A v) / (q + d / w)``, when A Aᴴ is a diagonal q and the rest is d I.

    Here ``v = rho · pull / d``. This is the Woodbury identity, arranged to subtract nothing large.

    Examples
    --------
    >>> solver = po.ADMM(step=po.WoodburyStep())
    """

    @staticmethod
    def _fits(system: NormalEquations) -> bool:
        diagonal, blocks = system._parts
        data = system.f._linear
        alone = len(blocks) == 1 and blocks[0][1] is data and data.offers("cogram_diagonal")
        if not alone or np.ndim(diagonal) or diagonal <= 0:
            return False
        # The identity does not hold for the real part of a complex problem.
        kinds = system.f.data.dtype.kind + np.dtype(data.operator.dtype).kind
        return np.iscomplexobj(system.pull) or "c" not in kinds

    def __call__(self, system: NormalEquations, x: Array) -> Array:
        """Return the solution of `system`."""
        _require(self, system, "a data operator with cogram_diagonal(), and a constant diagonal")
        f, diagonal = system.f, system._parts[0]
        v = system.pull if system.rho == diagonal else system.rho / diagonal * system.pull
        gain = f.weight / (f.weight * f._linear.steps.cogram_diagonal() + diagonal)
        correction = f._linear.adjoint(with_precision(gain, x) * (f.data - f._linear.forward(v)))
        return np.add(correction, v, out=correction)


@dataclass(frozen=True, kw_only=True)
class ConjugateGradientStep:
    """Preconditioned conjugate gradients, started from the current x. It fits every problem.

    Parameters
    ----------
    tol : float
        Stop once the residual is this share of the first. Since x is a warm start, the error
        shrinks to nothing as the outer iteration converges.
    max_iter : int
        The most iterations in one step.

    Examples
    --------
    >>> f = po.LeastSquares([3.0, 1.0], np.array([[1.0, 1.0], [1.0, -1.0]]))
    >>> po.ConjugateGradientStep()(po.NormalEquations(f, [], 1.0, np.zeros(2)), np.zeros(2))
    array([2., 1.])
    """

    tol: float = 1e-3
    max_iter: int = 100

    def __call__(self, system: NormalEquations, x: Array) -> Array:
        """Return an approximate solution of `system`."""
        precondition = _preconditioner(system, x)
        return conjugate_gradients(
            system.apply, precondition, system.rhs, x, self.tol, self.max_iter
        )


def _preconditioner(system: NormalEquations, x: Array) -> Callable[[Array], Array]:
    diagonal, blocks = system._parts
    if len(blocks) == 1 and blocks[0][1].offers("precondition_shifted") and np.mean(diagonal) > 0:
        weight, shift = float(np.mean(blocks[0][0])), float(np.mean(diagonal))
        if weight > 0:
            return lambda r: with_precision(
                blocks[0][1].steps.precondition_shifted(r, shift / weight), r
            )
    scaling = _jacobi(system, x) if np.ndim(diagonal) else 1.0
    return lambda r: scaling * r


def _jacobi(system: NormalEquations, x: Array) -> Array:
    """Invert the diagonal, with each other block stood in for by its mean diagonal entry."""
    diagonal, blocks = system._parts
    signs = np.random.default_rng(0).choice([-1, 1], x.size).astype(x.dtype)
    total = diagonal + sum(float(np.vdot(signs, gram(*b, signs)).real) / x.size for b in blocks)
    return np.divide(1, total, out=np.zeros_like(total), where=total > 0)


def smooth_step(system: NormalEquations, x: Array, max_iter: int = 30) -> Array:
    """Minimise a smooth f plus the splitting's squares, by L-BFGS from x."""
    f, rho, start = system.f, system.rho, x.astype(np.result_type(x, np.float64))

    def coupling(v: Array) -> Array:
        return sum((gram(term.penalty, term._linear, v) for term in system.terms), 0 * v)

    # About the start, so that the value is no difference of large numbers.
    shift = coupling(start) - system.pull

    def value(v: Array) -> float:
        return f(v) + rho * float(np.vdot(v - start, coupling(v - start) / 2 + shift).real)

    def gradient(v: Array) -> Array:
        return f._gradient(v) + rho * (coupling(v) - system.pull)

    curvature = rho * (squared_norm(coupling(np.ones_like(start))) / x.size) ** 0.5
    return quasi_newton(value, gradient, start, 1 / (curvature or rho), 1e-2, max_iter, f._eps)


_CLOSED_FORMS = (DiagonalStep(), WoodburyStep(), FourierStep())


def automatic_step(
    system: NormalEquations, x: Array, otherwise: QuadraticStep | None = None
) -> Array:
    """Solve `system` in closed form if its structure allows, and else by conjugate gradients."""
    if isinstance(system.f, SmoothFunction):
        return smooth_step(system, x)
    fitting = (step for step in _CLOSED_FORMS if step._fits(system))
    return (next(fitting, None) or otherwise or ConjugateGradientStep())(system, x)


def _require(
    step: DiagonalStep | FourierStep | WoodburyStep, system: NormalEquations, need: str
) -> None:
    if not step._fits(system):
        raise ValueError(
            f"{type(step).__name__} needs {need}; leave step out to choose one that fits."
        )
