"""Ways to solve the normal equations, and the choice among them."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from .linear import Array, Linear, add_up, dot, squared_norm
from .normal_equations import NormalEquations, coupling, gram
from .preconditioners import BASES, Spectrum, grid_of, inverse_of, spectrum
from .quasi_newton import quasi_newton
from .smooth import SmoothFunction
from .tensors import (
    AnyArray,
    cast,
    detached,
    eps_of,
    is_complex,
    is_recording,
    is_tensor,
    namespace,
    with_gradient,
    without_gradient,
)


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
        if bool((diagonal != 0).all() if np.ndim(diagonal) else diagonal):
            return system.rhs / diagonal
        empty = cast(diagonal == 0, x)
        return (system.rhs + empty * x) / (diagonal + empty)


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
        return cast(solution, x).ravel()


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
        real = not is_complex(system.f.data) and np.dtype(data.operator.dtype).kind != "c"
        return real or is_complex(system.pull)

    def __call__(self, system: NormalEquations, x: Array) -> Array:
        """Return the solution of `system`."""
        _require(self, system, "a data operator with cogram_diagonal(), and a constant diagonal")
        f, diagonal = system.f, system._parts[0]
        v = (
            system.pull
            if not is_tensor(x) and system.rho == diagonal
            else system.rho / diagonal * system.pull
        )
        gain = f.weight / (f.weight * cast(f._linear.steps.cogram_diagonal(), x) + diagonal)
        correction = f._linear.adjoint(gain * (f.data - f._linear.forward(v)))
        correction += v
        return correction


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
        (diagonal, blocks), real = system._parts, not is_complex(x)

        def product(v: Array, images: list[Array]) -> Array:
            pairs = zip(blocks, images, strict=True)
            return sum((L.adjoint(w * image, real) for (w, L), image in pairs), diagonal * v)

        # Each operator's image of x moves with x, so that neither the objective nor the next step
        # applies it again.
        images = [L.forward(x) for _, L in blocks]
        residual, precondition = system.rhs - product(x, images), _preconditioner(system, x)
        rounding = eps_of(x) ** 2 * squared_norm(system.rhs)
        enough, direction, previous = (
            max(self.tol**2 * squared_norm(residual), rounding),
            0 * x,
            1.0,
        )
        for left in reversed(range(self.max_iter)):
            if not squared_norm(residual) > enough:
                break
            size = dot(residual, gradient := precondition(residual))
            direction, previous = gradient + size / previous * direction, size
            moves = [L.forward(direction) for _, L in blocks]
            if left or not all(L.is_matched for _, L in blocks):
                curvature = dot(direction, applied := product(direction, moves))
            else:  # The last step needs no adjoint.
                curvature = dot(direction, diagonal * direction)
                curvature += sum(dot(m, w * m) for (w, _), m in zip(blocks, moves, strict=True))
            if not curvature > 0:
                break
            x = x + size / curvature * direction
            images = [a + size / curvature * m for a, m in zip(images, moves, strict=True)]
            if left:
                residual = residual - size / curvature * applied
        for (_, L), image in zip(blocks, images, strict=True):
            L.remember(x, image)
        return x


def _preconditioner(system: NormalEquations, x: Array) -> Callable[[Array], Array]:
    diagonal, blocks = system._parts
    shift, weights = float(np.mean(diagonal)), [float(np.mean(w)) for w, _ in blocks]
    if (
        len(blocks) == 1
        and blocks[0][1].offers("precondition_shifted")
        and min(shift, *weights) > 0
    ):
        own = blocks[0][1].steps.precondition_shifted
        return lambda r: cast(own(r, shift / weights[0]), r)
    like = x.reshape(grid_of([L for _, L in system._weighted_operators()], x.size))
    # With a nearly matched adjoint the matrix is not quite positive, and its inverse would blow up.
    if not (blocks and like.ndim > 1 and all(L.is_matched for _, L in blocks)):
        scaling = _jacobi(system, x) if np.ndim(diagonal) else 1.0
        return lambda r: scaling * r
    memo, key = blocks[0][1].memo, (shift, *weights, x.dtype, *(id(L.memo) for _, L in blocks))
    if (last := memo.get("inverse", [None]))[0] != key:
        spectra = {}
        for basis in BASES:
            parts = [
                np.multiply(w, _spectrum(L, like, basis))
                for w, (_, L) in zip(weights, blocks, strict=True)
            ]
            total = add_up(parts)
            spectra[basis] = Spectrum(total[0] + shift, total[1])
        last = memo["inverse"] = key, inverse_of(spectra, like)
    return last[1]


def _spectrum(linear: Linear, like: Array, basis: str) -> Spectrum:
    if (key := (basis, like.shape, like.dtype)) not in linear.memo:
        linear.memo[key] = spectrum(functools.partial(gram, 1.0, linear), like, basis)
    return linear.memo[key]


def _jacobi(system: NormalEquations, x: Array) -> Array:
    """Invert the diagonal, with each other block stood in for by its mean diagonal entry."""
    diagonal, blocks = system._parts
    signs = np.random.default_rng(0).choice([-1, 1], x.size).astype(x.dtype)
    total = diagonal + sum(float(np.vdot(signs, gram(*b, signs)).real) / x.size for b in blocks)
    return np.divide(1, total, out=namespace(total).zeros_like(total), where=total > 0)


def smooth_step(system: NormalEquations, x: Array, max_iter: int = 30) -> Array:
    """Minimise a smooth f plus the splitting's squares, by L-BFGS from x."""
    f, rho, start = system.f, system.rho, x.astype(np.result_type(x, np.float64))

    # About the start, so that the value is no difference of large numbers.
    shift = coupling(system.terms, start) - system.pull

    def value(v: Array) -> float:
        return f(v) + rho * float(
            np.vdot(v - start, coupling(system.terms, v - start) / 2 + shift).real
        )

    def gradient(v: Array) -> Array:
        return f._gradient(v) + rho * (coupling(system.terms, v) - system.pull)

    curvature = rho * (squared_norm(coupling(system.terms, np.ones_like(start))) / x.size) ** 0.5
    return quasi_newton(value, gradient, start, 1 / (curvature or rho), 1e-2, max_iter, f._eps)


