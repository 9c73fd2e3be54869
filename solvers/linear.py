"""One interface to matrices and to PyLops and SciPy operators."""

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from .products import Functions, applied
from .structure import fast_steps
from .tensors import AnyArray, cast, constant, detached, is_tensor, namespace, placed
from .tensors import Array as Array

# An adjoint nearly matches if it errs by less than these shares: on noise, and in |A x|².
_PROBES, _MOST_MISMATCH, _MOST_BIAS = 8, 0.45, 0.15


class Linear:
    """A linear map on flat vectors that keeps their precision; None stands for the identity.

    An operator announces structure by having one of these methods:

    - ``gram_diagonal()``, if AᴴA is diagonal;
    - ``cogram_diagonal()``, if A Aᴴ is diagonal;
    - ``solve_shifted(rhs, shift)``, if it can solve ``(AᴴA + shift I) x = rhs`` in closed form;
    - ``precondition_shifted(rhs, shift)``, if it can solve a nearby positive definite system;
    - ``cogram(y)`` with ``precondition_cogram(y, shift)``, if it can apply A Aᴴ, and nearly invert
      ``A Aᴴ + shift I``.

    `steps` has those methods, for a multiple of such an operator too.
    """

    def __init__(self, operator: Any = None) -> None:
        operator = np.asarray(operator) if isinstance(operator, list) else operator
        if (
            isinstance(operator, np.ndarray)
            or scipy.sparse.issparse(operator)
            or is_tensor(operator)
        ):
            if operator.ndim != 2:
                raise ValueError(f"A matrix operator must be 2-D, not of shape {operator.shape}.")
            wrapped = Functions.of if is_tensor(operator) else scipy.sparse.linalg.aslinearoperator
            operator = wrapped(operator)
        elif operator is not None and not hasattr(operator, "rmatvec"):
            raise TypeError(
                "The operator must be a matrix, a PyLops or SciPy linear operator, a pair (forward, "
                "adjoint), a SigPy Linop or a deepinv physics; "
                f"not {type(operator).__name__}."
            )
        self.operator, self.steps = operator, fast_steps(operator)
        self.is_identity, self.is_matched = operator is None, True
        self._known: tuple[Array | None, Any] = None, None
        self.memo: dict[Any, Any] = {}  # What preconditioners have measured.

    def remember(self, x: Array, image: Array) -> None:
        """Note that A x is `image`, for an iterate that nothing will change in place."""
        self._known = x, image

    def forward(self, x: Array) -> Array:
        """Return A x, which may share memory with x, and must not be changed."""
        if self._known[0] is x:
            return self._known[1]
        return x if self.is_identity else applied(self.operator, x)

    def adjoint(self, y: Array, real: bool = False) -> Array:
        """Return Aᴴ y, or its real part, which is the adjoint when the unknown is real."""
        x = y if self.is_identity else applied(self.operator, y, adjoint=True)
        return x.real if real else x

    def offers(self, method: str) -> bool:
        """Tell whether the operator announces this structure."""
        return callable(getattr(self.steps, method, None))

    @functools.cached_property
    def gram_diagonal(self) -> Any:
        """The diagonal of AᴴA, as one number if it is constant; None if AᴴA is not diagonal."""
        if self.is_identity:
            return 1.0
        if not self.offers("gram_diagonal"):
            return None
        diagonal = np.asarray(self.steps.gram_diagonal())
        return float(diagonal.flat[0]) if diagonal.min() == diagonal.max() else diagonal

    def gram_diagonal_like(self, x: AnyArray) -> Any:
        """Return `gram_diagonal` in the precision of x, and on its device."""
        if np.ndim(self.gram_diagonal) and (key := (x.dtype, str(x.device))) not in self.memo:
            self.memo[key] = cast(self.gram_diagonal, x)
        return self.memo[key] if np.ndim(self.gram_diagonal) else self.gram_diagonal

    def check_adjoint(self, like: Array) -> Any:
        """Compare ⟨A x, y⟩ with ⟨x, Aᴴ y⟩ on seeded vectors of the unknown's type. Return the operator.

        An adjoint that is off by a constant is rescaled. A pair that nearly matches, as the projectors
        of CT packages do, passes with a warning. So does an exact pair whose ``solve_shifted`` is wrong.
        """
        if self.is_identity or self.offers("gram_diagonal") or self.offers("cogram_diagonal"):
            return self.operator
        rng, like = np.random.default_rng(0), detached(like)
        image = self.forward(x := _random(rng, like))
        left, right, typical = self._products(x, image, _random(rng, image))
        if abs(left - right) <= 1e-3 * typical:
            if self.offers("solve_shifted"):
                self._check_shifted_solve(x, image)
            return self.operator
        if norm(self.forward(-2 * x) + 2 * image) > 1e-3 * norm(image):
            raise ValueError(
                "The operator's forward function is not linear: A(-2x) is not -2 A(x). Pass it as a "
                "ForwardModel, or take any constant background out of it."
            )
        # At y = A x both products are sums of squares, so a flip or a wrong scale shows in full.
        square, rival, _ = self._products(x, image, image)
        mismatch, factor = self._mismatch(like), square / rival if rival > 0 else 1.0
        rescaled = Linear(_with_scaled_adjoint(self.operator, factor))
        if (left_over := rescaled._mismatch(like)) < mismatch / 2:
            self.operator = self.steps = rescaled.operator
            mismatch, rival = left_over, square
        if mismatch > _MOST_MISMATCH or abs(square - rival) > _MOST_BIAS * square:
            raise ValueError(
                f"The operator's adjoint is wrong: ⟨A x, y⟩ = {left:.6g} but ⟨x, Aᴴ y⟩ = "
                f"{right:.6g}. Make it (rmatvec) the exact conjugate transpose, not an inverse."
            )
        if mismatch > 1e-3:
            self.is_matched = False
            warnings.warn(
                f"The operator's adjoint is off by about {mismatch:.0%}. That is usual for a CT "
                "projector, but the result is then no exact minimum; an exact rmatvec is safer.",
                stacklevel=2,
            )
        return self.operator

    def _mismatch(self, like: Array) -> float:
        rng, errors = np.random.default_rng(1), []
        for _ in range(_PROBES):
            image = self.forward(x := _random(rng, like))
            one, other, size = self._products(x, image, _random(rng, image))
            errors.append(2 * (one - other) / size)
        return float(np.sqrt(np.mean(np.square(errors))))

    def _check_shifted_solve(self, x: Array, image: Array) -> None:
        """A wrong closed form would let a solver converge, to the wrong point."""
        shift = squared_norm(image) / squared_norm(x) or 1.0
        rhs = self.adjoint(image, real=not np.iscomplexobj(x)) + shift * x
        solution = np.ravel(self.steps.solve_shifted(rhs, shift))
        error = np.sqrt(squared_norm(solution - x) / squared_norm(x))
        if not error <= 1e-2:
            warnings.warn(
                f"The operator's solve_shifted(b, s) misses the solution of (AᴴA + s I) x = b by "
                f"{error:.0%}. Correct it; or, if it is only approximate, name it precondition_shifted.",
                stacklevel=3,
            )

    def _products(self, x: Array, image: Array, y: Array) -> tuple[float, float, float]:
        """Return ⟨A x, y⟩, ⟨x, Aᴴ y⟩, and about how large their sum is for random vectors."""
        try:
            back = self.adjoint(y, real=not np.iscomplexobj(x))
        except NotImplementedError:
            raise TypeError("The operator has no adjoint; give it an rmatvec.") from None
        left, right = float(np.vdot(image, y).real), float(np.vdot(x, back).real)
        if not np.isfinite(left + right):
            raise ValueError(
                "The operator or its adjoint returns NaN or infinity; check its entries."
            )
        return left, right, np.sqrt(squared_norm(image)) + np.sqrt(squared_norm(back))


