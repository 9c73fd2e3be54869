"""Tiled TIFFs and long series, read and written a part at a time."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from patchops._runtime.checks import Array
from patchops.io import _geotiff, _ome, tiff
from patchops.io._lazy import lazy_pixels
from patchops.io._optional import require
from patchops.io.picture import Picture

_CHUNK, _TILE = 1024, 512
# A tiled TIFF with more pixels than the first is streamed; and a series with more than the second.
_STREAM_FROM, _SERIES_FROM = 16_000_000, 64_000_000


@dataclass(frozen=True)
class _TiffWindows:
    """Reads parts of a TIFF. It holds no open file, so it can be sent to a worker."""

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype
    ndim: int
    omexml: str | None
    axes_for_gdal: str | None

    def __getitem__(self, window: tuple[slice, ...]) -> Array:
        if self.axes_for_gdal:
            return _geotiff.pixels(self.path, self.axes_for_gdal, window).astype(self.dtype)
        with (
            tifffile.TiffFile(self.path, omexml=self.omexml) as file,
            file.series[0].aszarr(level=0) as store,
        ):
            return require("zarr").open(store, mode="r")[window]


def stream_size(path: Path) -> tuple[int, int]:
    """Return the pixels that could be streamed, and from how many that is worth it."""
    with tifffile.TiffFile(path) as file:
        series, page = file.series[0], file.series[0].keyframe
        if (
            file.series[1:]
            or _geotiff.is_masked(file, path)
            or not (page.is_tiled or series.axes.startswith("T"))
        ):
            return 0, 0
        return series.size // page.samplesperpixel, _STREAM_FROM if page.is_tiled else _SERIES_FROM


def read_lazily(path: Path) -> Picture:
    """Open the first series lazily."""
    require("zarr")
    with _ome.open_tiff(path) as file:
        series = file.series[0]
        tiff.check_whole(file, [series])
        chunks = [
            _CHUNK if letter in "YX" else -1 if letter == "S" else 1 for letter in series.axes
        ]
        windows = _TiffWindows(
            path.resolve(),
            series.shape,
            series.dtype,
            series.ndim,
            file.ome_metadata,
            series.keyframe.axes if _geotiff.decodes(file, path) else None,
        )
        lazy = lazy_pixels(path, windows, chunks)
        return tiff.described(path, file, 0, series, lazy)


def write_from(path: Path, picture: Picture, store: Any) -> None:
    """Write a picture whose samples are already computed, in the Zarr array `store`."""
    *pages, height, width = store.shape[: picture.axes.index("Y") + 2]
    if "T" in picture.axes and max(height, width) <= 2 * _CHUNK:  # ImageJ reads no tiles.
        tiff.write(path, [picture], _frames(store, pages))
        return
    tiff.write(path, [picture], _tiles(store, picture.axes.index("Y")), (_TILE, _TILE))


def _frames(store: Any, pages: list[int]) -> Iterator[Array]:
    for first in range(0, pages[0], store.chunks[0]):
        yield from store[first : first + store.chunks[0]].reshape(-1, *store.shape[len(pages) :])


def _tiles(store: Any, y_axis: int) -> Iterator[Array]:
    height, width = store.shape[y_axis : y_axis + 2]
    for page, top in itertools.product(np.ndindex(store.shape[:y_axis]), range(0, height, _TILE)):
        for start in range(0, width, 16 * _TILE):
            band = store[*page, top : top + _TILE, start : start + 16 * _TILE]
            yield from (band[:, left : left + _TILE] for left in range(0, band.shape[1], _TILE))