_CLOSED_FORMS = (DiagonalStep(), WoodburyStep(), FourierStep())


def fitting_step(system: NormalEquations, otherwise: QuadraticStep | None = None) -> QuadraticStep:
    """Return a closed form if the system's structure allows one, and else conjugate gradients."""
    if isinstance(system.f, SmoothFunction):
        return smooth_step
    fitting = (step for step in _CLOSED_FORMS if step._fits(system))
    return next(fitting, None) or otherwise or ConjugateGradientStep()


def automatic_step(
    system: NormalEquations, x: Array, otherwise: QuadraticStep | None = None
) -> Array:
    """Solve `system` by its `fitting_step`."""
    return fitting_step(system, otherwise)(system, x)


def taken(step: QuadraticStep, system: NormalEquations, x: AnyArray) -> AnyArray:
    """Return the step's result, as an array like x.

    For tensors, any step but a division runs on the host, and has the exact solution's gradient.
    """
    if not is_tensor(x) or isinstance(step, DiagonalStep | WoodburyStep):
        return cast(step(system, x), x)
    new = cast(step(system._on_host(), detached(x)), x)
    if isinstance(system.f, SmoothFunction):
        return without_gradient(new, [system.pull, system.rho], "the data term is not a square")
    if not is_recording(x):
        return new
    residual = system.rhs - system.apply(new)
    return with_gradient(new, [residual], lambda g: [inverse_times(system, g, eps_of(g) ** 0.5)])


def inverse_times(system: NormalEquations, rhs: AnyArray, tol: float) -> AnyArray:
    """Return the inverse of the system's matrix times `rhs`."""
    host = system._on_host()
    f = host.f._like(host.pull)
    f.data = 0 * f.data
    other = replace(host, f=f, pull=detached(rhs) / host.rho)
    return cast(
        automatic_step(other, 0 * other.pull, ConjugateGradientStep(tol=tol, max_iter=500)), rhs
    )


def _require(
    step: DiagonalStep | FourierStep | WoodburyStep, system: NormalEquations, need: str
) -> None:
    if not step._fits(system):
        raise ValueError(
            f"{type(step).__name__} needs {need}; leave step out to choose one that fits."
        )
