"""Streaming: which files are opened as Dask arrays, and how those are computed into files."""

import contextlib
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import tifffile

from patchops._runtime.files import is_zarr, replacing
from patchops.io import files, tiled_tiff, zarr_array
from patchops.io._optional import require
from patchops.io.picture import Picture, check_size

# A tiled TIFF with more pixels than this is streamed.
_STREAM_FROM = 16_000_000


def is_large(path: Path) -> bool:
    """Tell whether a file is one to stream."""
    if is_zarr(path):
        return True
    with (
        contextlib.suppress(Exception),
        tifffile.TiffFile(path) as file,
    ):  # The reader names any fault.
        return (
            len(file.series) == 1
            and file.pages[0].is_tiled
            and math.prod(file.series[0].shape) > _STREAM_FROM
        )
    return False


def read(path: Path) -> Picture:
    """Open a Zarr array, or a TIFF's first series, lazily."""
    return zarr_array.read(path) if is_zarr(path) else tiled_tiff.read(path)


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

    bar = TqdmCallback(desc="tiles", leave=False) if progress else contextlib.nullcontext()
    with replacing(path) as temporary, bar, require("dask").config.set(num_workers=workers):
        if is_zarr(path):
            zarr_array.write(temporary, picture)
            return
        with replacing(temporary.with_suffix(".zarr"), keep=False) as folder:
            tiled_tiff.write(temporary, picture, zarr_array.write(folder, picture))


def as_lazy(picture: Picture) -> Picture:
    """Return a picture whose pixels are a Dask array."""
    return replace(picture, pixels=require("dask.array").asarray(picture.pixels))


def loaded(picture: Picture) -> Picture:
    """Return a picture in memory, for a format that cannot be streamed."""
    alpha = None if picture.alpha is None else np.asarray(picture.alpha)
    return replace(picture, pixels=np.asarray(picture.pixels), alpha=alpha)
