"""Applying a restoration function to a picture: its axes and its mask."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import skimage.transform

from patchops._runtime.checks import spatial_ndim
from patchops.io import _tiff_metadata
from patchops.io.picture import Picture


def with_channel_axis(picture: Picture, channel_axis: int | None, path: Path) -> Picture:
    """Name the channel axis of an array whose file does not."""
    shape, axes, named = picture.pixels.shape, picture.axes, not picture.extras.get("unnamed axes")
    if channel_axis is None:
        if not named and _looks_like_colour(shape):
            raise ValueError(
                f"{path} has shape {shape}, which looks like colour: pass --channel-axis -1."
            )
        return picture
    if not -len(shape) <= channel_axis < len(shape):
        raise ValueError(
            f"--channel-axis {channel_axis} is no axis of {path}, which has {len(shape)}."
        )
    at = channel_axis % len(shape)
    if not named:
        letter = "S" if at == len(shape) - 1 else "C"
        return replace(picture, axes=axes[1 : at + 1] + letter + axes[at + 1 :])
    if picture.channel_axis == at:
        return picture
    # Zarr's names are free text, so the caller may overrule what we made of them.
    if picture.channel_axis is None and axes[at] in ("IQTZ" if "zarr" in picture.extras else "IQ"):
        return replace(picture, axes=axes[:at] + "C" + axes[at + 1 :])
    raise ValueError(f"{path} says that its axes are {axes}; leave --channel-axis out.")


def _looks_like_colour(shape: tuple[int, ...]) -> bool:
    """Tell whether the library would take one volume of this array for colour."""
    try:
        spatial_ndim(shape[-3:] or (1,), None)
    except ValueError:
        return True
    return False


def axis_roles(picture: Picture, slicewise: bool) -> tuple[list[int], list[int], list[int]]:
    """Return the axes along which images are separate, those of space, and any of channels."""
    # A stack that does not say what it is counts as a volume.
    depth = (
        ""
        if slicewise
        else next((letter for letter in "ZIQ" if picture.axes.count(letter) == 1), "")
    )
    joint = [axis for axis, letter in enumerate(picture.axes) if letter in "YX" + depth]
    channels = [] if picture.channel_axis is None else [picture.channel_axis]
    apart = [axis for axis in range(len(picture.axes)) if axis not in joint + channels]
    return apart, joint, channels


def restore_picture(
    picture: Picture, restore: Callable[..., Any], slicewise: bool, mask: Picture | None
) -> Picture:
    """Restore each image or volume of a picture, with its channels together."""
    apart, joint, channels = axis_roles(picture, slicewise)
    order = apart + joint + channels
    pixels = picture.pixels.transpose(order)
    missing = None if mask is None else _missing(mask, picture).transpose(order)

    results = []
    for index in np.ndindex(pixels.shape[: len(apart)]):
        image, options = pixels[index], {} if missing is None else {"mask": missing[index]}
        # A volume whose last axis has 3 or 4 entries would be taken for colour without a channel axis.
        if not channels:
            image, options = (
                image[..., None],
                {name: value[..., None] for name, value in options.items()},
            )
        result = restore(image, channel_axis=-1, **options)
        results.append(result if channels else result[..., 0])
    stacked = (
        np.stack(results).reshape(pixels.shape[: len(apart)] + results[0].shape)
        if apart
        else results[0]
    )
    restored = picture.with_pixels(stacked.transpose(np.argsort(order).tolist()))
    factor = restored.pixels.shape[joint[-1]] // picture.pixels.shape[joint[-1]]
    in_depth = any(picture.axes[axis] not in "YX" for axis in joint)
    return restored if factor == 1 else _enlarged(restored, factor, in_depth)


def _missing(mask: Picture, picture: Picture) -> Any:
    """Spread a mask over the picture's axes. Any colour marks every channel, unless it is per channel."""
    missing, axes = mask.pixels != 0, mask.axes
    if isinstance(missing, np.ndarray) and not missing.any():
        raise ValueError("The mask is all black, so nothing is missing; its alpha is not read.")
    if "S" in axes and not mask.extras.get("per channel"):
        missing, axes = missing.any(axes.index("S")), axes.replace("S", "")
    if missing.shape == picture.pixels.shape:
        return missing
    sizes = dict(zip(picture.axes, picture.pixels.shape, strict=True))
    if [sizes.get(letter) for letter in axes] != list(missing.shape):
        raise ValueError(
            f"The mask has shape {mask.pixels.shape}, but the image has shape {picture.pixels.shape}."
        )
    spread = missing[tuple(slice(None) if letter in axes else None for letter in picture.axes)]
    return np.broadcast_to(spread, picture.pixels.shape)


def _enlarged(picture: Picture, factor: int, in_depth: bool) -> Picture:
    """Bring alpha and the pixel size in line with enlarged pixels."""
    alpha = picture.alpha
    if alpha is not None:
        shape = picture.pixels.shape[: alpha.ndim - 1] + alpha.shape[-1:]
        smooth = skimage.transform.resize(alpha, shape, order=1, mode="edge", preserve_range=True)
        alpha = (np.rint(smooth) if alpha.dtype.kind in "iu" else smooth).astype(alpha.dtype)
    dpi = picture.dpi and (factor * picture.dpi[0], factor * picture.dpi[1])
    return replace(
        picture, alpha=alpha, dpi=dpi, extras=_tiff_metadata.enlarged(picture, factor, in_depth)
    )
