"""The way into and out of a denoiser for a tensor, which keeps its device and its gradient."""

from collections.abc import Callable
from typing import Any

import numpy as np

from patchops._frontend.denoising import Denoising
from patchops._frontend.stated_noise import check_sigma
from patchops._runtime.checks import (
    axis_in_part,
    caller_axes,
    channels_last,
    floating,
    method_axes,
    scalar,
)
from patchops.denoisers.base import Denoiser, DenoiserContext, run
from patchops.formulations.scale import Scale
from patchops.solvers import (
    AnyArray,
    copied,
    detached,
    namespace,
    placed,
    plain,
    size_of,
    suits_numpy,
    without_gradient,
)


def denoised(
    in_numpy: Callable[[Any, Any, Any], Any],
    denoiser: Denoiser,
    image: AnyArray,
    sigma: Any,
    weight: Any,
    *,
    is_shipped: bool,
    is_plain: bool = True,
    slicewise: bool = False,
    channel_axis: int | None = None,
    data_range: float | None = None,
) -> AnyArray:
    """Denoise a tensor in white noise. Else ``in_numpy(image, sigma, weight)`` does, with no gradient.

    That is also the fast path of a denoiser that `is_shipped`, since it holds no tensor.
    """
    values = detached(image)
    stated = not isinstance(weight, str) and np.asarray(plain(weight)).dtype.kind in "iuf"
    stated = stated and size_of(sigma) == 1 and np.asarray(plain(sigma)).dtype.kind in "iuf"
    is_plain = is_plain and stated and values.dtype.kind != "c" and np.isfinite(values).all()
    if not is_plain or (is_shipped and suits_numpy(image, sigma, weight)):
        why = "that needs a whole, real image, and one number each as sigma and as weight"
        level = detached(sigma).item() if stated and hasattr(sigma, "item") else detached(sigma)
        result = placed(in_numpy(values, level, plain(weight)), image)
        return without_gradient(result, [image, sigma, weight], why)

    sigma, weight = scalar(sigma, "sigma", allow_zero=True), scalar(weight, "weight")
    values, pixels = channels_last(values, channel_axis), method_axes(floating(image), channel_axis)
    if slicewise and pixels.ndim != 4:
        raise ValueError(f"slicewise is for volumes, but the image has shape {tuple(image.shape)}.")
    check_sigma(values, plain(sigma))
    scale, xp = Denoising(denoiser).measure(values, plain(sigma), data_range), namespace(image)
    axis = axis_in_part(channel_axis, pixels.ndim) if slicewise else channel_axis

    def restored(part: AnyArray, scale: Scale, axis: int | None) -> AnyArray:
        if scale.apart:
            channels = (restored(part[..., [c]], own, None) for c, own in enumerate(scale.apart))
            return xp.concat(list(channels), axis=-1)
        noisy = scale.to_unit(part)
        context = DenoiserContext(units=(scale.centre, scale.span), channel_axis=axis)
        change = run(denoiser, noisy, weight**0.5 * sigma / scale.span, context) - noisy
        return part + scale.span * (~scale.is_clipped(noisy) * change)

    if not sigma:
        return copied(caller_axes(pixels, channel_axis))
    parts = [restored(part, scale, axis) for part in (pixels if slicewise else [pixels])]
    return caller_axes(xp.stack(parts) if slicewise else parts[0], channel_axis)
