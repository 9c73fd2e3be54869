"""What a picture's file says of its pixels: how that follows `upscale`, and what an output drops of it."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from patchops._runtime.files import DECLARED, is_zarr, named_format
from patchops.io import _geotiff
from patchops.io.picture import Picture

# By field of `Picture`, which a format lists among those that it `keeps`.
_FIELDS = {
    "affine": "the position in the scanner, which .nii.gz keeps",
    "geo": "the position on Earth, which .tif keeps",
    "spacing": "the pixel size",
    "interval": "the time between frames",
    "scale": "the scale and offset of the values, so it holds the stored ones",
    "fill": "the mark that {0.fill:g} means no data; --float writes NaN there",
    "inverted": "the display of low values as white",
    "palette": "the lookup table",
    "icc": "the colour profile",
    "exif": "EXIF",
}
# Attributes by which GDAL, xarray and connectomics place a Zarr array.
_PLACING = {"GeoTransform", "transform", "spatial:transform", "resolution", "voxel_size", "offset"}


def warn_of_losses(path: Path, picture: Picture) -> None:
    """Say, in one warning, what the output's format has no place for."""
    kind = "zarr" if is_zarr(path) else named_format(path)
    if kind is None:
        return
    dropped = [f.header for name, f in DECLARED.items() if name != kind and name in picture.extras]
    dropped += [text for text, keeper in picture.unkept.items() if keeper != kind]
    for name, text in _FIELDS.items():
        value = getattr(picture, name)
        stated = value is not None and (
            name == "fill" or isinstance(value, np.ndarray) or bool(value)
        )
        if stated and name not in DECLARED[kind].keeps.split():
            dropped.append(text.format(picture))
    if any(dropped):
        warnings.warn(
            f"{path} has no place for {'; nor for '.join(filter(None, dropped))}.", stacklevel=2
        )


def enlarged(picture: Picture, zoom: dict[str, int]) -> Picture:
    """Bring alpha, the pixel size and the position in line with enlarged pixels."""
    import skimage.transform

    from patchops.io import _exif, _tiff_metadata

    picture, alpha, factor = replace(picture, zoom=zoom), picture.alpha, max(zoom.values())
    if alpha is not None:
        shape = picture.pixels.shape[: alpha.ndim - 1] + alpha.shape[-1:]
        smooth = skimage.transform.resize(alpha, shape, order=1, mode="edge", preserve_range=True)
        alpha = (np.rint(smooth) if alpha.dtype.kind in "iu" else smooth).astype(alpha.dtype)
    extras = _tiff_metadata.enlarged(picture, factor, bool(zoom.keys() - set("YX")))
    if stale := sorted(_PLACING & extras.get("zarr", {}).keys()):
        extras["zarr"] = {key: value for key, value in extras["zarr"].items() if key not in stale}
        warnings.warn(
            f"These attributes no longer hold, and are dropped: {', '.join(stale)}.", stacklevel=2
        )
    finer = replace(
        picture,
        alpha=alpha,
        dpi=picture.dpi and (factor * picture.dpi[0], factor * picture.dpi[1]),
        spacing={a: size / zoom.get(a, 1) for a, size in picture.spacing.items()},
        affine=None if picture.affine is None else picture.affine @ picture.to_coarse,
        geo=_geotiff.finer(picture.geo, picture.to_coarse),
        extras=extras,
    )
    return _exif.with_true_size(finer) if finer.exif or finer.xmp else finer
