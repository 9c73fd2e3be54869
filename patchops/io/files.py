"""Reading any supported file by its content, and writing one by its name."""

import logging
from pathlib import Path
from typing import Any

import numpy as np

from patchops._runtime.files import FORMATS, MAX_PIXELS, named_format, replacing
from patchops.io import npy, photo, png, tiff
from patchops.io.picture import LimitError, Picture

_BY_SIGNATURE = {
    b"\x89PNG": png,
    b"\xff\xd8": photo,
    b"RIFF": photo,
    b"II": tiff,
    b"MM": tiff,
    b"\x93NUMPY": npy,
}
_WRITERS = {"png": png, "jpeg": photo, "webp": photo, "tiff": tiff, "npy": npy}

# The decoders' own complaints would repeat ours, less clearly.
for _name in ("tifffile", "imagecodecs"):
    logging.getLogger(_name).addHandler(logging.NullHandler())


def read_all(path: Path, max_pixels: int = MAX_PIXELS) -> list[Picture]:
    """Return the images of a file: one, or each series of a TIFF."""
    with path.open("rb") as file:
        start = file.read(8)
    reader: Any = next(
        (module for mark, module in _BY_SIGNATURE.items() if start.startswith(mark)), None
    )
    if reader is None:
        raise ValueError(
            f"{path} is {'not' if start else 'empty, not'} a PNG, TIFF, JPEG, WebP or .npy file."
        )
    try:
        pictures = reader.read(path, max_pixels)
    except (LimitError, MemoryError):
        raise
    except Exception as error:  # Decoders raise errors of every type on a damaged file.
        raise ValueError(
            f"{path} is damaged or cut short: {error or type(error).__name__}."
        ) from None
    if not pictures:
        raise ValueError(f"{path} is damaged or cut short: it holds no image.")
    return pictures


def read(path: Path, max_pixels: int = MAX_PIXELS) -> Picture:
    """Return the first image of a file."""
    return read_all(path, max_pixels)[0]


def check_writable(path: Path, pictures: list[Picture]) -> None:
    """Refuse a format that would lose part of these pictures."""
    suffix, picture = path.suffix.lower(), pictures[0]
    if (writer := _WRITERS.get(named_format(path) or "")) is None:
        raise ValueError(f"{path} must end in one of {', '.join(FORMATS)}.")
    dtype, lost = picture.pixels.dtype, None
    rgb = picture.axes == "YXS" and picture.pixels.shape[-1] == 3
    if writer is tiff and picture.axes[-2:] not in ("YX", "XS") and "YXC" not in picture.axes:
        raise ValueError(
            f"TIFF cannot hold axes {picture.axes}; name a .npy output instead of {path}."
        )
    if len(pictures) > 1 and writer is not tiff:
        lost = f"{len(pictures)} separate images"
    elif writer in (png, photo):
        if picture.axes != "YX" and not rgb:
            lost = f"a stack with axes {picture.axes}"
        elif dtype.kind != "u" or dtype.itemsize > (2 if writer is png else 1):
            lost = f"{np.dtype(dtype).name} values"
        elif picture.alpha is not None and (
            named_format(path) == "jpeg" or picture.alpha.shape[-1] > 1
        ):
            lost = "its alpha"
    if lost:
        raise ValueError(f"{suffix} cannot hold {lost}; name a .tif output instead of {path}.")


def write(path: Path, pictures: list[Picture]) -> None:
    """Write a file whole or not at all."""
    check_writable(path, pictures)
    writer: Any = _WRITERS[FORMATS[path.suffix.lower()]]
    if writer in (png, photo):
        pictures = [picture.straight() for picture in pictures]
    with replacing(path) as temporary:
        writer.write(temporary, pictures)
