"""A PyTorch function or module as a denoiser."""

import inspect
from collections.abc import Callable
from typing import Any

from patchops._runtime.checks import Array, moved_axis
from patchops.denoisers.base import Denoiser, DenoiserContext
from patchops.solvers import cast, input_like, is_module, is_tensor, placed, unrecorded


class TorchDenoiser(Denoiser):
    """``function(x, sigma)`` on a tensor of shape (1, channels, ...), in which white is about 1.

    Those are the conventions of deepinv's denoisers. A module that is passed as a `prior` is wrapped
    so without asking.

    Parameters
    ----------
    function : callable
        A function or a module. If it takes one argument, it is not told sigma. It gets the type and the
        device of a module's weights; or else of the data, if that is a tensor. A module runs in evaluation
        mode, so that no iterate changes its batch statistics.

    Examples
    --------
    >>> halve = po.TorchDenoiser(lambda x, sigma: (x + x.mean()) / 2)  # doctest: +SKIP
    >>> po.denoise([0.0, 4.0], 1.0, prior=halve)  # doctest: +SKIP
    array([1., 3.])
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__()
        self.function, inner = function, _unwrapped(function)
        try:
            inspect.signature(getattr(inner, "forward", inner)).bind(None, None)
        except (TypeError, ValueError):
            self._is_blind = True
        else:
            self._is_blind = False

    def denoise(self, image: Array, sigma: float, context: DenoiserContext) -> Array:
        """Call the function."""
        grey = 0.5 if context.units else 0.0  # In unit scale, mid-grey is 0.
        x = cast(moved_axis(image, -1, 0)[None] + grey, input_like(self.function, image))
        call = self.function if is_tensor(image) else unrecorded(self.function)
        parts = self.function.modules() if is_module(self.function) else ()  # type: ignore[attr-defined]
        training = [part for part in parts if part.training]
        try:
            for part in training:
                part.training = False
            result = placed(call(x) if self._is_blind else call(x, sigma), image)
        finally:
            for part in training:
                part.training = True
        if result.shape != x.shape:
            raise ValueError(
                f"The denoiser returned shape {result.shape} for a tensor of shape "
                f"{tuple(x.shape)}; it must keep the shape."
            )
        return moved_axis(result[0], 0, -1) - grey


def _unwrapped(module: Any) -> Any:
    """PyTorch's compiled and parallel modules take any arguments, and pass them on."""
    if is_module(module) and type(module).__module__.startswith("torch."):
        for name, child in module.named_children():
            if name in ("_orig_mod", "module"):
                return _unwrapped(child)
    return module
