"""A complex image as a real one with twice the channels."""

from typing import Any

import numpy as np

from patchops._runtime.checks import caller_axes, method_axes, one_of
from patchops.formulations.levels import noise_map
from patchops.noise.model import NoiseModel
from patchops.noise.terms import depends_on_signal, for_axes


def split(image: Any, sigma: Any, channel_axis: int | None) -> tuple[Any, Any]:
    """Return the real parts and then the imaginary ones on a last axis, and the noise of each."""
    pixels = method_axes(image, channel_axis)
    join = np.ma.concatenate if isinstance(image, np.ma.MaskedArray) else np.concatenate
    unknown = np.where(
        np.isnan(pixels), np.float32("nan"), np.float32(0)
    )  # In both parts, or neither.
    if isinstance(sigma, NoiseModel):
        sigma = for_axes(sigma, image.ndim, channel_axis)
        if (
            depends_on_signal(sigma)
            or sigma.rician
            or sigma.offset.size > 1
            or sigma.mixing is not None
        ):
            raise ValueError(
                "The noise of a complex image is even, and alike in both parts; give sigma as numbers, "
                "or a NoiseModel with only an offset and a psd."
            )
    elif isinstance(sigma, str):
        one_of(sigma, "For a complex image, a named sigma", ("white", "correlated"))
    elif np.ndim(sigma):
        levels = method_axes(noise_map(sigma, image.shape, channel_axis), channel_axis)
        sigma = np.concatenate([levels, levels], -1)
    return join([pixels.real + unknown, pixels.imag + unknown], -1), sigma


def joined(parts: Any, channel_axis: int | None) -> Any:
    """Undo `split`."""
    count = parts.shape[-1] // 2
    return caller_axes(parts[..., :count] + np.complex64(1j) * parts[..., count:], channel_axis)
