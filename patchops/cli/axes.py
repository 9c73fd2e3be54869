"""What each axis of a picture means."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

from patchops._runtime.checks import spatial_ndim
from patchops.io.picture import Picture


def with_axes(picture: Picture, axes: str | None, channel_axis: int | None, path: Path) -> Picture:
    """Apply ``--axes`` or ``--channel-axis``."""
    unnamed, ndim = picture.extras.get("unnamed axes"), picture.pixels.ndim
    if axes is None:
        picture = _with_channel_axis(picture, channel_axis, path)
        if unnamed and ndim - (channel_axis is not None) > 3:
            warnings.warn(
                f"Its axes are taken as {picture.axes}; if they are not, pass --axes.", stacklevel=2
            )
        return picture
    if channel_axis is not None:
        raise ValueError("--axes names the channel axis too; leave --channel-axis out.")
    if len(axes) != ndim:
        raise ValueError(
            f"--axes {axes} names {len(axes)} axes, but {path} has shape {picture.pixels.shape}."
        )
    axes = axes[:-1] + "S" if axes.endswith("XC") else axes
    # Any file may be wrong about its stack; but only free text leaves the plane in doubt.
    moved = any(old != new and old in "YXS" for old, new in zip(picture.axes, axes, strict=True))
    if moved and not unnamed and "zarr" not in picture.extras:
        raise ValueError(
            f"{path} says that its axes are {picture.axes}; --axes must keep its X and Y."
        )
    extras: dict[str, Any] = picture.extras | {"unnamed axes": False, "guessed T": False}
    if "tiff" in extras and axes != picture.axes:  # These go by the old axes.
        fields = extras["tiff"].get("description", {}).items()
        kept = {key: value for key, value in fields if key not in ("Channel", "Plane")}
        extras["tiff"] = extras["tiff"] | {"description": kept}
    return replace(picture, axes=axes, extras=extras)


def _with_channel_axis(picture: Picture, channel_axis: int | None, path: Path) -> Picture:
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


def time_axis_of(picture: Picture) -> int | None:
    """Return the axis of a series, if the file or ``--axes`` names one that has several frames."""
    guessed = picture.extras.get("unnamed axes") or picture.extras.get("guessed T")
    axis = picture.axes.rfind("T")
    return None if guessed or axis < 0 or picture.pixels.shape[axis] < 2 else axis


def axis_roles(picture: Picture, slicewise: bool) -> tuple[list[int], list[int], list[int]]:
    """Return the axes along which images are separate, those of space, and any of channels."""
    stack = picture.stack_letter
    depth = stack if picture.sizes.get(stack, 1) > 1 and not slicewise else ""
    joint = [axis for axis, letter in enumerate(picture.axes) if letter in "YX" + depth]
    channels = [] if picture.channel_axis is None else [picture.channel_axis]
    apart = [axis for axis in range(len(picture.axes)) if axis not in joint + channels]
    return apart, joint, channels
