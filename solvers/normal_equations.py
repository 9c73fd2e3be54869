"""The linear system that every splitting step solves for x."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .linear import Array, Linear, add_up
from .tensors import (
    cast,
    detached,
    is_complex,
    plain,
)
from .terms import LeastSquares, Term


@dataclass(frozen=True)
class NormalEquations:
    """``(Aᴴ W A + rho Σ c_i C_iᴴ C_i) x = Aᴴ W y + rho · pull``, as a `QuadraticStep` gets it.

    Attributes
    ----------
    f : LeastSquares or SmoothFunction
        The quadratic term: A, W and y. With a smooth function the system is not linear, and has
        neither `rhs` nor `apply`.
    terms : sequence of Term
        The split terms: C_i, and their shares c_i of the penalty.
    rho : float
        The penalty.
    pull : ndarray, shape (n,)
        ``Σ c_i C_iᴴ t_i``, where t_i is the target that the solver set for C_i x: the split terms'
        part of the right-hand side.

    Examples
    --------
    >>> import pyproximal
    >>> f, terms = po.LeastSquares([2.0, 4.0]), [po.Term(pyproximal.L1())]
    >>> system = po.NormalEquations(f, terms, 3.0, np.ones(2))
    >>> system.apply(np.ones(2)), system.rhs
    (array([4., 4.]), array([5., 7.]))
    """

    f: Any
    terms: Sequence[Term]
    rho: float
    pull: Array

    @functools.cached_property
    def rhs(self) -> Array:
        """The right-hand side, shape (n,)."""
        return self._quadratic._back_projection + self.rho * self.pull

    def apply(self, x: Array) -> Array:
        """Return the system's matrix times x."""
        diagonal, blocks = self._parts
        return sum((gram(*block, x) for block in blocks), diagonal * x)

    def _on_host(self) -> "NormalEquations":
        f = getattr(self.f, "_host", self.f)
        return NormalEquations(f, self.terms, plain(self.rho), detached(self.pull))

    @property
    def _quadratic(self) -> LeastSquares:
        if not isinstance(self.f, LeastSquares):
            raise TypeError("This step needs a quadratic data term; leave step out.")
        return self.f

    def _weighted_operators(self) -> list[tuple[Any, Linear]]:
        splits = [(self.rho * term.penalty, term._linear) for term in self.terms]
        return [(self._quadratic.weight, self.f._linear), *splits]

    @functools.cached_property
    def _parts(self) -> tuple[Any, list[tuple[Any, Linear]]]:
        """The matrix as a diagonal plus the blocks ``Lᴴ diag(weight) L`` that are not diagonal."""
        diagonal: Any = 0.0
        blocks = []
        for weight, linear in self._weighted_operators():
            if linear.gram_diagonal is not None and (linear.is_identity or np.ndim(weight) == 0):
                diagonal = diagonal + weight * linear.gram_diagonal_like(self.pull)
            else:
                blocks.append((weight, linear))
        return diagonal, blocks


def gram(weight: Any, linear: Linear, x: Array) -> Array:
    """Return ``Lᴴ diag(weight) L x``."""
    if linear.gram_diagonal is not None and np.ndim(weight) == 0:
        return cast(weight * linear.gram_diagonal_like(x) * x, x)
    return linear.adjoint(weight * linear.forward(x), real=not is_complex(x))


def coupling(terms: Sequence[Term], x: Array) -> Array:
    """Return ``Σ c_i C_iᴴ C_i x``."""
    return add_up([gram(term.penalty, term._linear, x) for term in terms])
