"""Steps of autograd whose derivatives are known. Only a tensor that wants a gradient brings this in."""

from collections.abc import Callable
from typing import Any

import torch


class LinearMap(torch.autograd.Function):
    """A constant linear map. Its derivative is another, so it can be differentiated again."""

    @staticmethod
    def forward(ctx: Any, x: Any, forward: Any, adjoint: Any) -> Any:
        """Apply the map."""
        ctx.maps, ctx.real = (adjoint, forward), not x.is_complex()
        return forward(x.detach())

    @staticmethod
    def backward(ctx: Any, upstream: Any) -> Any:
        """Apply its adjoint."""
        back = LinearMap.apply(upstream, *ctx.maps)
        return back.real if ctx.real else back, None, None


class Stated(torch.autograd.Function):
    """A value that is already known, with a function that gives its first derivative."""

    @staticmethod
    def forward(ctx: Any, value: Any, pull_back: Any, *inputs: Any) -> Any:
        """Return the value."""
        ctx.pull_back = pull_back
        return value()

    @staticmethod
    def backward(ctx: Any, upstream: Any) -> Any:
        """Return the gradient in each input."""
        if torch.is_grad_enabled():
            raise NotImplementedError(
                "A solve has only a first derivative; leave create_graph out."
            )
        found = zip(ctx.pull_back(upstream), ctx.needs_input_grad[2:], strict=True)
        return None, None, *(gradient if wanted else None for gradient, wanted in found)


def linearised(function: Callable[[Any], Any], x: Any) -> Callable[[Any], Any]:
    """Return the product with the transposed Jacobian of `function` at x."""
    with torch.enable_grad():
        value = function(leaf := x.detach().requires_grad_())
    if not value.requires_grad:
        return torch.zeros_like
    options = {"retain_graph": True, "materialize_grads": True}
    return lambda v: torch.autograd.grad(value, leaf, v, **options)[0]
