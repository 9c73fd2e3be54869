"""A prior given as a differentiable cost."""

import functools
from collections.abc import Callable

import numpy as np

from patchops._runtime.checks import Array, Shape, floating, whole_number
from patchops.priors.base import PatchPrior
from patchops.solvers import (
    AnyArray,
    at_minimum,
    cast,
    constant,
    copied,
    eps_of,
    is_recording,
    is_tensor,
    namespace,
    plain,
    unrecorded,
)


class SmoothPrior(PatchPrior):
    """``φ = cost``, with a prox found by gradient descent on ``τ φ(z) + ½ |z - v|²``.

    Each patch takes its own Barzilai-Borwein steps, halved when they fail to descend. If φ is not
    convex, the result is a local minimum near v. Tolerances follow the precision in which `cost` and
    `gradient` answer.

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

    @functools.cached_property
    def exact_prox(self) -> bool:  # type: ignore[override]
        """Whether the minimum that descent finds is the least, as it is for a convex cost."""
        return bool(self.convex)

    def cost_patches(self, patches: Array) -> Array:
        """Return `cost` for each row."""
        return self.cost(patches)

    def grad_patches(self, patches: Array) -> Array:
        """Return `gradient` for each row."""
        return self.gradient(patches)

    def prox_patches(self, patches: Array, tau: float) -> Array:
        """Descend from each row until its gradient is negligible."""
        patches = floating(patches)
        z = unrecorded(self._descended)(constant(patches), plain(tau))
        if not is_recording(patches):
            return z
        return at_minimum(
            lambda v: tau * cast(self.gradient(v), v) + v - patches, z, eps_of(z) ** 0.5
        )

    def _descended(self, patches: AnyArray, tau: float) -> AnyArray:
        # A function of tensors may hold others, which fix its precision.
        z, xp = copied(patches) if is_tensor(patches) else patches.astype(float), namespace(patches)
        costs, gradients = self.cost(z), self.gradient(z)
        if (np.shape(costs), np.shape(gradients)) != (z.shape[:1], z.shape):
            raise ValueError(
                f"For patches of shape {z.shape}, cost must return shape {z.shape[:1]} and gradient "
                f"{z.shape}, not {np.shape(costs)} and {np.shape(gradients)}; sum along axis=1."
            )
        if xp.isnan(costs).any() or not xp.isfinite(gradients).all():
            raise ValueError(
                "cost or its gradient returns NaN; guard any root or division at zero."
            )
        # No step is finer than the results' own rounding, in whichever precision they come.
        eps = max(eps_of(floating(a)) for a in (costs, gradients))
        values, slopes = tau * cast(costs, z), tau * cast(gradients, z)
        progress = values - max(1e-9, 8 * eps) * abs(values)
        enough = max(eps_of(patches), eps) ** 1.4 * (slopes**2).sum(1)
        enough = xp.maximum(enough, (8 * eps) ** 2 * (z**2).sum(1))
        steps, active = xp.ones_like(values), xp.arange(len(z), device=z.device)
        for _ in range(self.max_iter):
            active = active[(slopes[active] ** 2).sum(1) > enough[active]]
            if not len(active):
                break
            move = -steps[active, None] * slopes[active]
            trial = z[active] + move
            offset = trial - patches[active]
            value = tau * self.cost(trial) + 0.5 * (offset**2).sum(1)
            slope = tau * self.gradient(trial) + offset
            better = value <= values[active] + 50 * eps * abs(values[active])
            length, curvature = (move**2).sum(1), (move * (slope - slopes[active])).sum(1)
            spectral = length / xp.where(curvature > 0, curvature, length + (length == 0))
            steps[active] = xp.where(better, spectral, steps[active] / 2)
            moved = active[better]
            z[moved], values[moved], slopes[moved] = trial[better], value[better], slope[better]
        if len(stuck := active[values[active] >= progress[active]]):
            self._check_gradient(z[stuck], eps)
        return cast(z, patches)

    def _check_gradient(self, z: Array, eps: float) -> None:
        """Refuse a gradient along which the cost does not rise. At a kink, one side is enough."""
        costs, gradients, xp = self.cost(z), self.gradient(z), namespace(z)
        sizes, lengths = (xp.linalg.vector_norm(a, axis=1) for a in (z, gradients))
        steps = 1e-4 * xp.where(sizes > 0, sizes, 1)
        move = gradients * (steps / xp.where(lengths > 0, lengths, 1))[:, None]
        rise = xp.maximum(self.cost(z + move) - costs, costs - self.cost(z - move))
        promised = steps * lengths
        if ((rise < 0.1 * promised) & (promised > max(1e-6, 50 * eps) * abs(costs))).any():
            raise ValueError(
                "cost does not rise along gradient, so no step descends; check the gradient's "
                "sign and formula."
            )
