"""A picture with new values, in a type that does not lose them, and with metadata that is true of them."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from patchops._runtime.checks import Array
from patchops.io import _geotiff, _tiff_metadata
from patchops.io.picture import Picture, as_stored

# Values under this many counts, or a whole image whose deviation is under half of it, are few counts.
_FEW = 4
_FLOATS = "Whole numbers would lose the measurement, so floats are written."


def with_values(picture: Picture, values: Any, holds_floats: bool) -> Picture:
    """Return the picture with restored values in its own type, unless rounding would lose them."""
    # Eight bits of RGB are made for display, and count nothing.
    rgb = picture.sizes.get("S") == 3 and not picture.extras.get("grey samples")
    counts = picture.pixels.dtype.kind in "iu" and (picture.white > 255 or not rgb)
    if counts and any(map(_rounding_harms, _channels(_sample(picture, values), picture))):
        if holds_floats and not picture.premultiplied:
            warnings.warn(_FLOATS, stacklevel=2)
            picture = picture.as_float()
        else:
            warnings.warn(
                "The result spans few counts, so it is dithered to keep its mean; a .tif would hold it "
                "exactly.",
                stacklevel=2,
            )
            values = np.floor(values + _thresholds(picture.axes, values.shape))
    missing = None
    if picture.missing is not None:
        missing, same = np.isnan(values), values.shape == picture.pixels.shape
        values = np.where(
            missing, picture.pixels if same else picture.fill, _off_the_fill(picture, values)
        )
    result = replace(picture.with_pixels(values), missing=missing)
    zoom = {a: n // picture.sizes[a] for a, n in result.sizes.items() if n > picture.sizes[a]}
    return _enlarged(result, zoom) if zoom else result


def unscaled(values: Array, dtype: np.dtype, slope: float, intercept: float) -> Array | None:
    """Return the stored values of which `rescaled` gives the nearest to these; None if that loses them."""
    if (slope, intercept) == (1, 0) and values.dtype.kind != "f":
        return as_stored(values, dtype)
    exact = (values - np.float64(intercept)) / slope
    stored = as_stored(exact, dtype)
    if dtype.kind in "iu" and (
        np.abs(stored - exact).max() > 0.01 * np.ptp(exact) + 1 or _rounding_harms(exact)
    ):
        warnings.warn(_FLOATS, stacklevel=2)
        return None
    return stored


def _sample(picture: Picture, values: Any) -> Array:
    """Return the values; of lazy ones, only a chunk in which the input has few counts, if any has."""
    if isinstance(values, np.ndarray):
        return values
    pixels = picture.pixels.rechunk(values.chunks)
    for flat in np.unique(np.linspace(0, values.npartitions - 1, 9, dtype=int)):
        index = np.unravel_index(flat, values.numblocks)
        if any(_few_counts(c).any() for c in _channels(pixels.blocks[index].compute(), picture)):
            return values.blocks[index].compute()
    return np.zeros((1,) * values.ndim)


def _channels(values: Array, picture: Picture) -> Any:
    return (
        [values] if picture.channel_axis is None else np.moveaxis(values, picture.channel_axis, 0)
    )


def _few_counts(values: Array) -> Array:
    """Return a sample of the values, if they span few counts; or the faint ones, if those are many."""
    sample = values.flat[:: max(values.size // 100_000, 1) | 1].astype(float)
    sample = sample[np.isfinite(sample)]
    if not sample.size or sample.std() < _FEW / 2:
        return sample
    faint = sample[np.abs(sample) < _FEW]
    return faint if faint.size > sample.size / 4 and faint.mean() > 0.02 else faint[:0]


def _rounding_harms(values: Array) -> bool:
    few = _few_counts(values)
    return bool(few.size and np.abs(few - np.rint(few)).mean() > max(0.05 * few.std(), 1e-3))


def _thresholds(axes: str, shape: tuple[int, ...]) -> Array:
    """Return an ordered dither, from 0 to 1. Steps by the plastic number's powers spread most evenly."""
    steps = {"X": 0.7548776662, "Y": 0.5698402910}
    lines = (
        steps[a] * np.arange(n) if a in steps else [0] for a, n in zip(axes, shape, strict=True)
    )
    return np.mod(sum(np.ix_(*lines)), 1, dtype=np.float32).clip(0, 0.99)


def _off_the_fill(picture: Picture, values: Any) -> Any:
    """Keep a pixel that has data from being rounded or clipped to the value that says it has none."""
    if picture.pixels.dtype.kind not in "iu" or picture.fill is None:
        return values
    limits, fill = np.iinfo(picture.pixels.dtype), picture.fill
    rounded = np.rint(values).clip(limits.min, picture.white)
    upward = (fill == limits.min) | ((values >= fill) & (fill < picture.white))
    return np.where(rounded == fill, np.where(upward, fill + 1, fill - 1), values)


def _enlarged(picture: Picture, zoom: dict[str, int]) -> Picture:
    """Bring alpha, the pixel size and the position in line with enlarged pixels."""
    import skimage.transform

    picture, alpha, factor = replace(picture, zoom=zoom), picture.alpha, max(zoom.values())
    if alpha is not None:
        shape = picture.pixels.shape[: alpha.ndim - 1] + alpha.shape[-1:]
        smooth = skimage.transform.resize(alpha, shape, order=1, mode="edge", preserve_range=True)
        alpha = as_stored(smooth, alpha.dtype)
    return replace(
        picture,
        alpha=alpha,
        dpi=picture.dpi and (factor * picture.dpi[0], factor * picture.dpi[1]),
        spacing={a: size / zoom.get(a, 1) for a, size in picture.spacing.items()},
        affine=None if picture.affine is None else picture.affine @ picture.to_coarse,
        geo=picture.geo and _geotiff.finer(picture.geo, factor),
        extras=_tiff_metadata.enlarged(picture, factor, bool(zoom.keys() - set("YX"))),
    )


def as_spread(picture: Picture) -> Picture:
    """Return the form of a picture's standard deviation: its grid alone, and no offset."""
    form = picture.as_float().without_descriptions()
    gdal = [item for item in form.extras.get("gdal", []) if item[0].get("role") != "offset"]
    tiff = form.extras.get("tiff", {})
    if tiff.get("description", {}).get("cf"):  # Of ImageJ's calibrations, only a line carries over.
        tiff = tiff | {"description": {k: v for k, v in tiff["description"].items() if k != "cf"}}
    extras, scale = (
        form.extras | {"gdal": gdal, "tiff": tiff},
        form.scale and (abs(form.scale[0]), 0.0),
    )
    return replace(form, alpha=None, scale=scale, inverted=False, extras=extras)
