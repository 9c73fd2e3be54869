"""Trying a writer before any work is done: what it refuses, and what it drops."""

import tempfile
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from patchops._runtime.files import blaming, check_folder_of
from patchops._runtime.quiet import ignoring
from patchops.io import files
from patchops.io._complaints import cause
from patchops.io.formats import FORMATS, SUFFIXES, named_format
from patchops.io.picture import Picture

# By field of `Picture`, which a format lists among those that it `keeps`.
_FIELDS = {
    "affine": "the position in the scanner, which .nii.gz keeps",
    "geo": "the position on Earth, which .tif keeps",
    "spacing": "the pixel size",
    "dpi": "the dots per inch",
    "interval": "the time between frames",
    "scale": "the scale and offset of the values, so it holds the stored ones",
    "fill": "the mark that {0.fill:g} means no data; as floats, it would hold NaN there",
    "inverted": "the display of low values as white",
    "palette": "the lookup table",
    "icc": "the colour profile",
    "exif": "EXIF",
    "xmp": "XMP",
}


def rehearse(path: Path, pictures: list[Picture], factor: int = 1) -> None:
    """Write a blank tile or frame, with the real metadata and sound.

    Refuse a format that cannot hold these pictures once they are `factor` times as large, and name in
    one warning all that they state and it has no place for.
    """
    if (kind := named_format(path)) == "DICOM":
        raise ValueError(f"DICOM is read, not written; name a .nii.gz output instead of {path}.")
    if not kind:
        written = (suffix for suffix, name in SUFFIXES.items() if name != "DICOM")
        raise ValueError(f"{path} must end in one of {', '.join(written)}.")
    check_folder_of(path)
    other = {"TIFF": ".npy", "video": ".mkv or .tif"}.get(kind, ".tif")
    if lost := _ruled_out(kind, pictures, factor):
        raise ValueError(f"{path} cannot hold {lost}; name a {other} output instead.")
    blanks = [_blank(picture, factor, kind == "video") for picture in pictures]
    unkept: Any = getattr(files.module(FORMATS[kind].module), "unkept", lambda *_: [])
    with blaming(path), tempfile.TemporaryDirectory(".partial", ".", path.parent) as folder:
        try:
            with ignoring():
                files.write_as(kind, trial := Path(folder, path.name), blanks)
        except (ImportError, OSError):
            raise
        except Exception as error:
            lost = f"this image ({cause(error)})"
            raise ValueError(f"{path} cannot hold {lost}; name a {other} output instead.") from None
        dropped = unkept(trial, pictures[0]) + [t for p in pictures for t in _dropped(kind, p)]
    if listing := "; nor for ".join(dict.fromkeys(dropped)):
        warnings.warn(f"{path} has no place for {listing}.", stacklevel=2)


def _ruled_out(kind: str, pictures: list[Picture], factor: int) -> str | None:
    """Return what the format's own definition excludes. Some writers would drop it in silence."""
    form, picture = FORMATS[kind], pictures[0]
    sizes, dtype, axes = picture.sizes, picture.pixels.dtype, picture.axes.replace("S", "")
    alphas = 0 if picture.alpha is None else picture.alpha.shape[-1]
    if pictures[1:] and kind not in ("TIFF", "FITS"):
        return f"{len(pictures)} separate images"
    if form.axes and (sorted(axes) != sorted(form.axes) or sizes.get("S", 3) != 3):
        return f"axes {picture.axes}, but only {form.axes}, in grey or colour (see --axes)"
    if form.types and dtype.str[1:] not in form.types.split():
        return f"{dtype.name} values"
    if factor * max(sizes.get(letter, 1) for letter in "YX") > form.longest:
        return f"a side of over {form.longest} pixels"
    return (
        "its alpha"
        if alphas and ("alpha" not in form.keeps or (form.axes and alphas > 1))
        else None
    )


def _blank(picture: Picture, factor: int, frame: bool) -> Picture:
    """Return a picture's form with a few zeros: two whole frames, or a tile of every plane."""
    sizes = zip(picture.axes, picture.pixels.shape, strict=True)
    if frame:
        shape = [min(n, 2) if a == "T" else n * factor if a in "YX" else n for a, n in sizes]
    else:
        shape = [min(n, 5) if a in "YX" else n for a, n in sizes]
    alpha, plane = picture.alpha, shape[: len(picture.axes.replace("S", ""))]
    return replace(
        picture,
        pixels=np.zeros(shape, picture.pixels.dtype),
        alpha=None if alpha is None else np.zeros((*plane, alpha.shape[-1]), alpha.dtype),
        missing=None if picture.missing is None else np.zeros(shape, bool),
        zoom=picture.zoom or dict.fromkeys("YX" * (frame and factor > 1), factor),
    )


def _dropped(kind: str, picture: Picture) -> list[str]:
    found = [text for text, keeper in picture.unkept.items() if keeper != kind]
    for name in (name for name in _FIELDS if name not in FORMATS[kind].keeps.split()):
        value = getattr(picture, name)
        if name == "fill":  # Zero is a mark; NaN needs none.
            value = value is not None and not np.isnan(value)
        if isinstance(value, np.ndarray) or value:
            found.append(_FIELDS[name].format(picture))
    return found
