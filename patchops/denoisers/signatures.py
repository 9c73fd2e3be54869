"""Calling a caller's function of an image and its sigma, with what its signature asks for."""

import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from patchops._runtime.checks import Array, caller_axes, floating, method_axes
from patchops.solvers import is_tensor, placed, size_of


def call(
    function: Callable[..., Array],
    shape: tuple[int, ...] | None,
    image: Array,
    sigma: float,
    context: Any,
) -> Array:
    """Denoise in the caller's units and axes, as a `DenoiserContext` gives them.

    The function also gets `pilot`, `channel_axis` and `noise_spectrum`, if it has such parameters.
    """
    (centre, span), axis = context.units or (0.0, 1.0), context.channel_axis

    def outward(values: Array) -> Array:
        values = values.astype(np.float64) if context.units and not is_tensor(values) else values
        return floating(caller_axes(values * span + centre, axis))

    given, options, wanted = outward(image), dict[str, Any](), parameters(function)
    if "pilot" in wanted and context.pilots:
        options["pilot"] = outward(context.pilots[-1])
    elif _is_required(wanted, "pilot"):
        raise ValueError("This function needs a pilot; put it after another stage of a Chain.")
    if ("channel_axis" in wanted and axis is not None) or _is_required(wanted, "channel_axis"):
        options["channel_axis"] = axis
    if "noise_spectrum" in wanted:
        options["noise_spectrum"] = context.spectrum
    if shape and math.prod(shape) != size_of(given):
        raise ValueError(
            f"The prior is built for shape {shape}, but the image has shape {given.shape}."
        )
    if _names_sigma(wanted):
        result = placed(function(given, sigma=sigma * span, **options), given)
    else:
        result = placed(function(given, sigma * span, **options), given)
    if result.shape != given.shape:
        raise ValueError(
            f"The prior returned shape {result.shape} for an image of shape {given.shape}; "
            "it must keep the shape."
        )
    return (method_axes(result, axis) - np.float64(centre)) / span


def shaped_prox(denoiser: Any) -> Callable[..., Array]:
    """Return a denoiser's own `prox` as such a function."""

    def function(image: Array, sigma: float, channel_axis: int | None = None) -> Array:
        wanted = parameters(denoiser.prox)
        takes = "channel_axis" in wanted or any(p.kind == p.VAR_KEYWORD for p in wanted.values())
        options = {"channel_axis": channel_axis} if takes else {}
        return denoiser.prox(image, sigma**2, **options)

    return function


def parameters(function: Callable[..., Any]) -> Any:
    """Return a function's parameters by name."""
    try:
        return inspect.signature(function).parameters
    except (TypeError, ValueError):  # Compiled functions may not tell.
        return {}


def _is_required(parameters: Any, name: str) -> bool:
    return name in parameters and parameters[name].default is inspect.Parameter.empty


def _names_sigma(parameters: Any) -> bool:
    return "sigma" in parameters and parameters["sigma"].kind != inspect.Parameter.POSITIONAL_ONLY


def takes_image_and_sigma(function: Callable[..., Any]) -> bool:
    """Tell whether `call` could call the function."""
    if wanted := parameters(function):
        extras = {
            name: None for name in ("pilot", "channel_axis", "noise_spectrum") if name in wanted
        }
        level = ((), {"sigma": None}) if _names_sigma(wanted) else ((None,), {})
        try:
            inspect.signature(function).bind(None, *level[0], **level[1], **extras)
        except TypeError:
            return False
    return True
