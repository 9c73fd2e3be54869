"""Priors that callers bring: any proximal operator on the stack of patches, or a PyTorch cost."""

from collections.abc import Callable
from typing import Any

import numpy as np

from patchops._runtime.checks import Array, Shape
from patchops.operators.extraction import PatchExtraction
from patchops.priors.base import PatchPrior
from patchops.priors.smooth import SmoothPrior
from patchops.solvers import as_array, as_tensor, declares, tensor_dtype, value_of


def on_patches(prior: Any, P: Any) -> Any:
    """Return the prior; but as a `PatchPrior`, if it is any other prox and P extracts patches."""
    foreign = not isinstance(prior, PatchPrior | type) and callable(getattr(prior, "prox", None))
    return _OnStack(prior, P.patch_shape) if foreign and isinstance(P, PatchExtraction) else prior


class _OnStack(PatchPrior):
    """A prox of the flat stack of patches. It gets them all at once, unless it is `separable`."""

    def __init__(self, operator: Any, patch_shape: Shape) -> None:
        super().__init__(patch_shape)
        self._operator, self.convex = operator, declares(operator, "convex")
        self.quadratic, self.takes_complex = bool(declares(operator, "quadratic")), True
        self.separable = bool(getattr(operator, "separable", False))
        self.hasgrad = bool(getattr(operator, "hasgrad", False))

    def prox_patches(self, patches: Array, tau: float) -> Array:
        result = as_array(self._operator.prox(patches.flatten(), tau), "The prox's result")
        if result.size != patches.size:
            raise ValueError(
                f"{type(self._operator).__name__}.prox returned shape {result.shape} for an input "
                f"of shape {(patches.size,)}; it must keep the shape."
            )
        return result.reshape(patches.shape)

    def cost_patches(self, patches: Array) -> Array:
        return np.full(len(patches), value_of(self._operator, patches.flatten()) / len(patches))

    def grad_patches(self, patches: Array) -> Array:
        return np.reshape(self._operator.grad(patches.flatten()), patches.shape)


class TorchPrior(SmoothPrior):
    """``φ = cost``, for a PyTorch function or module, with its gradient by autograd.

    Parameters
    ----------
    cost : callable
        Maps a tensor of shape (m, patch_size) to shape (m,) or (m, 1), each row by itself. It gets the
        type of a module's weights, and else PyTorch's default. All must be on the CPU.
    patch_shape, max_iter
        As for `SmoothPrior`.

    Examples
    --------
    >>> prior = po.TorchPrior(lambda z: z.diff().square().sum(1), 2)  # doctest: +SKIP
    >>> prior.prox(np.array([0.0, 5.0]), 1.0).round(3)  # doctest: +SKIP
    array([2., 3.])
    """

    def __init__(
        self, cost: Callable[[Any], Any], patch_shape: Shape, *, max_iter: int = 500
    ) -> None:
        super().__init__(self._value, self._gradient, patch_shape, max_iter=max_iter)
        self._function, self._dtype = cost, tensor_dtype(cost, "cost")

    def _costs(self, z: Any) -> Any:
        costs = self._function(z)
        if not hasattr(costs, "detach") or costs.numel() != len(z):
            raise ValueError(
                f"For patches of shape {tuple(z.shape)}, cost must return a tensor of shape "
                f"({len(z)},), not {tuple(np.shape(costs))}; sum along dim=1."
            )
        return costs.reshape(-1)

    def _value(self, patches: Array) -> Array:
        import torch

        with torch.no_grad():
            return as_array(self._costs(as_tensor(patches, self._dtype)), "The cost")

    def _gradient(self, patches: Array) -> Array:
        import torch

        with torch.enable_grad():
            costs = self._costs(z := as_tensor(patches, self._dtype).requires_grad_())
            if not costs.requires_grad:
                raise ValueError(
                    "Autograd cannot follow cost; keep it in tensors, without detach, no_grad or NumPy."
                )
            return as_array(torch.autograd.grad(costs.sum(), z)[0], "The cost's gradient")
