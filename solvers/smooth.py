"""A smooth function in the place of the quadratic term."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .linear import Array, Linear, largest_eigenvalue, squared_norm
from .tensors import cast, detached, is_tensor, on_host

# A gradient is wrong if, at every step length, it misses the measured derivative by this share.
_MOST_MISMATCH = 0.02


class SmoothFunction:
    """Any differentiable ``f(x)``: a data term that is not a square.

    A solver takes it in place of `LeastSquares`, and its x-step is then by L-BFGS. `restore`,
    `sample_posterior` and the two formulations take it in place of their data, as minus the logarithm
    of the likelihood. They compare the gradient with finite differences before they start.

    Parameters
    ----------
    value : callable
        ``value(x)``, a number. It may be infinite where f is not defined.
    gradient : callable
        ``gradient(x)``, of the shape of x. For complex x it is ``∂f/∂Re x + i ∂f/∂Im x``.
    shape : tuple of int, optional
        The shape in which both get x, in double precision. By default x is flat.

    Examples
    --------
    >>> import pyproximal
    >>> f = po.SmoothFunction(lambda x: np.sum(np.exp(x) - 3 * x), lambda x: np.exp(x) - 3)
    >>> x = po.ADMM(tol=1e-8).solve(f, [po.Term(pyproximal.L1())], x0=np.ones(1)).x
    >>> np.exp(x).round(4)
    array([2.])
    """

    def __init__(
        self,
        value: Callable[[Array], float],
        gradient: Callable[[Array], Array],
        shape: tuple[int, ...] | None = None,
    ) -> None:
        if not callable(value) or not callable(gradient):
            raise TypeError("SmoothFunction needs two functions of x: its value and its gradient.")
        self.value, self.gradient = value, gradient
        self.shape = None if shape is None else tuple(map(int, np.atleast_1d(shape)))
        # The precision of the results that were seen; differences and line searches follow it.
        self._precision = [float(np.finfo(float).eps)]

    @property
    def _eps(self) -> float:
        return self._precision[0]

    def _noted(self, result: Any) -> Array:
        result = np.asarray(detached(result))
        if result.dtype.kind in "fc":
            self._precision[0] = max(self._eps, float(np.finfo(result.dtype).eps))
        return result

    def __call__(self, x: Array) -> float:
        """Return f(x), with infinity for NaN."""
        with np.errstate(all="ignore"):
            value = self._noted(self.value(self._shaped(x)))
        if np.size(value) != 1 or np.iscomplexobj(value):
            raise ValueError("A SmoothFunction's value must be one real number; sum its parts.")
        return math.inf if np.isnan(value).any() else float(value.item())

    def _gradient(self, x: Array) -> Array:
        if is_tensor(x):
            return on_host(self._gradient, x, why="the data term is not a square")
        with np.errstate(all="ignore"):
            grad = self._noted(self.gradient(self._shaped(x))).ravel()
        if grad.size != x.size:
            raise ValueError(f"The gradient has {grad.size} entries, but x has {x.size}.")
        return cast(grad if np.iscomplexobj(x) else grad.real, x)

    def _shaped(self, x: Array) -> Array:
        x = detached(x)
        return x.astype(np.result_type(x, np.float64)).reshape(self.shape or -1)

    def _after(self, operator: Any) -> "SmoothFunction":
        """Return ``x ↦ f(A x)``."""
        A = Linear(operator)
        composed = SmoothFunction(
            lambda x: self(A.forward(x)), lambda x: A.adjoint(self._gradient(A.forward(x)))
        )
        composed._precision = self._precision
        return composed

    def _hessian(self, x: Array) -> Callable[[Array], Array]:
        """Return the product with the Hessian at x, by a finite difference."""
        x = self._shaped(x).ravel()
        grad = self._gradient(x)
        length = max(1e-6, self._eps**0.5) * (math.sqrt(squared_norm(x)) or 1e-3)

        def times(v: Array) -> Array:
            step = length / (math.sqrt(squared_norm(v)) or 1)
            return np.nan_to_num(self._gradient(x + step * v) - grad) / step

        return times

    def _curvature(self, x: Array) -> float:
        """Estimate a typical large eigenvalue of the Hessian at x, by two power steps."""
        return largest_eigenvalue(self._hessian(x), detached(x).real.astype(float))

    def _check_gradient(self, x: Array, blame: str = "The gradient") -> None:
        """Compare the gradient with central differences, along itself and along a random line."""
        x, rng = self._shaped(x).ravel(), np.random.default_rng(0)
        size = math.sqrt(squared_norm(x)) or 1.0

        def random() -> Array:
            v = rng.standard_normal(x.view(float).size).view(x.dtype)
            return v / math.sqrt(squared_norm(v))

        if not math.isfinite(self(x)):
            raise ValueError("The data term is not finite at the start; pass an x0 where it is.")
        # Away from the start, which may be a stationary or a symmetric point.
        x = next(
            (p for share in (0.05, 1e-3) if self(p := x + share * size * random()) < math.inf), x
        )
        grad = self._gradient(x)
        if not np.isfinite(grad).all():
            raise ValueError(f"{blame} returns NaN or infinity; check for a division by zero.")
        norm = math.sqrt(squared_norm(grad))
        for line, typical in (random(), norm / math.sqrt(x.size)), (grad / (norm or 1), norm):
            stated = float(np.vdot(grad, line).real)
            steps = (share * size for share in (1e-4, 1e-6, 1e-2, 1e-3, 1e-8))
            seen = []
            for step in steps:
                seen.append((self(x + step * line) - self(x - step * line)) / (2 * step))
                if abs(seen[-1] - stated) <= _MOST_MISMATCH * max(typical, abs(stated)):
                    break
            else:
                if np.isfinite(seen).any():
                    raise ValueError(
                        f"{blame} is wrong: it gives a derivative of {stated:.6g} where finite "
                        f"differences give {next(filter(math.isfinite, seen)):.6g}. Check its sign, "
                        "its factors and any conjugate."
                    )
