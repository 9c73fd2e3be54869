"""Any prior, as a denoiser of images in unit scale with channels last."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from patchops._frame.scale import Scale, mirrored_out
from patchops._runtime.checks import Array, caller_axes, method_axes
from patchops.denoisers.averaging import PatchAverage
from patchops.denoisers.grouping import Grouping
from patchops.methods.denoising.epll import FAST, MixtureDenoiser
from patchops.operators.extraction import PatchExtraction
from patchops.priors.base import PatchPrior
from patchops.priors.group import GroupPrior
from patchops.priors.local_gaussian import LocalGaussianPrior
from patchops.priors.mixture import GaussianMixturePrior
from patchops.priors.transform import TransformPrior

# Takes an image and the variance of its noise.
UnitProx: TypeAlias = Callable[[Array, float], Array]


class NaturalPrior:
    """The shipped mixture; from call `groups_from` on, it is the pilot of a local Gaussian step."""

    def __init__(self, shape: tuple[int, ...], groups_from: int, stride: int) -> None:
        self._first = _mixture_prox(None, stride) if len(shape) > 2 else _signal_prox
        self._groups_from, self._calls, self._rng = groups_from, 0, np.random.default_rng(0)
        self._grouping = Grouping(
            6 if shape[-1] == 1 else 4 if shape[-1] < 9 else 2, 32, 20, stride
        )

    def __call__(self, image: Array, variance: float) -> Array:
        """Denoise one iterate."""
        pilot = self._first(image, variance)
        self._calls += 1
        if self._calls <= self._groups_from:
            return pilot
        G = self._grouping.match(pilot, self._rng)
        return PatchAverage(LocalGaussianPrior(G, pilot=pilot), G, weighted=True, taper=1.0).prox(
            image, variance
        )


def users_prox(prior: Any, scale: Scale, channel_axis: int | None) -> UnitProx:
    """Adapt a prior that works in the caller's units and axes. A mixture is rescaled instead."""
    if isinstance(prior, GaussianMixturePrior):
        return _mixture_prox(prior, FAST.stride)
    if not callable(getattr(prior, "prox", None)):
        raise TypeError(f"prior must be a patch prior or a proximal operator, not {prior!r}.")
    rng = np.random.default_rng(0)

    def prox(unit: Array, variance: float) -> Array:
        image = np.ascontiguousarray(
            caller_axes(unit * np.float64(scale.span) + scale.centre, channel_axis)
        )
        whole = prior
        if isinstance(prior, PatchPrior):
            whole = PatchAverage(prior, _placement(prior, image, channel_axis, rng), weighted=True)
        result = np.reshape(whole.prox(image.ravel(), variance * scale.span**2), image.shape)
        return ((method_axes(result, channel_axis) - scale.centre) / scale.span).astype(np.float32)

    return prox


def _placement(
    prior: PatchPrior, image: Array, channel_axis: int | None, rng: np.random.Generator
) -> PatchExtraction:
    if isinstance(prior, GroupPrior):
        return prior._groups if prior._pilot is not None else prior._groups._rematched(image)
    patch = list(prior.patch_shape)
    if channel_axis is not None and len(patch) < image.ndim:  # A grey prior: one channel at a time.
        patch.insert(channel_axis % image.ndim, 1)
    patch = [1] * (image.ndim - len(patch)) + patch
    return PatchExtraction(image.shape, patch, stride=[max(1, n // 3) for n in patch], jitter=rng)


def _mixture_prox(prior: GaussianMixturePrior | None, stride: int) -> UnitProx:
    """Return one round of a mixture, on an image that is mirrored out to a patch if it is smaller."""
    patch, settings = prior.patch_shape if prior else (8, 8), replace(FAST, stride=stride)
    denoiser_for = functools.cache(lambda shape: MixtureDenoiser(shape, settings, prior))

    def prox(image: Array, variance: float) -> Array:
        padded = mirrored_out(image, max(patch), len(patch) >= 3)
        result = denoiser_for(padded.shape).prox(padded, variance)
        return result.reshape(padded.shape)[tuple(map(slice, image.shape))]

    return prox


def _signal_prox(signal: Array, variance: float) -> Array:
    """The shipped mixture knows nothing of signals, so they get a hard threshold in the DCT."""
    patch = (min(16, len(signal)), 1)
    return PatchAverage(
        TransformPrior(patch, 4.0, exponent=0), PatchExtraction(signal.shape, patch)
    ).prox(signal, variance)


@dataclass(frozen=True)
class FlatPrior:
    """The prox of a prior and of bounds, for a flat x. A complex image has a prior for each part."""

    parts: list[UnitProx]
    shape: tuple[int, ...]
    channel_axis: int | None
    limits: tuple[float, float]

    def prox(self, x: Array, tau: float) -> Array:
        """Denoise an iterate that carries noise of variance `tau`."""
        real = self._denoise(self.parts[0], x.real, tau)
        if len(self.parts) == 1:
            return real.clip(*self.limits)
        return real + 1j * self._denoise(self.parts[1], x.imag, tau)

    def _denoise(self, prox: UnitProx, x: Array, tau: float) -> Array:
        image = method_axes(x.reshape(self.shape), self.channel_axis)
        result = prox(np.ascontiguousarray(image, np.float32), tau)
        return caller_axes(result, self.channel_axis).ravel()
