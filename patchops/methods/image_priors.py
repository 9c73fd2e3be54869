"""Any prior, as a denoiser of images in unit scale with channels last."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from patchops._checks import Array
from patchops.methods.epll import FAST, MixtureDenoiser
from patchops.methods.frame import Scale, caller_axes
from patchops.methods.grouping import Grouping
from patchops.operators.extraction import PatchExtraction
from patchops.priors.averaging import PatchAverage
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
        self._first = _mixture_prox(shape, None, stride) if len(shape) > 2 else _signal_prox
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


def users_prox(
    prior: Any, shape: tuple[int, ...], scale: Scale, channel_axis: int | None
) -> UnitProx:
    """Adapt a prior that works in the caller's units and axes. A mixture is rescaled instead."""
    if isinstance(prior, GaussianMixturePrior):
        return _mixture_prox(shape, prior, FAST.stride)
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
        result = (
            result[..., None] if channel_axis is None else np.moveaxis(result, channel_axis, -1)
        )
        return ((result - scale.centre) / scale.span).astype(np.float32)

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


def _mixture_prox(
    shape: tuple[int, ...], prior: GaussianMixturePrior | None, stride: int
) -> UnitProx:
    """Return one round of a mixture, on an image that is mirrored out to a patch if it is smaller."""
    side = max(prior.patch_shape) if prior else 8
    padding = [(0, max(0, side - n)) for n in shape[:-1]] + [(0, 0)]
    if len(shape) == 4 and (prior is None or len(prior.patch_shape) < 3):
        padding[int(np.argmin(shape[:-1]))] = (0, 0)
    padded = tuple(n + after for n, (_, after) in zip(shape, padding, strict=True))
    denoiser = MixtureDenoiser(padded, replace(FAST, stride=stride), prior)

    def prox(image: Array, variance: float) -> Array:
        result = denoiser.prox(np.pad(image, padding, "symmetric"), variance)
        return result.reshape(padded)[tuple(map(slice, shape))]

    return prox


def _signal_prox(signal: Array, variance: float) -> Array:
    """The shipped mixture knows nothing of signals, so they get a hard threshold in the DCT."""
    patch = (min(16, len(signal)), 1)
    return PatchAverage(
        TransformPrior(patch, 4.0, exponent=0), PatchExtraction(signal.shape, patch)
    ).prox(signal, variance)
