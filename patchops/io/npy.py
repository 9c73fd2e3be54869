"""NumPy's ``.npy``."""

from pathlib import Path

import numpy as np

from patchops._runtime.files import created
from patchops.io.picture import LimitError, Picture, check_size


def read(path: Path, max_pixels: int) -> list[Picture]:
    """Read an array of numbers. It names no axes, so all are taken as space."""
    try:
        mapped = np.load(path, mmap_mode="r", allow_pickle=False)
    except ValueError as error:
        if "Python objects" in str(error):
            raise LimitError(
                f"{path} holds Python objects, which are never unpickled; save numbers."
            ) from None
        raise
    check_size(path, mapped.size, max_pixels)
    return [
        Picture(
            np.array(mapped, np.uint8 if mapped.dtype == bool else None),
            plain_axes(mapped.ndim),
            extras={"unnamed axes": True},
        )
    ]


def plain_axes(ndim: int) -> str:
    """Name the last three axes as space, and any before them as separate images."""
    return "T" * (ndim - 3) + "ZYX"[max(3 - ndim, 0) :]


def write(path: Path, pictures: list[Picture]) -> None:
    """Write one array."""
    with created(path) as file:
        np.save(file, pictures[0].with_alpha(), allow_pickle=False)
