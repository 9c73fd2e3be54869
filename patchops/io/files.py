"""Reading any supported file by its content, and writing one by its name."""

import contextlib
import importlib
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from patchops._runtime.files import (
    FORMATS,
    MAX_PIXELS,
    PICTURE_FORMATS,
    is_zarr,
    named_format,
    replacing,
)
from patchops.io._complaints import heeded
from patchops.io.picture import LimitError, Picture
from patchops.io.recognition import format_of

_MODULES = {"jpeg": "photo", "webp": "photo", "bmp": "photo"}
# What only its own format can hold of a scientific file.
_HEADERS = {
    "nifti": "NIfTI's affine and header",
    "fits": "the FITS header and its WCS",
    "mrc": "the MRC header and its origin",
}


def _module(kind: str) -> Any:
    return importlib.import_module(f"patchops.io.{_MODULES.get(kind, kind)}")


@contextlib.contextmanager
def naming_damage(path: Path) -> Iterator[None]:
    """Turn whatever a decoder raises, which on a damaged file is of every type, into one clear error."""
    try:
        yield
    except (ImportError, LimitError, MemoryError):
        raise
    except Exception as error:
        cause = " ".join(str(error).split()).rstrip(".") or type(error).__name__
        raise ValueError(f"{path} is damaged or cut short: {cause}.") from None


def read_all(path: Path, max_pixels: int = MAX_PIXELS) -> list[Picture]:
    """Return the images of a file: one, each series of a TIFF, or the science images of a FITS file."""
    reader = _module(format_of(path))
    with naming_damage(path), heeded():
        pictures = reader.read(path, max_pixels)
    if not pictures:
        raise ValueError(f"{path} is damaged or cut short: it holds no image.")
    return pictures


def read(path: Path, max_pixels: int = MAX_PIXELS) -> Picture:
    """Return the first image of a file."""
    return read_all(path, max_pixels)[0]


def check_writable(path: Path, pictures: list[Picture]) -> None:
    """Refuse a format that would lose part of these pictures."""
    kind, picture = named_format(path), pictures[0]
    if kind == "dicom":
        raise ValueError(f"DICOM is read, not written; name a .nii.gz output instead of {path}.")
    if kind is None or kind == "zarr":
        written = (suffix for suffix, name in FORMATS.items() if name != "dicom")
        raise ValueError(f"{path} must end in one of {', '.join(written)}.")
    if kind == "tiff" and "Y" not in picture.axes:
        raise ValueError(
            f"TIFF cannot hold axes {picture.axes}; name a .npy output instead of {path}."
        )
    lost = None
    if len(pictures) > 1 and kind != "tiff" and not (kind == "fits" and kind in picture.extras):
        lost = f"{len(pictures)} separate images"
    elif kind in PICTURE_FORMATS:
        lost = _lost_in_picture(kind, picture)
    elif kind in _HEADERS:
        lost = "its alpha" if picture.alpha is not None else _module(kind).lost(picture)
    if lost:
        raise ValueError(
            f"{path.suffix.lower()} cannot hold {lost}; name a .tif output instead of {path}."
        )


def _lost_in_picture(kind: str, picture: Picture) -> str | None:
    dtype, sizes = picture.pixels.dtype, picture.sizes
    if sorted(picture.axes.replace("S", "")) != ["X", "Y"] or sizes.get("S", 3) != 3:
        return f"a stack with axes {picture.axes}"
    if dtype.kind != "u" or dtype.itemsize > (2 if kind == "png" else 1):
        return f"{np.dtype(dtype).name} values"
    if picture.alpha is not None and (kind in ("jpeg", "bmp") or picture.alpha.shape[-1] > 1):
        return "its alpha"
    return None


def write(path: Path, pictures: list[Picture]) -> None:
    """Write a file whole or not at all."""
    check_writable(path, pictures)
    kind = named_format(path) or ""
    if kind in PICTURE_FORMATS:
        pictures = [picture.straight().as_pages() for picture in pictures]
    with replacing(path) as temporary:
        _module(kind).write(temporary, pictures)


def warn_of_dropped_header(path: Path, picture: Picture) -> None:
    """Say what the output's format has no place for."""
    kind = named_format(path)
    dropped = [text for name, text in _HEADERS.items() if name in picture.extras and name != kind]
    if picture.affine is not None and kind != "nifti" and not dropped:
        dropped = ["the position in the scanner, which .nii.gz keeps"]
    if {"scale_factor", "add_offset"} & picture.extras.get("zarr", {}).keys() and not is_zarr(path):
        dropped.append("scale_factor and add_offset, so it holds the stored values")
    if picture.fill is not None and kind not in ("tiff", "fits") and not is_zarr(path):
        dropped.append(f"the mark that {picture.fill:g} means no data; --float writes NaN there")
    for text in dropped:
        warnings.warn(f"{path} has no place for {text}.", stacklevel=2)
