"""Streaming: which files are opened as Dask arrays, and how those are computed into files."""

import contextlib
import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from patchops._runtime import threads
from patchops._runtime.quiet import ignoring
from patchops.io import files, zarr_array
from patchops.io._complaints import naming_damage
from patchops.io._optional import require
from patchops.io.formats import FORMATS, MAX_PIXELS, is_zarr, named_format
from patchops.io.picture import Picture, check_size


def takes_stream(target: Path) -> bool:
    """Tell whether an output can be written a part at a time."""
    kind = named_format(target)
    return is_zarr(target) or bool(kind and FORMATS[kind].streams)


def is_large(path: Path, max_pixels: int = MAX_PIXELS) -> bool:
    """Tell whether a file is one to stream. Without Dask and Zarr, that is only one too large to load."""
    if is_zarr(path):
        return True
    # The reader names any fault, and passes on what the format's library says.
    with contextlib.suppress(Exception), ignoring(), naming_damage(path):
        if FORMATS[kind := files.format_of(path)].streams:
            pixels, least = _streaming(kind).stream_size(path)
            return pixels > (least if _can_stream() else max(least, max_pixels))
    return False


def _can_stream() -> bool:
    try:
        return bool(require("dask.array") and require("zarr"))
    except ImportError:
        return False


def read(path: Path) -> Picture:
    """Open a Zarr array, or the first image of a format that streams, lazily."""
    if is_zarr(path):
        return zarr_array.read(path)
    with naming_damage(path):
        return files.with_side_files(_streaming(files.format_of(path)).read_lazily(path), path)


def _streaming(kind: str) -> Any:
    return files.module(FORMATS[kind].streams)


def read_whole(path: Path, max_pixels: int) -> list[Picture]:
    """Load the images of any file, or a Zarr array, unless it declares too many pixels."""
    if not is_zarr(path):
        return files.read_all(path, max_pixels)
    picture = zarr_array.read(path)
    sizes = zip(picture.axes, picture.pixels.shape, strict=True)
    check_size(path, math.prod(n for letter, n in sizes if letter != "S"), max_pixels)
    return [loaded(picture)]


def write(path: Path, picture: Picture, progress: bool, workers: int | None) -> None:
    """Compute a picture into Zarr, or by way of a temporary Zarr array into another format."""
    dask = require("dask")
    from tqdm.dask import TqdmCallback

    bar = TqdmCallback(desc="tiles", leave=False) if progress else contextlib.nullcontext()
    with (
        files.replacing_image(path) as temporary,
        bar,
        _pool(workers) as pool,
        dask.config.set(pool=pool),
    ):
        if is_zarr(path):
            zarr_array.write(temporary, [picture], path)
        else:
            picture = picture.as_pages()
            store = zarr_array.write(temporary.with_suffix(".zarr"), [picture])
            _streaming(named_format(path)).write_from(temporary, picture, store)
    if is_zarr(path):
        zarr_array.list_in_group(path)


@contextlib.contextmanager
def _pool(workers: int | None) -> Iterator[ThreadPoolExecutor]:
    """Wait for the chunks under way when one fails, or they would write after the clean-up."""
    pool, waits = ThreadPoolExecutor(workers or threads.worker_count()), True
    try:
        yield pool
    except KeyboardInterrupt:  # The command then ends at once, with its threads.
        waits = False
        raise
    finally:
        pool.shutdown(waits, cancel_futures=True)


def as_lazy(picture: Picture) -> Picture:
    """Return a picture whose pixels are a Dask array."""
    return replace(picture, pixels=require("dask.array").asarray(picture.pixels))


def loaded(picture: Picture) -> Picture:
    """Return a picture in memory, for a format that cannot be streamed."""
    alpha = None if picture.alpha is None else np.asarray(picture.alpha)
    missing = None if picture.missing is None else np.asarray(picture.missing)
    return replace(picture, pixels=np.asarray(picture.pixels), alpha=alpha, missing=missing)
