"""Reading any supported file by its content, and writing one by its name."""

import contextlib
import errno
import importlib
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from patchops._runtime.files import (
    DECLARED,
    FORMATS,
    MAX_PIXELS,
    named_format,
    replacing,
)
from patchops.io._complaints import heeded
from patchops.io.picture import LimitError, Picture
from patchops.io.recognition import format_of

_OF_THE_SYSTEM = errno.EACCES, errno.EPERM, errno.EMFILE, errno.ENOMEM
_UNSUPPORTED = re.compile(r"not supported|[Uu]nsupported|not implemented|requires the")


def module_of(kind: str) -> Any:
    """Return the module that has a format's `read`, and any `write` and `lost`."""
    return importlib.import_module(DECLARED[kind].module)


@contextlib.contextmanager
def naming_damage(path: Path) -> Iterator[None]:
    """Turn whatever a decoder raises, which on a damaged file is of every type, into one clear error."""
    try:
        yield
    except (ImportError, LimitError, MemoryError):
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.errno in _OF_THE_SYSTEM:
            raise
        said = getattr(error, "strerror", None) or str(error)
        cause = " ".join(said.split()).rstrip(".") or type(error).__name__
        if isinstance(error, NotImplementedError) or _UNSUPPORTED.search(cause):
            raise LimitError(
                f"{path} uses a feature that cannot be read ({cause}); save it again in a plainer form."
            ) from None
        raise ValueError(f"{path} is damaged or cut short: {cause}.") from None


def read_all(path: Path, max_pixels: int = MAX_PIXELS) -> list[Picture]:
    """Return the images of a file: one, each series of a TIFF, or the science images of a FITS file."""
    reader = module_of(format_of(path))
    with naming_damage(path), heeded():
        pictures = reader.read(path, max_pixels)
    if not pictures:
        raise ValueError(f"{path} is damaged or cut short: it holds no image.")
    ending = path.suffix[1:]
    for beside in (
        path.with_suffix(f".{end}") for end in ("wld", f"{ending}w", f"{ending[:1]}{ending[-1:]}w")
    ):
        if ending and beside.is_file():
            pictures[0].unkept[f"the position in {beside.name}"] = ""
    return pictures


def read(path: Path, max_pixels: int = MAX_PIXELS) -> Picture:
    """Return the first image of a file."""
    return read_all(path, max_pixels)[0]


def check_writable(path: Path, pictures: list[Picture], factor: int = 1) -> None:
    """Refuse a format that would lose part of these pictures, once they are `factor` times as large."""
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
    module, lost = module_of(kind), None
    if len(pictures) > 1 and kind != "tiff" and not (kind == "fits" and kind in picture.extras):
        lost = f"{len(pictures)} separate images"
    elif DECLARED[kind].picture:
        lost = _lost_in_picture(picture)
    if not lost and hasattr(module, "lost"):
        shape = [
            n * factor if a in "YX" else n
            for a, n in zip(picture.axes, picture.pixels.shape, strict=True)
        ]
        blank = np.broadcast_to(np.zeros((), picture.pixels.dtype), shape)
        lost = module.lost(replace(picture, pixels=blank), path)
    if lost:
        raise ValueError(
            f"{path.suffix.lower()} cannot hold {lost}; name a .tif output instead of {path}."
        )


def _lost_in_picture(picture: Picture) -> str | None:
    dtype = picture.pixels.dtype
    if sorted(picture.axes.replace("S", "")) != ["X", "Y"] or picture.sizes.get("S", 3) != 3:
        return f"a stack with axes {picture.axes}"
    if dtype.kind != "u" or dtype.itemsize > 2:
        return f"{np.dtype(dtype).name} values"
    return "its alpha" if picture.alpha is not None and picture.alpha.shape[-1] > 1 else None


def write(path: Path, pictures: list[Picture]) -> None:
    """Write a file whole or not at all."""
    check_writable(path, pictures)
    kind = named_format(path) or ""
    if DECLARED[kind].picture:
        pictures = [picture.straight().as_pages() for picture in pictures]
    with replacing(path) as temporary:
        module_of(kind).write(temporary, pictures)
