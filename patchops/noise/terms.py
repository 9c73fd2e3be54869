"""Questions about a `NoiseModel` that its users need not ask."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from patchops._runtime.checks import Array
from patchops.noise.model import NoiseModel

_TERMS = ("curvature", "gain", "offset")


def depends_on_signal(model: NoiseModel) -> bool:
    """Tell whether the variance changes with intensity."""
    return bool(model.gain.any() or model.curvature.any())


def check_channels(model: NoiseModel, channels: int) -> None:
    """Refuse a model that was made for another image."""
    if model.gain.size not in (1, channels) or (
        model.spectrum is not None and len(model.spectrum) != channels
    ):
        raise ValueError(
            f"The noise model is for another number of channels than the image's {channels}."
        )


def of_channel(model: NoiseModel, c: int) -> NoiseModel:
    """Return the model of one channel alone."""
    terms = {name: getattr(model, name)[c % model.gain.size] for name in _TERMS}
    spectrum = None if model.spectrum is None else np.sqrt((model.spectrum**2).mean(0))
    return replace(model, spectrum=spectrum, **terms)


def joined(models: Sequence[NoiseModel], clip: tuple[float, float]) -> NoiseModel:
    """Return the white model whose channels have these models."""
    terms = {name: [getattr(model, name)[0] for model in models] for name in _TERMS}
    return NoiseModel(clip=clip, rician=all(model.rician for model in models), **terms)


def dark_point(model: NoiseModel) -> Array:
    """Return the intensity from which each channel's variance rises from zero, or else -∞."""
    a, b, c = model.curvature, model.gain, model.offset
    discriminant = b**2 - 4 * a * c
    root = np.sqrt(discriminant.clip(0))
    with np.errstate(divide="ignore", invalid="ignore"):
        points = np.where(b > 0, -2 * c / (b + root), (root - b) / (2 * a))
    return np.where(np.isfinite(points) & (discriminant >= -1e-9 * b**2), points, -np.inf)
