"""A picture with new values, and metadata that is true of them."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from patchops.io import _geotiff
from patchops.io.meaning import enlarged
from patchops.io.picture import Picture


def with_values(picture: Picture, values: Any) -> Picture:
    """Return the picture with restored values in its own type, and metadata that is true of them."""
    missing = None
    if picture.missing is not None:
        missing, same = np.isnan(values), values.shape == picture.pixels.shape
        values = np.where(
            missing, picture.pixels if same else picture.fill, _off_the_fill(picture, values)
        )
    result = replace(picture.with_pixels(values), missing=missing)
    if picture.pixels.dtype.kind in "iu" and isinstance(values, np.ndarray):
        _warn_of_rounding(values, result.pixels)
    zoom = {a: n // picture.sizes[a] for a, n in result.sizes.items() if n > picture.sizes[a]}
    return enlarged(result, zoom) if zoom else result


def as_spread(picture: Picture) -> Picture:
    """Return the form of a picture's standard deviation, to which no offset or display range applies."""
    form = picture.as_float()
    extras, stale = dict(form.extras), {"add_offset", "valid_range", "c0", "min", "max", "Ranges"}
    if "gdal" in extras:
        extras["gdal"] = _geotiff.without(extras["gdal"], 'role="offset"')
    if "zarr" in extras:
        extras["zarr"] = {key: value for key, value in extras["zarr"].items() if key not in stale}
    if fields := extras.get("tiff", {}).get("description"):
        # ImageJ's calibration needs all its coefficients, and only a straight line carries over.
        kept = {key: value for key, value in fields.items() if key not in stale | {"cf"}}
        kept |= {"cf": 0, "c0": 0} if fields.get("cf") == 0 else {}
        extras["tiff"] = extras["tiff"] | {"description": kept}
    scale = form.scale and (abs(form.scale[0]), 0.0)
    return replace(form, alpha=None, scale=scale, extras=extras)


def _off_the_fill(picture: Picture, values: Any) -> Any:
    """Keep a pixel that has data from being rounded or clipped to the value that says it has none."""
    if picture.pixels.dtype.kind not in "iu" or picture.fill is None:
        return values
    limits, fill = np.iinfo(picture.pixels.dtype), picture.fill
    rounded = np.rint(values).clip(limits.min, picture.white)
    upward = (fill == limits.min) | ((values >= fill) & (fill < picture.white))
    return np.where(rounded == fill, np.where(upward, fill + 1, fill - 1), values)


def _warn_of_rounding(values: Any, stored: Any) -> None:
    sample = (slice(None, None, max(values.size // 100_000, 1) | 1),)
    exact, rounded = values.flat[sample], stored.flat[sample]
    if exact.std() < 2 and np.abs(exact - rounded).mean() > max(0.05 * exact.std(), 1e-3):
        warnings.warn(
            "The result spans so few counts that rounding harms it; pass --float.", stacklevel=2
        )
