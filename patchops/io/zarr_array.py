"""Zarr arrays, as Dask arrays that are never loaded whole."""

import contextlib
from pathlib import Path
from typing import Any

from patchops.io._optional import require
from patchops.io.npy import plain_axes
from patchops.io.picture import Picture, from_samples

# Zarr has no word for alpha, so this attribute says after how many samples it starts.
_ALPHA = "patchops_alpha"
_WORDS = {
    "T": "time frame",
    "C": "channel band",
    "Z": "depth plane slice",
    "Y": "height row lat latitude",
    "X": "width col column lon longitude",
}
_LETTERS = {word: letter for letter, words in _WORDS.items() for word in words.split()}


def read(path: Path) -> Picture:
    """Open an array lazily."""
    arrays, zarr = require("dask.array"), require("zarr")
    try:
        store = zarr.open_array(path.resolve(), mode="r")
    except (ValueError, FileNotFoundError):
        raise ValueError(
            f"{path} is no Zarr array; for a group, name one of its arrays, such as {path / '0'}."
        ) from None
    names = _names(path.resolve(), store)
    axes = _letters(names)
    attributes, values = dict(store.attrs), arrays.from_zarr(store)
    alpha = attributes.pop(_ALPHA, None)
    extras = {"zarr": attributes, "zarr names": names, "unnamed axes": axes is None}
    if alpha and axes and axes.endswith("S"):
        n_colours, premultiplied = alpha["after"], alpha["premultiplied"]
        return from_samples(
            values, n_colours, axes[:-1], premultiplied=premultiplied, extras=extras
        )
    return Picture(values, axes or plain_axes(store.ndim), extras=extras)


def _names(path: Path, store: Any) -> list[Any]:
    """Return a name for each axis, from the array, xarray or an OME-Zarr group; or none."""
    names = (
        getattr(store.metadata, "dimension_names", None)
        or store.attrs.get("_ARRAY_DIMENSIONS")
        or _names_in_group(path)
    )
    return list(names) if len(names) == store.ndim else []


def _names_in_group(path: Path) -> list[Any]:
    # The parent is often no group, or not OME's.
    with contextlib.suppress(KeyError, OSError, TypeError, ValueError):
        attributes = dict(require("zarr").open_group(path.parent, mode="r").attrs)
        for image in attributes.get("ome", attributes)["multiscales"]:
            if any(level["path"] == path.name for level in image["datasets"]):
                # Before version 0.3, OME-Zarr had no choice of axes; before 0.4, only their names.
                axes = image.get("axes", "tczyx")
                return [axis["name"] if isinstance(axis, dict) else axis for axis in axes]
    return []


def _letters(names: list[Any]) -> str | None:
    """Return the axes as a `Picture` spells them, or None if the names do not locate the image."""
    words = [str(name).lower() for name in names]
    axes = "".join(
        word.upper() if len(word) == 1 else _LETTERS.get(word.removesuffix("s"), "Q")
        for word in words
    )
    if "X" not in axes or ("Q" in axes and "Y" not in axes) or axes.endswith("Q"):
        return None
    return axes[:-1] + "S" if axes.endswith("XC") else axes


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
    attributes = dict(picture.extras.get("zarr", {}))
    if picture.alpha is not None:
        n_colours = values.shape[-1] - picture.alpha.shape[-1]
        attributes[_ALPHA] = {"after": n_colours, "premultiplied": picture.premultiplied}
    store = zarr.create_array(
        folder.resolve(),
        shape=values.shape,
        chunks=values.chunksize,
        dtype=values.dtype,
        attributes=attributes,
        dimension_names=picture.extras.get("zarr names")
        or (None if picture.extras.get("unnamed axes") else names),
    )
    arrays.store(values, store, lock=False)
    return store
