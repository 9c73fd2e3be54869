"""Zarr arrays, as Dask arrays that are never loaded whole."""

import base64
import contextlib
import json
import math
import re
import struct
import warnings
from pathlib import Path
from typing import Any

from patchops._runtime.quiet import ignoring
from patchops.io._lazy import lazy_pixels
from patchops.io._lengths import in_millimetres, in_seconds
from patchops.io._optional import require
from patchops.io.formats import is_zarr_group
from patchops.io.npy import plain_axes
from patchops.io.picture import LONGEST_TEXT, LimitError, Picture, from_samples, unlisted, with_fill

# Zarr has no word for alpha, so this attribute says after how many samples it starts.
_ALPHA = "patchops_alpha"
# The listed attributes: CF's descriptions, and those by which GDAL, xarray and connectomics place an array.
_DESCRIBING = "name long_name standard_name title description comment source cell_methods units"
_SYSTEM = "grid_mapping crs crs_wkt spatial_ref _CRS proj:code"
_PLACING = "GeoTransform transform spatial:transform resolution voxel_size offset coordinates"
_READ = f"scale_factor add_offset _FillValue missing_value _ARRAY_DIMENSIONS {_ALPHA}"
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
    zarr = require("zarr")
    try:
        store = zarr.open_array(path.resolve(), mode="r")
    except (KeyError, TypeError, ValueError, FileNotFoundError) as error:
        if isinstance(error, json.JSONDecodeError | KeyError | TypeError):
            raise ValueError(
                f"{path} is damaged or cut short: its metadata cannot be read."
            ) from None
        raise ValueError(
            f"{path} is no Zarr array; for a group, name one of its arrays, such as {path / '0'}."
        ) from None
    described, steps, moved = _in_groups(path.resolve(), store.ndim)
    names = _names(store) or [axis["name"] for axis in described]
    axes = _typed_letters(described) or _letters(names)
    attributes, values = dict(store.attrs), _lazy(path, store)
    alpha, listed = attributes.get(_ALPHA), f"{_DESCRIBING} {_SYSTEM} {_PLACING}".split()
    kept = {k: v for k, v in attributes.items() if k in listed and len(str(v)) <= 2 * LONGEST_TEXT}
    unkept = unlisted(key for key in attributes if key not in kept and key not in _READ.split())
    unkept |= {f"the attributes {', '.join(kept)}": "Zarr"} if kept else {}
    unkept |= {"the translation that its group states": ""} if moved else {}
    extras = {"zarr": kept, "zarr names": names, "unnamed axes": axes is None}
    if alpha and axes and axes.endswith("S"):
        n_colours, premultiplied = alpha["after"], alpha["premultiplied"]
        return from_samples(
            values, n_colours, axes[:-1], premultiplied=premultiplied, unkept=unkept, extras=extras
        )
    sizes = zip(axes or "", steps, described, strict=False)
    spacing = in_millimetres({a: (step, axis.get("unit")) for a, step, axis in sizes if a in "XYZ"})
    scale: Any = attributes.get("scale_factor", 1), attributes.get("add_offset", 0)
    scale = None if scale == (1, 0) else scale
    times = zip(axes or "", steps, described, strict=False)
    interval = next(
        (in_seconds(step, axis.get("unit", "")) for a, step, axis in times if a == "T"), None
    )
    picture = Picture(
        values,
        axes or plain_axes(store.ndim),
        spacing=spacing,
        scale=scale,
        interval=interval,
        unkept=unkept,
        extras=extras,
    )
    return with_fill(picture, _fill(store))


def _lazy(path: Path, store: Any) -> Any:
    if store.dtype.kind not in "biuf" or not store.size or not store.ndim:
        raise LimitError(
            f"{path} holds {store.dtype} values of shape {store.shape}, not a real image."
        )
    return lazy_pixels(path, store, store.chunks)


def _fill(store: Any) -> Any:
    """Return the value that stands for no data. Zero does only if an attribute says so."""
    stated = store.attrs.get("_FillValue", store.attrs.get("missing_value"))
    if isinstance(stated, str):  # xarray writes a double's bytes.
        with contextlib.suppress(ValueError, struct.error):
            return struct.unpack("<d", base64.b64decode(stated))[0]
    if isinstance(stated, int | float):
        return stated
    return store.fill_value.item() if store.fill_value and store.dtype.kind in "iuf" else None


def _in_groups(path: Path, ndim: int) -> tuple[list[dict[str, Any]], list[float], bool]:
    """Return the axes, their steps, and if it is moved, from the nearest OME-Zarr group that lists it."""
    for group in filter(is_zarr_group, path.parents):
        with contextlib.suppress(
            KeyError, OSError, TypeError, ValueError
        ):  # It is often not OME's.
            attributes = dict(require("zarr").open_group(group, mode="r").attrs)
            for image in attributes.get("ome", attributes)["multiscales"]:
                # Before version 0.3, OME-Zarr had no choice of axes; before 0.4, only their names.
                axes = [
                    a if isinstance(a, dict) else {"name": a} for a in image.get("axes", "tczyx")
                ]
                for level in image["datasets"]:
                    if group / level["path"] == path and len(axes) == ndim:
                        moves = [
                            m
                            for e in (level, image)
                            for m in e.get("coordinateTransformations", [])
                        ]
                        scales = [move["scale"] for move in moves if "scale" in move]
                        steps = [math.prod(factors) for factors in zip(*scales, strict=True)]
                        return axes, steps, any(any(m.get("translation", ())) for m in moves)
    return [], [], False


