"""Any PyProximal operator, applied patch by patch."""

import copy
import math
from typing import Any

import numpy as np
import pyproximal

from patchops._runtime.checks import Array, Shape, floating
from patchops.priors import calling
from patchops.priors.base import PatchPrior
from patchops.solvers import declares, value_of

# No flag says whether an operator couples entries, so only these exact types see many patches.
_ENTRYWISE = (pyproximal.L1, pyproximal.L2, pyproximal.Box, pyproximal.SCAD, pyproximal.Log)
# A patch this near a set, as a share of its largest value, is in it. Float32 rounds by less.
_ROUNDING = 1e-6


class PerPatch(PatchPrior):
    """``φ = operator``, on each flat patch by itself.

    Entrywise operators with scalar parameters run on a whole chunk at once. Any other, such as
    `pyproximal.Euclidean`, would couple stacked patches, so it gets one patch at a time.

    Parameters
    ----------
    operator : pyproximal.ProxOperator
        Acts on vectors of ``patch_size`` values.
    patch_shape : int or tuple of int
        Shape of one patch.

    Examples
    --------
    >>> import pyproximal
    >>> po.PerPatch(pyproximal.Euclidean(1.0), 2).prox(np.array([[3.0, 4.0], [0.0, 2.0]]), 1.0)
    array([[2.4, 3.2],
           [0. , 1. ]])
    """

    takes_complex = True
    takes_tensors = False

    def __init__(self, operator: pyproximal.ProxOperator, patch_shape: Shape) -> None:
        super().__init__(patch_shape)
        if not callable(getattr(operator, "prox", None)):
            raise TypeError(
                f"operator must have prox(x, tau), as PyProximal's do; not {operator!r}."
            )
        self.operator, self.hasgrad = operator, bool(getattr(operator, "hasgrad", False))
        self.convex, self.quadratic = (
            declares(operator, "convex"),
            bool(declares(operator, "quadratic")),
        )
        self._entrywise = type(operator) in _ENTRYWISE and all(
            map(_is_plain, vars(operator).items())
        )

    def prox_patches(self, patches: Array, tau: float) -> Array:
        """Apply the operator's prox to each row."""
        patches = floating(patches)
        parts = [patches.ravel()] if self._entrywise else patches
        # Some operators count their calls or keep a warm start; a copy keeps that from spreading.
        results = [copy.copy(self.operator).prox(part.copy(), tau) for part in parts]
        return np.reshape(results, patches.shape).astype(patches.dtype, copy=False)

    def cost_patches(self, patches: Array) -> Array:
        """Return the operator's value on each row; an indicator gives 0 or infinity."""
        return np.array([self._value(patch) for patch in floating(patches)])

    def grad_patches(self, patches: Array) -> Array:
        """Return the operator's gradient on each row, if it has one."""
        if not self.hasgrad:
            return super().grad_patches(patches)
        parts = [patches.ravel()] if self._entrywise else patches
        return np.reshape([self.operator.grad(part.copy()) for part in parts], patches.shape)

    def _value(self, patch: Array) -> float:
        value = value_of(self.operator, patch)
        if value < math.inf or self._entrywise or math.isnan(value):
            return value
        # Rounding can leave a projection just outside its set, where an indicator says False.
        distance = np.abs(self.prox_patches(patch[None], 1.0) - patch).max()
        inside = distance <= _ROUNDING * np.abs(patch).max()
        return 0.0 if inside and isinstance(self.operator(patch), bool | np.bool_) else value

    def __call__(self, x: Array) -> float:
        """Return the sum of the operator's values on stacked patches."""
        if self._entrywise and calling.is_current(self, "__call__", "cost_patches"):
            return value_of(self.operator, self._rows(x).ravel())
        return super().__call__(x)


def _is_plain(attribute: tuple[str, Any]) -> bool:
    """Tell whether a parameter treats all entries alike."""
    name, value = attribute
    return name == "box" or value is None or isinstance(value, str | dict | int | float | np.number)
