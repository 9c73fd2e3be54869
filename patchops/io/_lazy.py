"""A file's pixels as a Dask array, whose damage is named when a chunk meets it."""

from pathlib import Path
from typing import Any

import numpy as np

from patchops._runtime.checks import Array
from patchops.io._complaints import naming_damage
from patchops.io._optional import require


class _Guarded:
    def __init__(self, path: Path, source: Any) -> None:
        self._path, self._source = path, source
        self.shape, self.dtype, self.ndim = source.shape, source.dtype, len(source.shape)

    def __getitem__(self, window: tuple[slice, ...]) -> Array:
        with naming_damage(self._path):
            return np.asarray(self._source[window])


def lazy_pixels(path: Path, source: Any, chunks: Any) -> Any:
    """Wrap anything that has a shape and a type, and can be sliced."""
    meta = np.empty((0,) * len(source.shape), source.dtype)
    return require("dask.array").from_array(_Guarded(path, source), chunks, name=False, meta=meta)
