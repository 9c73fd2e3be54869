"""The two kinds of term in ``f(x) + Σ g_i(C_i x)``."""

import copy
import functools
import math
from collections.abc import Callable
from types import EllipsisType
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .foreign import as_operator, is_foreign
from .functions import feasible_value, gradient_of, prox_of
from .linear import Array, Linear, as_vector
from .tensors import (
    AnyArray,
    cast,
    constant,
    copied,
    detached,
    first_tensor,
    followed,
    is_complex,
    is_tensor,
    is_tracked,
    namespace,
    placed,
    plain,
    size_of,
)


class LeastSquares:
    """The quadratic term ``f(x) = ½ Σ_j weight_j |(A x)_j - data_j|²``.

    Parameters
    ----------
    data : array_like
        Measurements of any shape, read in C order. Their precision becomes the solver's, and so does
        their device if they are a tensor.
    operator : matrix or linear operator, optional
        A, of shape (data.size, n). The default is the identity. Here and in `Term`, it may also be a
        pair of functions ``(forward, adjoint)``, a SigPy ``Linop`` or a deepinv physics.
    weight : float or array_like
        Non-negative: one number, or one for each measurement. It is 1/σ² for Gaussian noise.
    real : bool
        Keep x real even though A or the data is complex.

    Examples
    --------
    >>> po.LeastSquares([1.0, 2.0], weight=4.0)(np.zeros(2))
    10.0
    """

    def __init__(
        self, data: ArrayLike, operator: Any = None, *, weight: ArrayLike = 1.0, real: bool = False
    ) -> None:
        self.data = as_vector(data, "data")
        operator, count = as_operator(operator, data=data), len(self.data)
        self._unknowns_shape = np.shape(data) if operator is None else getattr(operator, "dims", ())
        self.operator, self.real = operator, real
        self._linear = Linear(operator)
        if not self._linear.is_identity and self._linear.operator.shape[0] != count:
            raise ValueError(
                f"The operator gives {self._linear.operator.shape[0]} measurements, but the data "
                f"has {count}; check that both were made for the same shape."
            )
        values = detached(weights := as_vector(weight, "weight"))
        if values.size not in (1, count) or values.min() < 0:
            raise ValueError("weight must be non-negative: one number, or one a measurement.")
        if is_tracked(weights):
            self.data = placed(self.data, first_tensor(self.data, weights))
        uniform = values.min() == values.max() and not is_tracked(weights)
        self.weight: Any = float(values[0]) if uniform else cast(weights, self.data).squeeze()

    def __call__(self, x: Array) -> float:
        """Return f(x)."""
        residual = self._linear.forward(x) - self.data
        squares = constant(self.weight * (residual * residual.conj()).real)
        return 0.5 * float(squares.sum(dtype=namespace(squares).float64))

    def _like(self, x: AnyArray) -> "LeastSquares":
        """Return the same term, for the kind of array that x is."""
        other = copy.copy(self)
        for name in "_back_projection", "_host":
            vars(other).pop(name, None)
        other.data, weight = placed(self.data, x), self.weight
        other.weight = cast(weight, other.data) if np.ndim(weight) else weight
        other.weight = other.weight if is_tensor(x) else plain(other.weight)
        return other

    @functools.cached_property
    def _host(self) -> "LeastSquares":
        """The term in NumPy, with no gradient."""
        return self._like(np.empty(0)) if is_tensor(self.data) else self

    def _gradient(self, x: Array) -> Array:
        residual = self._linear.forward(x) - self.data
        return self._linear.adjoint(self.weight * residual, not is_complex(x))

    @functools.cached_property
    def _back_projection(self) -> Array:
        """Aᴴ W y, the data's share of the normal equations."""
        return self._linear.adjoint(self.weight * self.data, self.real)


class Block(NamedTuple):
    """Some rows of C x, with the prox of the weighted term on those rows."""

    rows: slice | EllipsisType
    values: Array
    prox: Callable[[Array, float], Array]


Update: TypeAlias = Callable[[Block], tuple[Array, Array]]


