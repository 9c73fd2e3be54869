"""Zarr arrays, as Dask arrays that are never loaded whole."""

from pathlib import Path
from typing import Any

from patchops.io._optional import require
from patchops.io.npy import plain_axes
from patchops.io.picture import Picture


def read(path: Path) -> Picture:
    """Open an array lazily."""
    arrays, zarr = require("dask.array"), require("zarr")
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


def write(folder: Path, picture: Picture) -> Any:
    """Compute a picture into a new array, and return that."""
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