def _with_scaled_adjoint(A: Any, factor: float) -> Any:
    scaled = Functions(lambda x: applied(A, x), lambda y: factor * applied(A, y, adjoint=True), A)
    scaled.__dict__.update(
        {name: getattr(A, name) for name in ("dims", "dimsd") if hasattr(A, name)}
    )
    return scaled


def _random(rng: np.random.Generator, like: Array) -> Array:
    values = rng.standard_normal(like.size)
    if np.iscomplexobj(like):
        return (values + 1j * rng.standard_normal(like.size)).astype(like.dtype)
    return values.astype(like.dtype)


def as_vector(values: Any, name: str) -> Array:
    """Return finite `values` as a flat array of single or double precision."""
    if np.ma.is_masked(values):
        raise ValueError(f"{name} has masked entries; fill them, and give those a weight of zero.")
    array = np.asarray(detached(values))
    if array.size == 0 or array.dtype.kind not in "biufc":
        raise ValueError(f"{name} must be a non-empty array of numbers.")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinite values; replace them.")
    single = np.result_type(array.dtype, np.float32) in (np.float32, np.complex64)
    array = cast(array, np.empty(0, np.float32 if single else np.float64)).ravel()
    return cast(values, placed(array[:0], values)).ravel() if is_tensor(values) else array


def squared_norm(values: Array) -> float:
    """Return the sum of squared magnitudes."""
    return dot(values, values)


def dot(a: Array, b: Array) -> float:
    """Return the real inner product."""
    if is_tensor(a):
        return float(namespace(a).vdot(constant(a).ravel(), constant(b).ravel()).real)
    return float(np.vdot(a, b).real)


def add_up(vectors: list[Array]) -> Array:
    """Return the sum, without copying a lone vector."""
    return sum(vectors[1:], vectors[0])


def relative(squared: float, squared_scale: float) -> float:
    """Return the ratio of two norms from their squares, with 0/0 as 0."""
    return math.sqrt(squared / squared_scale) if squared_scale else math.inf if squared else 0.0


def largest_eigenvalue(apply: Callable[[Array], Array], like: Array, steps: int = 2) -> float:
    """Estimate a Hermitian matrix's largest eigenvalue, from below, by the power method."""
    v = cast(np.random.default_rng(0).standard_normal(len(like)), like) + 0 * like
    for _ in range(steps):
        v = apply(v / (norm(v) or 1))
    return norm(v)


def typical_eigenvalue(apply: Callable[[Array], Array], like: Array) -> float:
    """Estimate a matrix's typical non-zero eigenvalue from its product with a random vector."""
    like = detached(like)
    probe = np.random.default_rng(0).standard_normal(like.size, like.real.dtype).astype(like.dtype)
    image = apply(probe)
    peak = float(np.abs(image).max())
    return peak and peak * squared_norm(image / peak) / dot(probe, image / peak)


def norm(values: Array) -> float:
    """Return the Euclidean norm, whose square might overflow."""
    if is_tensor(values):
        return float(namespace(values).linalg.vector_norm(constant(values)))
    return float(scipy.linalg.norm(values.ravel(), check_finite=False))