class Term:
    """The term ``weight · g(C x)``.

    A patch prior on extracted patches streams in chunks, so that C x never exists whole.

    Parameters
    ----------
    function : pyproximal.ProxOperator
        g: any object with ``prox(v, tau)`` that minimises ``g(z) + |z - v|² / (2 tau)`` for flat v.
        Calling it gives its value. If it cannot be called, or answers NaN, it has no value. If its
        ``hasgrad`` is true, ``grad(v)`` gives its gradient. It may declare itself ``convex``, and
        ``quadratic``; PyProximal's own classes are known. In a solve on tensors it gets tensors, unless
        its ``takes_tensors`` is False.
    operator : matrix or linear operator, optional
        The operator C. The default is the identity.
    weight : float
        A positive factor.
    penalty : float
        This term's share of the solver's penalty: it is split off with ``penalty · rho``.

    Examples
    --------
    >>> import pyproximal
    >>> po.Term(pyproximal.L1(), np.array([[1.0, -1.0]]), weight=2.0)(np.array([1.0, 4.0]))
    6.0
    """

    def __init__(
        self, function: Any, operator: Any = None, *, weight: float = 1.0, penalty: float = 1.0
    ) -> None:
        if not callable(getattr(function, "prox", None)):
            raise TypeError(f"A term needs an object with prox(v, tau), not {function!r}.")
        for name, value in (("weight", weight), ("penalty", penalty)):
            if not 0 < plain(value) < math.inf:
                raise ValueError(f"{name} must be finite and above zero, not {value}.")
        self.function, self.operator = function, operator
        self.weight: Any = weight.reshape(()) if is_tracked(weight) else float(plain(weight))  # type: ignore[attr-defined]
        self.penalty = float(penalty)
        # Functions tell no sizes, so a foreign operator waits for those of the unknown.
        self._linear = Linear(None if is_foreign(operator) else operator)
        # A function that is a sum over blocks of C x may offer to visit them one at a time.
        offer = getattr(type(function), "_in_blocks", None)
        self._stream: Any = None if offer is None else offer(function, operator)

    def __call__(self, x: Array) -> float:
        """Return the term's value, or NaN if it has none.

        Iterates meet a constraint only in the limit, so an infinite value is replaced by the value
        at the nearest feasible point; the primal residual shows the distance to it.
        """
        x = x if is_tensor(x) else np.asarray(x)
        if self._streams(x):
            return plain(self.weight) * self._stream.value(x)
        C = self._for_shape(x.shape, x)._linear
        values = C.forward(x if C.is_identity else x.ravel())
        return plain(self.weight) * feasible_value(self.function, values)

    def _streams(self, x: AnyArray) -> bool:
        """A tensor gets no chunks: a device wants large blocks, and autograd has a record for each."""
        return self._stream is not None and not is_tensor(x)

    def _for_shape(self, shape: tuple[int, ...], like: Any = None) -> "Term":
        """Return the term for an unknown of this shape, which is a tensor if `like` is."""
        if not is_foreign(self.operator):
            return self
        operator = as_operator(self.operator, data=like, shape=shape)
        return Term(self.function, operator, weight=self.weight, penalty=self.penalty)

    def _value_at(self, z: Array) -> float:
        """Return ``weight · g(z)``, for a split variable."""
        return plain(self.weight) * feasible_value(self.function, z.ravel())

    def _gradient(self, x: Array) -> Array:
        if self._streams(x):
            return self.weight * self._stream.gradient(x)
        values = self._linear.forward(x)
        grad = followed(gradient_of(self.function, values), values, "grad").reshape(values.shape)
        return self.weight * self._linear.adjoint(grad, real=not is_complex(x))

    def _prox(self, values: Array, tau: float) -> Array:
        result = prox_of(self.function, values, step := self.weight * tau)
        if size_of(result) != size_of(values):
            raise ValueError(
                f"{type(self.function).__name__}.prox returned shape {np.shape(result)} for an "
                f"input of shape {values.shape}; it must keep the shape."
            )
        return followed(result, values, "the prox", step).reshape(values.shape)

    def _split_variable(self, x: Array) -> Array:
        """Return C x in new memory, shaped so that a block's rows index it."""
        if self._streams(x):
            return self._stream.split_variable(x)
        return copied(self._linear.forward(x))

    def _sweep(self, x: Array, update: Update) -> tuple[Array, Array]:
        """Apply `update` to C x; return Cᴴ of its first result, and the sum of its second."""
        if self._streams(x):
            return self._stream.sweep(x, self.weight, update)
        target, sums = update(Block(..., self._linear.forward(x), self._prox))
        return self._linear.adjoint(target, real=not is_complex(x)), sums
