"""Zarr arrays and tiled TIFFs, as Dask arrays that are never loaded whole."""

import contextlib
import importlib
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from patchops._checks import Array
from patchops._files import is_zarr, replacing
from patchops.io import tiff
from patchops.io.npy import plain_axes
from patchops.io.picture import Picture

# A tiled TIFF with more pixels than this is streamed.
_STREAM_FROM = 16_000_000
_CHUNK, _TILE = 1024, 512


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


def require(name: str) -> Any:
    """Import one of the optional modules for large images, or say how to install it."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise ImportError(
            f'Large images need {name}. In the patchops clone, run: pip install ".[large]"'
        ) from None


@dataclass(frozen=True)
class _TiffWindows:
    """Reads parts of a TIFF. It holds no open file, so it can be sent to a worker."""

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype
    ndim: int

    def __getitem__(self, window: tuple[slice, ...]) -> Array:
        with tifffile.imread(self.path, aszarr=True, level=0) as store:
            return require("zarr").open(store, mode="r")[window]


def read(path: Path) -> Picture:
    """Open a Zarr array, or a TIFF's first series, lazily."""
    arrays, zarr = require("dask.array"), require("zarr")
    if not is_zarr(path):
        with tifffile.TiffFile(path) as file:
            series = file.series[0]
            chunks = [
                _CHUNK if letter in "YX" else -1 if letter == "S" else 1 for letter in series.axes
            ]
            windows = _TiffWindows(path.resolve(), series.shape, series.dtype, len(series.shape))
            lazy = arrays.from_array(
                windows, chunks, name=False, meta=np.empty((0,) * windows.ndim, series.dtype)
            )
            return tiff.described(path, file, 0, series, lazy)
    try:
        store = zarr.open_array(path.resolve(), mode="r")
    except (ValueError, FileNotFoundError):
        raise ValueError(
            f"{path} is no Zarr array; for a group, name one of its arrays, such as {path / '0'}."
        ) from None
    names = (
        getattr(store.metadata, "dimension_names", None)
        or store.attrs.get("_ARRAY_DIMENSIONS")
        or ()
    )
    axes = "".join(str(name).upper() for name in names)
    axes = axes[:-1] + "S" if axes.endswith("XC") else axes
    extras = {
        "zarr": dict(store.attrs),
        "unnamed axes": not (len(axes) == store.ndim and "X" in axes),
    }
    return Picture(
        arrays.from_zarr(store),
        plain_axes(store.ndim) if extras["unnamed axes"] else axes,
        extras=extras,
    )


def write(path: Path, picture: Picture, progress: bool, workers: int | None) -> None:
    """Compute a picture into Zarr, or by way of a temporary Zarr array into a tiled TIFF."""
    require("dask")
    from tqdm.dask import TqdmCallback

    bar = TqdmCallback(desc="tiles", leave=False) if progress else contextlib.nullcontext()
    with replacing(path) as temporary, bar, require("dask").config.set(num_workers=workers):
        if is_zarr(path):
            _store(temporary, picture)
            return
        scratch = temporary.with_suffix(".zarr")
        with replacing(scratch, keep=False) as folder:
            stored = _store(folder, picture)
            tiff.write(
                temporary, [picture], _tiles(stored, picture.axes.index("Y")), (_TILE, _TILE)
            )


def _store(folder: Path, picture: Picture) -> Any:
    arrays, zarr = require("dask.array"), require("zarr")
    values = arrays.asarray(picture.with_alpha())
    values = values.rechunk(values.chunksize)
    names = list(
        (picture.axes + "S")[: values.ndim]
        .lower()
        .replace("s", "s" if "C" in picture.axes else "c")
    )
    store = zarr.create_array(
        folder.resolve(),
        shape=values.shape,
        chunks=values.chunksize,
        dtype=values.dtype,
        attributes=picture.extras.get("zarr", {}),
        dimension_names=None if picture.extras.get("unnamed axes") else names,
    )
    arrays.store(values, store, lock=False)
    return store


def _tiles(store: Any, y_axis: int) -> Iterator[Array]:
    height, width = store.shape[y_axis : y_axis + 2]
    for page, top in itertools.product(np.ndindex(store.shape[:y_axis]), range(0, height, _TILE)):
        for start in range(0, width, 16 * _TILE):
            band = store[*page, top : top + _TILE, start : start + 16 * _TILE]
            yield from (band[:, left : left + _TILE] for left in range(0, band.shape[1], _TILE))


def as_lazy(picture: Picture) -> Picture:
    """Return a picture whose pixels are a Dask array."""
    return replace(picture, pixels=require("dask.array").asarray(picture.pixels))


def loaded(picture: Picture) -> Picture:
    """Return a picture in memory, for a format that cannot be streamed."""
    alpha = None if picture.alpha is None else np.asarray(picture.alpha)
    return replace(picture, pixels=np.asarray(picture.pixels), alpha=alpha)
