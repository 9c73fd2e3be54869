"""Questions about a `NoiseModel` that its users need not ask."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.special

from patchops._runtime.checks import Array, method_axes
from patchops.noise.model import FREQUENCIES, NoiseModel
from patchops.operators.spectrum import NoiseSpectrum
from patchops.operators.transforms import dct_matrix

_TERMS = ("curvature", "gain", "offset")
_RADIAL_GRID = 32


def depends_on_signal(model: NoiseModel) -> bool:
    """Tell whether the variance changes with intensity."""
    return bool(model.gain.any() or model.curvature.any())


def is_white(model: NoiseModel) -> bool:
    """Tell whether pixels and channels are all independent."""
    if model.psd is None:
        return model.spectrum is None
    return model.mixing is None and not np.ptp(model.psd)


def check_channels(model: NoiseModel, channels: int) -> None:
    """Refuse a model that was made for another image."""
    rows = [len(matrix) for matrix in (model.spectrum, model.mixing) if matrix is not None]
    if model.gain.size not in (1, channels) or any(count != channels for count in rows):
        raise ValueError(
            f"The noise model is for another number of channels than the image's {channels}."
        )


def for_axes(model: NoiseModel, ndim: int, channel_axis: int | None) -> NoiseModel:
    """Return the model of a caller's array of `ndim` axes, with any channels of its psd last."""
    if model.psd is None:
        return model
    spatial = ndim - (channel_axis is not None)
    if model.psd.ndim - (model.mixing is not None) == spatial:
        return model
    if model._summary is not None:  # An estimate from a slice may serve a volume, or the reverse.
        return replace(model, psd=None)
    if model.mixing is not None or model.psd.ndim != ndim:
        raise ValueError(
            f"The noise model's psd has shape {model.psd.shape}, but the image has {spatial} axes "
            "besides any channels; give the psd one for each, of length 1 where the noise is white."
        )
    psd = method_axes(model.psd, channel_axis)
    if psd.shape[-1] == 1:
        return replace(model, psd=psd[..., 0])
    return replace(model, psd=psd, mixing=np.eye(psd.shape[-1]))


def spectrum_of(model: NoiseModel, shape: tuple[int, ...]) -> NoiseSpectrum | None:
    """Return the spectrum of the noise over its `sigma`, in an image of this shape with channels last."""
    *sides, channels = shape
    if is_white(model):
        return None
    if model.psd is None:
        lines = [
            np.fft.fftfreq(_RADIAL_GRID if axis >= -2 else 1) for axis in range(-len(sides), 0)
        ]
        radii = np.sqrt(sum(line**2 for line in np.ix_(*lines)))
        levels = [np.interp(radii, FREQUENCIES, row) for row in model.spectrum]
        return NoiseSpectrum(np.stack(levels, -1) ** 2, dct_matrix((channels,)).T)
    if model.mixing is None:
        shared = NoiseSpectrum(model.psd[..., None]).power
        spectrum = NoiseSpectrum(np.repeat(shared, channels, -1))
    else:
        spectrum = NoiseSpectrum(model.psd, model.mixing)
    while spectrum.ndim > len(sides):  # The image is a slice of the model's volume.
        spectrum = spectrum.sliced(0)
    return _with_unit_variances(spectrum)


def with_spectrum(model: NoiseModel, spectrum: NoiseSpectrum) -> NoiseModel:
    """Return the white `model` with noise of this spectrum, times its `sigma`, in place of its own."""
    power, mixing, channels = spectrum.power, spectrum.mixing, len(spectrum.mixing)
    unit = _with_unit_variances(spectrum)
    while unit.ndim > 2:
        unit = unit.sliced(0)
    lines = np.ix_(*map(np.fft.fftfreq, unit.power.shape[:-1]))
    apart = np.sqrt(sum(line**2 for line in lines)).reshape(-1, 1) - FREQUENCIES
    shares = scipy.special.softmax(-((2 * apart / np.gradient(FREQUENCIES)) ** 2), axis=0)
    planes = unit.power.reshape(len(shares), -1) @ (dct_matrix((channels,)) @ unit.mixing).T ** 2
    summary = np.sqrt(planes.T @ shares + 1e-12)
    terms = {name: getattr(model, name) * spectrum.variances for name in _TERMS}
    psd = (power @ mixing[0] ** 2, None) if channels == 1 else (power, mixing)
    return replace(model, psd=psd[0], mixing=psd[1], spectrum=summary, _summary=summary, **terms)


def _with_unit_variances(spectrum: NoiseSpectrum) -> NoiseSpectrum:
    return spectrum.mixed(np.diag((spectrum.variances + 1e-300) ** -0.5))


def of_channel(model: NoiseModel, c: int) -> NoiseModel:
    """Return the model of one channel alone."""
    terms = {name: getattr(model, name)[c % model.gain.size] for name in _TERMS}
    if model.mixing is not None:
        terms |= {
            "psd": model.psd @ (model.mixing[c] ** 2 + 1e-30),
            "spectrum": None,
            "_summary": None,
        }
    elif model.psd is None and model.spectrum is not None:
        terms["spectrum"] = np.sqrt((model.spectrum**2).mean(0))
    return replace(model, mixing=None, **terms)


def joined(models: Sequence[NoiseModel], clip: tuple[float, float]) -> NoiseModel:
    """Return the white model whose channels have these models."""
    terms: dict[str, Any] = {name: [getattr(model, name)[0] for model in models] for name in _TERMS}
    return NoiseModel(clip=clip, rician=all(model.rician for model in models), **terms)


def dark_point(model: NoiseModel) -> Array:
    """Return the intensity from which each channel's variance rises from zero, or else -∞."""
    a, b, c = model.curvature, model.gain, model.offset
    discriminant = b**2 - 4 * a * c
    root = np.sqrt(discriminant.clip(0))
    with np.errstate(divide="ignore", invalid="ignore"):
        points = np.where(b > 0, -2 * c / (b + root), (root - b) / (2 * a))
    return np.where(np.isfinite(points) & (discriminant >= -1e-9 * b**2), points, -np.inf)
