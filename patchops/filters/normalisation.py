"""Diagonal scalings that turn affinities W into a filter ``diag(left) W diag(right)``."""

import warnings
from collections.abc import Callable
from typing import Literal, TypeAlias

import numpy as np

from patchops._runtime.checks import Array, one_of, whole_number

Normalization: TypeAlias = Literal["row", "one-step", "sinkhorn"]
Product: TypeAlias = Callable[[Array], Array]

_MAX_ITER = 500


def sweeps(normalization: Normalization, iterations: int | None) -> int | None:
    """Return how many column-then-row sweeps are asked for; None means until convergence."""
    one_of(normalization, "normalization", ("row", "one-step", "sinkhorn"))
    if normalization == "sinkhorn":
        return None if iterations is None else whole_number(iterations, "iterations", 0)
    if iterations is not None:
        raise ValueError('iterations counts the sweeps of normalization="sinkhorn"; pass that too.')
    return int(normalization == "one-step")


def scalings(
    product: Product, ones: Array, count: int | None, transposed: Product | None = None
) -> tuple[Array, Array]:
    """Return left and right after `count` sweeps. W is symmetric unless `transposed` is given."""
    tolerance = 1e-9 if ones.dtype == np.float64 else 1e-4
    left = right = ones
    if count == 0:
        return 1 / product(ones), ones
    for _ in range(count or _MAX_ITER):
        columns = (transposed or product)(left)
        if count is None and (error := np.abs(right * columns - 1).max()) <= tolerance:
            return left, right
        if count is None and transposed is None:
            # The geometric mean of a sweep's two halves has the same limit and reaches it far sooner.
            left = right = np.sqrt(left / columns)
        else:
            right = 1 / columns
            left = 1 / product(right)
    if count is None:
        warnings.warn(
            f"Sinkhorn-Knopp has not converged after {_MAX_ITER} sweeps: a column's sum is off by "
            f"{error:.2g}. Widen the kernel, or pass iterations to ask for a fixed count.",
            RuntimeWarning,
            stacklevel=3,
        )
    return left, right
