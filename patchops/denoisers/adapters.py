"""Whatever a caller passes as a prior, as a `Denoiser`; or a refusal."""

import inspect
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from patchops._runtime.checks import Array, caller_axes, method_axes
from patchops.denoisers.base import Denoiser, DenoiserContext
from patchops.denoisers.from_prior import PriorDenoiser
from patchops.priors import calling
from patchops.priors.base import PatchPrior

_KINDS = "a patch prior, a Denoiser, a proximal operator on images, or a function(image, sigma)"


def as_denoiser(prior: Any) -> Denoiser:
    """Return a patch prior, a whole-image prox or a plain function as a denoiser."""
    if isinstance(prior, type):
        raise TypeError(f"prior is the class {prior.__name__}; pass an instance of it.")
    if isinstance(prior, PatchPrior):
        return PriorDenoiser(prior)
    if isinstance(prior, Denoiser) and calling.is_current(prior, "denoise", "prox"):
        return prior
    if isinstance(prior, Denoiser):  # Its author overrode prox, so that is what runs.
        return _InCallersUnits(_shaped_prox(prior), prior.halo, prior.shape)
    if callable(getattr(prior, "prox", None)):
        if any(isinstance(part, PatchPrior | Denoiser) for part in _wrapped(prior)):
            raise TypeError(
                f"PyProximal's {type(prior).__name__} hides the prior inside it, whose patches "
                "are then unknown; wrap it as PerPatch(operator, patch_shape), or use w * prior."
            )
        return _InCallersUnits(_FlatProx(prior), None, _declared_shape(prior))
    if hasattr(prior, "prox_patches"):
        raise TypeError(f"{type(prior).__name__} must subclass PatchPrior to be used as a prior.")
    if not callable(prior) or hasattr(prior, "matvec") or not _takes_image_and_sigma(prior):
        raise TypeError(f"prior must be {_KINDS}; not {prior!r}.")
    return _InCallersUnits(prior, Denoiser.halo, None)


class _InCallersUnits(Denoiser):
    """A function of an image and its sigma, which gets the caller's units and axes.

    It also gets `pilot`, `channel_axis` and `noise_spectrum`, if it has parameters of those names.
    """

    def __init__(
        self, function: Callable[..., Array], halo: int | None, shape: tuple[int, ...] | None
    ) -> None:
        super().__init__()
        self._function, self.halo, self.shape = function, halo, shape
        self.takes_spectrum = "noise_spectrum" in _parameters(function)

    def denoise(self, image: Array, sigma: float, context: DenoiserContext) -> Array:
        (centre, span), axis = context.units or (0.0, 1.0), context.channel_axis
        dtype = np.float64 if context.units else image.dtype

        def outward(values: Array) -> Array:
            return np.ascontiguousarray(caller_axes(values.astype(dtype) * span + centre, axis))

        given, options, wanted = outward(image), dict[str, Any](), _parameters(self._function)
        if "pilot" in wanted and context.pilots:
            options["pilot"] = outward(context.pilots[-1])
        elif _is_required(wanted, "pilot"):
            raise ValueError("This function needs a pilot; put it after another stage of a Chain.")
        if ("channel_axis" in wanted and axis is not None) or _is_required(wanted, "channel_axis"):
            options["channel_axis"] = axis
        if self.takes_spectrum:
            options["noise_spectrum"] = context.spectrum
        if self.shape and math.prod(self.shape) != given.size:
            raise ValueError(
                f"The prior is built for shape {self.shape}, but the image has shape {given.shape}."
            )
        if _names_sigma(wanted):
            result = np.asarray(self._function(given, sigma=sigma * span, **options))
        else:
            result = np.asarray(self._function(given, sigma * span, **options))
        if result.shape != given.shape:
            raise ValueError(
                f"The prior returned shape {result.shape} for an image of shape {given.shape}; "
                "it must keep the shape."
            )
        return (method_axes(result, axis) - np.float64(centre)) / span


class _FlatProx:
    def __init__(self, operator: Any) -> None:
        self._operator = operator

    def __call__(self, image: Array, sigma: float) -> Array:
        result = self._operator.prox(image.ravel(), sigma**2)
        return np.reshape(result, image.shape) if np.size(result) == image.size else result


def _shaped_prox(denoiser: Denoiser) -> Callable[..., Array]:
    def function(image: Array, sigma: float, channel_axis: int | None = None) -> Array:
        wanted = _parameters(denoiser.prox)
        takes = "channel_axis" in wanted or any(p.kind == p.VAR_KEYWORD for p in wanted.values())
        options = {"channel_axis": channel_axis} if takes else {}
        return denoiser.prox(image, sigma**2, **options)

    return function


def _wrapped(operator: Any) -> Iterator[Any]:
    """Yield what PyProximal's products, sums and compositions hold, at any depth."""
    if type(operator).__module__.startswith("pyproximal."):
        for part in vars(operator).values():
            if hasattr(part, "prox"):
                yield part
                yield from _wrapped(part)


def _declared_shape(operator: Any) -> tuple[int, ...] | None:
    """Return the image shape that a proximal operator names, itself or by a linear operator."""
    for part in (operator, *_wrapped(operator)):
        holders = [part, *(getattr(part, name, None) for name in ("P", "Op", "Q"))]
        found = [getattr(part, "shape", None), *(getattr(h, "dims", None) for h in holders)]
        for shape in found:
            if isinstance(shape, tuple | list) and shape:
                return tuple(map(int, shape))
    return None


def _parameters(function: Callable[..., Any]) -> Any:
    try:
        return inspect.signature(function).parameters
    except (TypeError, ValueError):  # Compiled functions may not tell.
        return {}


def _is_required(parameters: Any, name: str) -> bool:
    return name in parameters and parameters[name].default is inspect.Parameter.empty


def _names_sigma(parameters: Any) -> bool:
    return "sigma" in parameters and parameters["sigma"].kind != inspect.Parameter.POSITIONAL_ONLY


def _takes_image_and_sigma(function: Callable[..., Any]) -> bool:
    if wanted := _parameters(function):
        extras = {
            name: None for name in ("pilot", "channel_axis", "noise_spectrum") if name in wanted
        }
        level = ((), {"sigma": None}) if _names_sigma(wanted) else ((None,), {})
        try:
            inspect.signature(function).bind(None, *level[0], **level[1], **extras)
        except TypeError:
            return False
    return True
