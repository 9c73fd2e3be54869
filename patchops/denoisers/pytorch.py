"""A PyTorch function or module as a denoiser."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from patchops._runtime.checks import Array
from patchops.denoisers.base import Denoiser, DenoiserContext
from patchops.solvers import as_array, as_tensor, tensor_dtype


class TorchDenoiser(Denoiser):
    """``function(x, sigma)`` on a tensor of shape (1, channels, ...), in which white is about 1.

    Those are the conventions of deepinv's denoisers. A module that is passed as a `prior` is wrapped
    so without asking.

    Parameters
    ----------
    function : callable
        A function or a module on the CPU. If it takes one argument, it is not told sigma. It gets the
        type of a module's weights, and else PyTorch's default.

    Examples
    --------
    >>> halve = po.TorchDenoiser(lambda x, sigma: (x + x.mean()) / 2)  # doctest: +SKIP
    >>> po.denoise([0.0, 4.0], 1.0, prior=halve)  # doctest: +SKIP
    array([1., 3.])
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__()
        self.function, self._dtype = function, tensor_dtype(function, "The denoiser")
        try:
            inspect.signature(getattr(function, "forward", function)).bind(None, None)
        except (TypeError, ValueError):
            self._is_blind = True
        else:
            self._is_blind = False

    def denoise(self, image: Array, sigma: float, context: DenoiserContext) -> Array:
        """Call the function, with no record for autograd."""
        import torch

        grey = 0.5 if context.units else 0.0  # In unit scale, mid-grey is 0.
        x = as_tensor(np.moveaxis(image, -1, 0)[None] + grey, self._dtype)
        with torch.no_grad():
            result = self.function(x) if self._is_blind else self.function(x, sigma)
        result = as_array(result, "The denoiser's result")
        if result.shape != x.shape:
            raise ValueError(
                f"The denoiser returned shape {result.shape} for a tensor of shape "
                f"{tuple(x.shape)}; it must keep the shape."
            )
        return np.moveaxis(result[0], 0, -1) - grey