def _typed_letters(described: list[dict[str, Any]]) -> str | None:
    """Return the axes by their OME types, which hold whatever the names are."""
    if not described or (count := sum(axis.get("type") == "space" for axis in described)) not in (
        2,
        3,
    ):
        return _letters([axis["name"] for axis in described])
    named = [_letter(axis["name"]) for axis in described if axis.get("type") == "space"]
    space = iter(named if sorted(named) == sorted("ZYX"[-count:]) else "ZYX"[-count:])
    others = {"time": "T", "channel": "C"}
    axes = "".join(
        next(space)
        if axis.get("type") == "space"
        else others.get(axis.get("type", ""), "C" if _letter(axis["name"]) == "C" else "T")
        for axis in described
    )
    return axes[:-1] + "S" if axes.endswith("XC") else axes


def _letter(name: Any) -> str:
    word = re.sub(r"_\d+$", "", str(name).lower())
    return word.upper() if len(word) == 1 else _LETTERS.get(word.removesuffix("s"), "Q")


def _letters(names: list[Any]) -> str | None:
    """Return the axes as a `Picture` spells them, or None if the names do not locate the image."""
    axes = "".join(map(_letter, names))
    if "X" not in axes or ("Q" in axes and "Y" not in axes) or axes.endswith("Q"):
        return None
    return axes[:-1] + "S" if axes.endswith("XC") else axes


def write(folder: Path, pictures: list[Picture], target: Path | None = None) -> Any:
    """Compute a picture into a new array, and return that. It will be moved to `target`."""
    [picture], arrays, zarr = pictures, require("dask.array"), require("zarr")
    values = arrays.asarray(picture.with_alpha())
    values = values.rechunk(values.chunksize)
    group = (
        zarr.open_group(target.parent, mode="r")
        if target and is_zarr_group(target.parent)
        else None
    )
    version, names = (
        3 if group is None else group.metadata.zarr_format,
        picture.extras.get("zarr names"),
    )
    if not names and (group is not None or not picture.extras.get("unnamed axes")):
        names = list((picture.axes + "S")[: values.ndim].lower())
        names = ["c" if name == "s" and "C" not in picture.axes else name for name in names]
    if target and group is not None:  # xarray opens no group in which a name has two lengths.
        siblings = (array for name, array in group.arrays() if name != target.name)
        taken = {name: n for a in siblings for name, n in zip(_names(a), a.shape, strict=False)}
        lengths = zip(names or (), values.shape, strict=True)
        names = [name if taken.get(name, n) == n else f"{name}_{n}" for name, n in lengths]
    attributes = _attributes(picture, version)
    if version == 2 and names:  # It has no field for them, so xarray's attribute serves.
        attributes["_ARRAY_DIMENSIONS"] = names
    store = zarr.create_array(
        folder.resolve(),
        shape=values.shape,
        chunks=values.chunksize,
        dtype=values.dtype,
        attributes=attributes,
        fill_value=picture.fill or 0 if version == 3 else picture.fill,
        zarr_format=version,
        dimension_names=names or None if version == 3 else None,
    )
    arrays.store(values, store, lock=False)
    return store


def _names(store: Any) -> list[Any]:
    names = getattr(store.metadata, "dimension_names", None) or store.attrs.get("_ARRAY_DIMENSIONS")
    return list(names) if len(names or ()) == store.ndim else []


def _attributes(picture: Picture, version: int) -> dict[str, Any]:
    dropped = _DESCRIBING.removesuffix("units") * picture.bare
    dropped += f" {_SYSTEM} {_PLACING}" * ("unplaced" in picture.extras)
    found = {k: v for k, v in picture.extras.get("zarr", {}).items() if k not in dropped.split()}
    if stale := [
        key for key in _PLACING.split() if picture.zoom and found.pop(key, None) is not None
    ]:
        warnings.warn(
            f"These attributes no longer hold, and are dropped: {', '.join(stale)}.", stacklevel=2
        )
    if picture.alpha is not None:
        found[_ALPHA] = {"after": picture.sizes.get("S", 1), "premultiplied": picture.premultiplied}
    if picture.scale:
        found["scale_factor"], found["add_offset"] = map(float, picture.scale)
    if picture.fill is not None and (version == 3 or picture.fill == 0):
        as_text = (
            version == 3 and picture.pixels.dtype.kind == "f"
        )  # xarray wants a double's bytes.
        text = base64.b64encode(struct.pack("<d", picture.fill)).decode()
        found["_FillValue"] = text if as_text else int(picture.fill)
    return found


def list_in_group(path: Path) -> None:
    """Renew any consolidated metadata above a new array, since readers would not see it otherwise."""
    zarr = require("zarr")
    for folder in filter(is_zarr_group, path.resolve().parents):
        if zarr.open_group(folder, mode="r").metadata.consolidated_metadata is not None:
            with ignoring(UserWarning):  # That version 3 does not yet specify it.
                zarr.consolidate_metadata(folder)
