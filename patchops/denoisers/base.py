"""The base class of denoisers: proxes of whole images."""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyproximal

from patchops._runtime import threads
from patchops._runtime.checks import (
    Array,
    Shape,
    caller_axes,
    channels_last,
    floating,
    method_axes,
    number,
    per_axis,
    scalar,
)
from patchops.denoisers import signatures
from patchops.denoisers.whitening import through_whitening
from patchops.operators.spectrum import NoiseSpectrum
from patchops.priors.calling import is_current
from patchops.solvers import (
    AnyArray,
    copied,
    detached,
    followed,
    is_complex,
    is_tensor,
    namespace,
    on_host,
)


@dataclass(frozen=True, kw_only=True)
class DenoiserContext:
    """What a `Denoiser` may want to know besides the image and its noise.

    Attributes
    ----------
    pilots : tuple of ndarray
        Earlier estimates of the image, shaped like it: the results of a `Chain` so far.
    rng : numpy.random.Generator
        The source for jitter. Drawing from it keeps results repeatable on any thread.
    units : (float, float) or None
        If the image was brought to unit scale: the caller's values are ``centre + span · image``.
    channel_axis : int or None
        Where the caller's array has its channels.
    spectrum : NoiseSpectrum or None
        For a denoiser that `takes_spectrum`: that of the noise over sigma, if it is not white.
    series : bool
        Whether the image's first axis is time.

    Examples
    --------
    >>> po.DenoiserContext().pilots
    ()
    """

    pilots: tuple[Array, ...] = ()
    rng: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))
    units: tuple[float, float] | None = None
    channel_axis: int | None = None
    spectrum: NoiseSpectrum | None = None
    series: bool = False


class Denoiser(pyproximal.ProxOperator):
    """A prox on whole images of any size: ``prox(x, τ)`` removes white noise of variance τ.

    A subclass needs only `denoise`. It can then be the `prior` of `denoise` and of every inverse
    problem, or a stage of a `Chain`. It has no value.

    Attributes
    ----------
    halo : int or None
        How far a pixel's influence reaches, and so by how much tiles overlap. With None, an image
        in memory is never cut, enlarged or shrunk.
    shape : tuple of int or None
        The shape of the one image that the denoiser is for, in the caller's axes, if there is one.
    takes_spectrum : bool
        Whether `denoise` reads ``context.spectrum``. If not, it gets coloured noise whitened. A
        subclass that overrides `denoise` must say so again.
    takes_tensors : bool
        Whether `denoise` gets tensors, in a call on tensors. If not, it runs in NumPy, with no gradient.
    any_channels : bool
        Whether it suits any number of channels. `denoise` then gives it channels one at a time, if
        their noise or contrast is so unlike that one would drown another.

    Examples
    --------
    >>> class TowardMean(po.Denoiser):
    ...     def denoise(self, image, sigma, context):
    ...         return (image + sigma**2 * image.mean()) / (1 + sigma**2)
    >>> TowardMean().prox(np.array([0.0, 4.0]), 1.0)
    array([1., 3.])
    """

    halo: int | None = 32
    shape: tuple[int, ...] | None = None
    takes_spectrum = False
    any_channels = False
    takes_tensors = True
    __array_ufunc__ = None  # So that a NumPy number times a denoiser comes to __rmul__.

    def denoise(self, image: Array, sigma: float, context: DenoiserContext) -> Array:
        """Return the estimate of an image that carries white noise of deviation `sigma`.

        Parameters
        ----------
        image : ndarray, shape (..., channels)
            With a last axis of 1 for grey. From `denoise` and the inverse
            problems it is float32 in unit scale: mid-grey is 0, and the range is 1.
        sigma : float
            In the same units.
        context : DenoiserContext

        Returns
        -------
        ndarray
            Of the image's shape.
        """
        raise NotImplementedError(
            f"{type(self).__name__} must define denoise(image, sigma, context)."
        )

    def prox(self, x: Array, tau: float, *, channel_axis: int | None = None) -> Array:
        """Denoise an image, which must have its shape. Its values are taken as they are."""
        return _OnVectors(
            self, tuple(np.shape(x)), DenoiserContext(channel_axis=channel_axis)
        ).prox(x, tau)

    def for_shape(
        self, shape: Shape, *, channel_axis: int | None = None
    ) -> pyproximal.ProxOperator:
        """Return this prox for a solver's flat vectors. Each call of it draws new jitter."""
        return _OnVectors(
            self._as_written(), per_axis(shape, "shape"), DenoiserContext(channel_axis=channel_axis)
        )

    def __call__(self, x: Array) -> float:
        """Return NaN: a denoiser has no value."""
        return math.nan

    def __rmul__(self, factor: Any) -> Any:
        if not isinstance(factor, numbers.Real):
            return super().__rmul__(factor)
        return _Weighted(self._as_written(), number(factor, "A denoiser's factor"))

    def __mul__(self, factor: Any) -> Any:
        return self.__rmul__(factor) if isinstance(factor, numbers.Real) else NotImplemented

    def __truediv__(self, divisor: float) -> Any:
        return self * (1 / number(divisor, "A denoiser's divisor"))

    def _as_written(self) -> "Denoiser":
        """Return the denoiser, made to run its `prox` if a subclass has overridden that."""
        if is_current(self, "denoise", "prox"):
            return self
        return InCallersUnits(signatures.shaped_prox(self), self.halo, self.shape)


