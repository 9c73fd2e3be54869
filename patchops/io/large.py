"""Streaming: which files are opened as Dask arrays, and how those are computed into files."""

import contextlib
import math
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from patchops._runtime.files import is_dicom, is_zarr, replacing
from patchops.io import files, zarr_array
from patchops.io._complaints import heeded
from patchops.io._optional import require
from patchops.io.picture import Picture, check_size

# A tiled TIFF with more pixels than this is streamed.
_STREAM_FROM = 16_000_000


def is_large(path: Path) -> bool:
    """Tell whether a file is one to stream."""
    if is_zarr(path):
        return True
    if not path.is_file() or is_dicom(path):
        return False
    with path.open("rb") as start:
        if start.read(2) not in (b"II", b"MM"):
            return False
    import tifffile

    # The reader names any fault, and passes on what tifffile says.
    with (
        contextlib.suppress(Exception),
        warnings.catch_warnings(action="ignore"),
        heeded(),
        tifffile.TiffFile(path) as file,
    ):
        return (
            len(file.series) == 1
            and file.pages[0].is_tiled
            and math.prod(file.series[0].shape) > _STREAM_FROM
        )
    return False


def read(path: Path) -> Picture:
    """Open a Zarr array, or a TIFF's first series, lazily."""
    if is_zarr(path):
        return zarr_array.read(path)
    from patchops.io import tiled_tiff

    with files.naming_damage(path):
        return tiled_tiff.read(path)


def read_whole(path: Path, max_pixels: int) -> list[Picture]:
    """Load the images of any file, or a Zarr array, unless it declares too many pixels."""
    if not is_zarr(path):
        return files.read_all(path, max_pixels)
    picture = zarr_array.read(path)
    sizes = zip(picture.axes, picture.pixels.shape, strict=True)
    check_size(path, math.prod(n for letter, n in sizes if letter != "S"), max_pixels)
    return [loaded(picture)]


def write(path: Path, picture: Picture, progress: bool, workers: int | None) -> None:
    """Compute a picture into Zarr, or by way of a temporary Zarr array into a tiled TIFF."""
    require("dask")
    from tqdm.dask import TqdmCallback

    from patchops.io import tiled_tiff

    bar = TqdmCallback(desc="tiles", leave=False) if progress else contextlib.nullcontext()
    with replacing(path) as temporary, bar, require("dask").config.set(num_workers=workers):
        if is_zarr(path):
            zarr_array.write(temporary, picture, 2 if (path.parent / ".zgroup").is_file() else 3)
        else:
            picture = picture.as_pages()
            with replacing(temporary.with_suffix(".zarr"), keep=False) as folder:
                tiled_tiff.write(temporary, picture, zarr_array.write(folder, picture, 3))
    if is_zarr(path):
        zarr_array.list_in_group(path)


def as_lazy(picture: Picture) -> Picture:
    """Return a picture whose pixels are a Dask array."""
    return replace(picture, pixels=require("dask.array").asarray(picture.pixels))


def loaded(picture: Picture) -> Picture:
    """Return a picture in memory, for a format that cannot be streamed."""
    alpha = None if picture.alpha is None else np.asarray(picture.alpha)
    missing = None if picture.missing is None else np.asarray(picture.missing)
    return replace(picture, pixels=np.asarray(picture.pixels), alpha=alpha, missing=missing)
