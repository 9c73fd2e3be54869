"""Weighted least squares: the case in which every term is quadratic."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .implicit import at_minimum
from .linear import Array, Linear, add_up
from .normal_equations import NormalEquations
from .steps import ConjugateGradientStep, DiagonalStep
from .tensors import cast, first_tensor, is_tensor
from .terms import LeastSquares


@dataclass(frozen=True)
class _StackedEquations(NormalEquations):
    squares: Sequence[LeastSquares]

    @functools.cached_property
    def rhs(self) -> Array:
        return self.pull

    def _weighted_operators(self) -> list[tuple[Any, Linear]]:
        return [(square.weight, square._linear) for square in self.squares]


def weighted_least_squares(
    squares: Sequence[LeastSquares], *, tol: float = 1e-10, max_iter: int = 10_000
) -> Array:
    """Return ``argmin_x Σ_i ½ |A_i x - y_i|²_{W_i}``, which solves ``Σ AᴴWA x = Σ AᴴW y``.

    Parameters
    ----------
    squares : sequence of LeastSquares
        The terms.
    tol, max_iter
        For conjugate gradients, which run unless the system is diagonal.

    Returns
    -------
    ndarray, shape (n,)

    Examples
    --------
    >>> po.weighted_least_squares([po.LeastSquares([0.0]), po.LeastSquares([4.0], weight=3)])
    array([3.])
    """
    if is_tensor(tensor := first_tensor(*(square.data for square in squares))):
        x = cast(
            weighted_least_squares([s._host for s in squares], tol=tol, max_iter=max_iter), tensor
        )
        squares = [square._like(x) for square in squares]
        return at_minimum(lambda v: add_up([square._gradient(v) for square in squares]), x, tol)
    parts = [square._back_projection for square in squares]
    if len({rhs.size for rhs in parts}) != 1:
        raise ValueError("squares must hold one or more LeastSquares, all on unknowns of one size.")
    rhs = add_up(parts)
    for square in squares:
        square._linear.check_adjoint(rhs)
    system = _StackedEquations(squares[0], (), 1.0, rhs, squares)
    step = (
        DiagonalStep()
        if DiagonalStep._fits(system)
        else ConjugateGradientStep(tol=tol, max_iter=max_iter)
    )
    return step(system, np.zeros_like(rhs))
