"""Priors that callers bring: any proximal operator on the stack of patches, or a PyTorch cost."""

from collections.abc import Callable
from typing import Any

import numpy as np

from patchops._runtime.checks import Array, Shape
from patchops.operators.extraction import PatchExtraction
from patchops.priors.base import PatchPrior
from patchops.priors.smooth import SmoothPrior
from patchops.solvers import (
    AnyArray,
    cast,
    copied,
    declares,
    input_like,
    is_recording,
    is_tensor,
    is_tracked,
    placed,
    size_of,
    unrecorded,
    value_of,
)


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
        self.takes_tensors = bool(declares(operator, "takes_tensors"))
        self.separable = bool(getattr(operator, "separable", False))
        self.hasgrad = bool(getattr(operator, "hasgrad", False))

    def prox_patches(self, patches: Array, tau: float) -> Array:
        result = placed(self._operator.prox(copied(patches).ravel(), tau), patches)
        if size_of(result) != size_of(patches):
            raise ValueError(
                f"{type(self._operator).__name__}.prox returned shape {result.shape} for an input "
                f"of shape {(size_of(patches),)}; it must keep the shape."
            )
        return result.reshape(patches.shape)

    def cost_patches(self, patches: Array) -> Array:
        return np.full(len(patches), value_of(self._operator, patches.flatten()) / len(patches))

    def grad_patches(self, patches: Array) -> Array:
        return placed(self._operator.grad(patches.flatten()), patches).reshape(patches.shape)


class TorchPrior(SmoothPrior):
    """``φ = cost``, for a PyTorch function or module, with its gradient by autograd.

    Parameters
    ----------
    cost : callable
        Maps a tensor of shape (m, patch_size) to shape (m,) or (m, 1), each row by itself. It gets the
        type and the device of a module's weights; or else of the data, if that is a tensor. Whatever it
        reads gets a gradient from a call on tensors.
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
        self._function = cost

    def _costs(self, z: Any) -> Any:
        costs = self._function(z)
        if not hasattr(costs, "detach") or costs.numel() != len(z):
            raise ValueError(
                f"For patches of shape {tuple(z.shape)}, cost must return a tensor of shape "
                f"({len(z)},), not {tuple(np.shape(costs))}; sum along dim=1."
            )
        return costs.reshape(-1)

    def _value(self, patches: AnyArray) -> AnyArray:
        costs = self._costs if is_tensor(patches) else unrecorded(self._costs)
        return placed(costs(cast(patches, input_like(self._function, patches))), patches)

    def _gradient(self, patches: AnyArray) -> AnyArray:
        import torch

        z, recording = cast(patches, input_like(self._function, patches)), is_recording(patches)
        with torch.enable_grad():
            costs = self._costs(z := z if z.requires_grad else z.detach().requires_grad_())
            if not costs.requires_grad:
                raise ValueError(
                    "Autograd cannot follow cost; keep it in tensors, without detach, no_grad or NumPy."
                )
            wanted = recording and (is_tracked(patches) or self._costs(z.detach()).requires_grad)
            return placed(torch.autograd.grad(costs.sum(), z, create_graph=wanted)[0], patches)
