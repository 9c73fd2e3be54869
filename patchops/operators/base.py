"""The base of our linear operators: PyLops', which also take batches of tensors."""

import functools
import math
from typing import Any

import numpy as np
import pylops

from patchops._runtime.checks import Array, floating
from patchops.solvers import AnyArray, detached, is_local, is_tensor, linear_map, placed


class Operator(pylops.LinearOperator):
    """``A @ tensor`` is a tensor on the same device, whose leading axes are a batch.

    Autograd knows the adjoint, so it stores nothing, and can differentiate any number of times. In main
    memory a tensor takes NumPy's kernels. A subclass supplies `_on_device`, which is the same map.
    """

    takes_tensors = True

    def dot(self, x: Any) -> Any:
        """Return A x; or the product with another operator, or with a number."""
        if isinstance(x, Operator) and self.shape[1] == x.shape[0]:
            return _Product(self, x)
        return self._of_tensor(x, False) if is_tensor(x) else super().dot(x)

    def matvec(self, x: AnyArray) -> AnyArray:
        """Return A x, for a flat x."""
        return self._of_tensor(x, False) if is_tensor(x) else super().matvec(x)

    def rmatvec(self, x: AnyArray) -> AnyArray:
        """Return Aᴴ x, for a flat x."""
        return self._of_tensor(x, True) if is_tensor(x) else super().rmatvec(x)

    def _adjoint(self) -> "Operator":
        return _Adjoint(self)

    def _transpose(self) -> Any:
        return super()._transpose() if np.dtype(self.dtype).kind == "c" else self.H

    def _of_tensor(self, x: AnyArray, adjoint: bool) -> AnyArray:
        taken, given = (self.dimsd, self.dims) if adjoint else (self.dims, self.dimsd)
        if tuple(x.shape[-len(taken) :]) != taken:
            if tuple(x.shape[-1:]) != (math.prod(taken),):
                raise ValueError(
                    f"The operator takes shape {taken}, after any axes of a batch; not {tuple(x.shape)}."
                )
            taken, given = (math.prod(taken),), (math.prod(given),)
        rows = self._of_rows(floating(x).reshape(-1, math.prod(taken)), adjoint)
        return rows.reshape(*x.shape[: -len(taken)], *given)

    def _of_rows(self, rows: AnyArray, adjoint: bool) -> AnyArray:
        """Return the product with each row of a tensor."""

        def product(adjoint: bool, x: AnyArray) -> AnyArray:
            if is_local(x):
                return placed(self._on_host(np.ascontiguousarray(detached(x)), adjoint), x)
            return self._on_device(x, adjoint)

        there, back = (functools.partial(product, way) for way in (adjoint, not adjoint))
        return linear_map(there, back, rows)

    def _on_host(self, rows: Array, adjoint: bool) -> Array:
        return np.stack([(self._rmatvec if adjoint else self._matvec)(row) for row in rows])

    def _on_device(self, rows: AnyArray, adjoint: bool) -> AnyArray:
        raise NotImplementedError


class _Adjoint(Operator):
    def __init__(self, A: Operator) -> None:
        self.A, self._matvec, self._rmatvec = A, A._rmatvec, A._matvec
        super().__init__(dtype=A.dtype, dims=A.dimsd, dimsd=A.dims)

    def _adjoint(self) -> Operator:
        return self.A

    def _of_rows(self, rows: AnyArray, adjoint: bool) -> AnyArray:
        return self.A._of_rows(rows, not adjoint)


class _Product(Operator):
    def __init__(self, A: Operator, B: Operator) -> None:
        self.args = A, B
        super().__init__(dtype=np.result_type(A.dtype, B.dtype), dims=B.dims, dimsd=A.dimsd)

    def _matvec(self, x: Array) -> Array:
        return self.args[0].matvec(self.args[1].matvec(x))

    def _rmatvec(self, y: Array) -> Array:
        return self.args[1].rmatvec(self.args[0].rmatvec(y))

    def _of_rows(self, rows: AnyArray, adjoint: bool) -> AnyArray:
        first, second = self.args if adjoint else self.args[::-1]
        return second._of_rows(first._of_rows(rows, adjoint), adjoint)
