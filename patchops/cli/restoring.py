"""Applying a restoration function to each image or volume of a picture."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from patchops.cli.axes import axis_roles, time_axis_of
from patchops.cli.masks import spread_over
from patchops.io.picture import Picture, with_fill


def restored_values(
    picture: Picture,
    restore: Callable[..., Any],
    slicewise: bool,
    mask: Picture | None,
    series: bool = False,
    factor: int = 1,
    keeps_hidden: bool = True,
) -> Any:
    """Restore each image, volume or `series`, with its channels together. What stays missing is NaN.

    So is what lies under alpha 0, unless it `keeps_hidden` colours.
    """
    apart, joint, channels = axis_roles(picture, slicewise)
    shared: dict[str, Any] = {"channel_axis": -1}
    if series and (time := time_axis_of(picture)) is not None:
        apart.remove(time)
        joint, shared["time_axis"] = [time, *joint], 0
    order, pixels = apart + joint + channels, picture.pixels
    if picture.missing is not None:
        pixels = np.where(picture.missing, np.float32("nan"), pixels)
    if (hidden := _hidden(picture)) is not None:
        pixels = np.where(hidden, np.float32("nan"), pixels)
    pixels = pixels.transpose(order)
    marks = None if mask is None else spread_over(mask, picture)
    holes = None if marks is None else marks.transpose(order)

    results = []
    # A volume whose last axis has 3 or 4 entries would be taken for colour without a channel axis.
    own = (...,) if channels else (..., None)
    for index in np.ndindex(pixels.shape[: len(apart)]):
        options = {} if holes is None else {"mask": holes[index][own]}
        image = pixels[index][own]
        if isinstance(image, np.ndarray) and image.dtype.kind == "f" and np.isnan(image).all():
            result = _blank(image, factor)
        else:
            result = restore(image, **shared, **options)
        results.append(result if channels else result[..., 0])
    shape = pixels.shape[: len(apart)] + results[0].shape
    stacked = np.stack(results).reshape(shape) if apart else results[0]
    values = stacked.transpose(np.argsort(order).tolist())
    if hidden is None:
        return values
    if values.shape == picture.pixels.shape:
        if not keeps_hidden:
            return np.where(hidden, np.float32("nan"), values)
        # What is masked must go, even where it does not show.
        return np.where(hidden if marks is None else hidden & ~marks, picture.pixels, values)
    # Enlarged alpha fades out over the rim of what was hidden, so that needs the colour beside it.
    from patchops._frontend.holes import nearest_known

    last = values if "S" in picture.axes else values[..., None]
    return nearest_known(last, np.isnan(last)).reshape(values.shape)


def _blank(image: Any, factor: int) -> Any:
    warnings.warn("An image holds only the mark for no data, and stays so.", stacklevel=2)
    return np.full((*(factor * n for n in image.shape[:-1]), image.shape[-1]), np.nan, image.dtype)


def _hidden(picture: Picture) -> Any:
    """Return where alpha is 0, if anything else shows. The colour there is no data."""
    if picture.alpha is None:
        return None
    clear = picture.alpha[..., 0] == 0
    if isinstance(clear, np.ndarray) and (not clear.any() or clear.all((-2, -1)).any()):
        return None
    return clear[..., None] if "S" in picture.axes else clear


def with_mask_as_holes(picture: Picture) -> Picture:
    """Return a picture in which GDAL's mask, which is read as alpha, marks holes to fill."""
    if "mask" not in picture.extras or picture.alpha is None:
        return picture
    holes = (picture.alpha if "S" in picture.axes else picture.alpha[..., 0]) == 0
    holes = np.broadcast_to(holes, picture.pixels.shape)
    missing = holes if picture.missing is None else holes | picture.missing
    return replace(picture, alpha=None, missing=missing)


def with_missing(picture: Picture, value: float) -> Picture:
    """Apply ``--missing``. Any value that the file declares still counts."""
    marked = with_fill(picture, value)
    if picture.missing is None or marked.missing is None:
        return marked
    return replace(picture, missing=picture.missing | marked.missing)
