"""A prior given as a differentiable cost."""

from collections.abc import Callable

import numpy as np

from patchops._checks import Array, Shape, floating, whole_number
from patchops.priors.base import PatchPrior


class SmoothPrior(PatchPrior):
    """``φ = cost``, with a prox found by gradient descent on ``τ φ(z) + ½ |z - v|²``.

    Each patch takes its own Barzilai-Borwein steps, halved when they fail to descend. If φ is not
    convex, the result is a local minimum near v.

    Parameters
    ----------
    cost : callable
        Maps patches of shape (m, patch_size) to shape (m,).
    gradient : callable
        Maps them to the gradient of `cost`, shape (m, patch_size).
    patch_shape : int or tuple of int
        Shape of one patch.
    max_iter : int
        The most steps for one prox.

    Examples
    --------
    >>> prior = po.SmoothPrior(lambda z: (z**4).sum(1) / 4, lambda z: z**3, 2)
    >>> prior.prox(np.array([2.0, 10.0]), 1.0).round(6)
    array([1., 2.])
    """

    def __init__(
        self,
        cost: Callable[[Array], Array],
        gradient: Callable[[Array], Array],
        patch_shape: Shape,
        *,
        max_iter: int = 500,
    ) -> None:
        super().__init__(patch_shape)
        self.cost, self.gradient = cost, gradient
        self.max_iter = whole_number(max_iter, "max_iter")

    def cost_patches(self, patches: Array) -> Array:
        """Return `cost` for each row."""
        return self.cost(patches)

    def prox_patches(self, patches: Array, tau: float) -> Array:
        """Descend from each row until its gradient is negligible."""
        patches = floating(patches)
        z = patches.astype(np.float64)
        values, slopes = tau * self.cost(z), tau * self.gradient(z)
        enough = np.finfo(patches.dtype).eps ** 1.4 * (slopes**2).sum(1)
        steps, active = np.ones(len(z)), np.arange(len(z))
        for _ in range(self.max_iter):
            active = active[(slopes[active] ** 2).sum(1) > enough[active]]
            if not active.size:
                break
            move = -steps[active, None] * slopes[active]
            trial = z[active] + move
            offset = trial - patches[active]
            value = tau * self.cost(trial) + 0.5 * (offset**2).sum(1)
            slope = tau * self.gradient(trial) + offset
            better = value <= values[active] + 1e-14 * np.abs(values[active])
            length, curvature = (move**2).sum(1), (move * (slope - slopes[active])).sum(1)
            spectral = np.divide(length, curvature, out=np.ones_like(length), where=curvature > 0)
            steps[active] = np.where(better, spectral, steps[active] / 2)
            moved = active[better]
            z[moved], values[moved], slopes[moved] = trial[better], value[better], slope[better]
        return z.astype(patches.dtype)