class InCallersUnits(Denoiser):
    """A function of an image and its sigma, which gets the caller's units and axes."""

    def __init__(
        self, function: Callable[..., Array], halo: int | None, shape: tuple[int, ...] | None
    ) -> None:
        super().__init__()
        self._function, self.halo, self.shape = function, halo, shape
        self.takes_spectrum = "noise_spectrum" in signatures.parameters(function)

    def denoise(self, image: Array, sigma: float, context: DenoiserContext) -> Array:
        """Call the function."""
        return signatures.call(self._function, self.shape, image, sigma, context)


def run(denoiser: Denoiser, image: Array, sigma: float, context: DenoiserContext) -> Array:
    """Return ``denoiser.denoise(...)``, unless it is no finite image of the same shape.

    This is the one place where coloured noise is whitened for a denoiser that takes no spectrum.
    """
    takes_spectrum = denoiser.takes_spectrum and is_current(denoiser, "takes_spectrum", "denoise")
    if context.spectrum is not None and not takes_spectrum:
        return whitened(denoiser, image, sigma, context, halved=denoiser.halo is not None)
    if is_tensor(image) and not denoiser.takes_tensors:
        return in_numpy(denoiser, image, sigma, context)
    result = followed(denoiser.denoise(copied(image), sigma, context), image, "the denoiser")
    if result.shape != image.shape:
        raise ValueError(
            f"{type(denoiser).__name__}.denoise returned shape {result.shape} for an image of "
            f"shape {image.shape}; it must keep the shape."
        )
    if not namespace(result).isfinite(result).all():
        raise ValueError(
            "The prior returned NaN or infinite values for a finite image; check its prox, for "
            "example with check_prior, and its weight."
        )
    return result


def in_numpy(denoiser: Denoiser, image: AnyArray, sigma: Any, context: DenoiserContext) -> AnyArray:
    """Run a denoiser on a tensor's values."""

    def denoise(values: Array, level: float, *pilots: Array) -> Array:
        return run(denoiser, values, level, replace(context, pilots=pilots))

    why = f"{type(denoiser).__name__} takes no tensors"
    return on_host(denoise, image, sigma, *context.pilots, why=why)


def whitened(
    denoiser: Denoiser, image: Array, sigma: float, context: DenoiserContext, halved: bool = False
) -> Array:
    """Run a denoiser on the whitened image and pilots: see `through_whitening`."""
    assert context.spectrum is not None

    def denoise(white: Array, level: float, pilots: tuple[Array, ...]) -> Array:
        return run(denoiser, white, level, replace(context, pilots=pilots, spectrum=None))

    return through_whitening(denoise, image, sigma, context.pilots, context.spectrum, halved)


class _Weighted(Denoiser):
    """A denoiser at `factor` times the variance."""

    takes_spectrum = True

    def __init__(self, denoiser: Denoiser, factor: float) -> None:
        super().__init__()
        self._denoiser, self._factor = denoiser, factor
        self.halo, self.shape = denoiser.halo, denoiser.shape
        self.any_channels = denoiser.any_channels

    def denoise(self, image: Array, sigma: float, context: DenoiserContext) -> Array:
        return run(self._denoiser, image, sigma * math.sqrt(self._factor), context)


class _OnVectors(pyproximal.ProxOperator):
    def __init__(self, denoiser: Denoiser, shape: tuple[int, ...], context: DenoiserContext):
        super().__init__()
        self.denoiser, self.shape, self._context = denoiser, shape, context

    def __call__(self, x: Array) -> float:
        return math.nan

    def prox(self, x: Array, tau: float) -> Array:
        if is_complex(x):
            return self.prox(x.real, tau) + 1j * self.prox(x.imag, tau)
        axis, sigma = self._context.channel_axis, scalar(tau, "tau") ** 0.5
        channels_last(np.reshape(detached(x), self.shape), axis)
        image = floating(method_axes(floating(x).reshape(self.shape), axis))
        with threads.using():
            result = run(self.denoiser, image, sigma, self._context)
        return caller_axes(result, axis).reshape(np.shape(x))
