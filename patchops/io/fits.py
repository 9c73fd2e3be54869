"""FITS, through astropy. Rows stay in the file's order, which most viewers draw from the bottom up."""

import contextlib
import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from patchops.io import _wcs
from patchops.io._optional import require
from patchops.io.picture import LimitError, Picture, check_size, rescaled, unscaled
from patchops.io.recognition import content_length, created, opened

FORMATS = {
    "fits": {
        "title": "FITS",
        "suffixes": ".fits .fit .fts .fz .fits.gz",
        "marks": ((0, b"SIMPLE  ="),),
        "keeps": "fill",
        "header": "the FITS header and its WCS",
        "gzip": True,
    },
}
_SCALING = "BSCALE", "BZERO", "BLANK"
_EXTREMES = "DATAMIN", "DATAMAX"


@contextlib.contextmanager
def _units(path: Path) -> Iterator[Any]:
    options = {"memmap": False, "do_not_scale_image_data": True, "uint": False}
    with opened(path) as file, require("astropy.io.fits").open(file, **options) as units:
        yield units


def read(path: Path, max_pixels: int) -> list[Picture]:
    """Read the first image, and any others of its name, in physical units."""
    with _units(path) as units:
        if not units[0].header.get("SIMPLE", True):
            raise LimitError(
                f"{path} says that it is not standard FITS (SIMPLE = F); save it as such."
            )
        images, total = [], 0.0
        for index, unit in enumerate(units):  # Each header is read only when its turn comes.
            is_image = unit.is_image and unit.shape and all(unit.shape)
            total += math.prod(unit.shape) if is_image else unit.size / 4
            check_size(path, total, max_pixels)
            images += [index] if is_image else []
        last = units.fileinfo(len(units) - 1)
        if content_length(path) < last["datLoc"] + (units[-1].size if _is_plain(units[-1]) else 1):
            raise EOFError("it ends before its pixels do")
        if (declared := units[0].header.get("NEXTEND", 0)) >= len(units):
            raise EOFError(
                f"it has {len(units) - 1} of its {declared} extensions; if by design, mend NEXTEND"
            )
        if not images:
            raise LimitError(f"{path} holds no image, at most tables; bin them into one first.")
        # Those of other names are errors, weights or flags, which must not be smoothed.
        chosen = [index for index in images if units[index].name == units[images[0]].name]
        if others := {units[index].name or "unnamed" for index in images if index not in chosen}:
            warnings.warn(
                f"These extensions are not restored: {', '.join(sorted(others))}.", stacklevel=2
            )
        return [_picture(path, index, units[index], units[0].header) for index in chosen]


def _is_plain(unit: Any) -> bool:
    return not isinstance(unit, require("astropy.io.fits").CompImageHDU)


def _picture(path: Path, index: int, unit: Any, primary: Any) -> Picture:
    header, stored = unit.header.copy(), unit.data
    slope, intercept = header.get("BSCALE", 1), header.get("BZERO", 0)
    # The third axis may be depth, time or wavelength, so it is a stack of no known meaning.
    axes = ("I" * 9 + "TQYX")[-stored.ndim :]
    picture = Picture(
        rescaled(stored, slope, intercept),
        axes,
        extras={"fits": (path, index, header), "guessed T": True, "primary": primary},
    )
    if "BLANK" not in header or stored.dtype.kind == "f":
        return picture
    return replace(
        picture, missing=stored == header["BLANK"], fill=header["BLANK"] * slope + intercept
    )


def lost(picture: Picture, path: Path) -> str | None:
    """Return what the format cannot hold of a picture."""
    require("astropy.io.fits")
    if picture.alpha is not None:
        return "its alpha"
    return None


def write(path: Path, pictures: list[Picture]) -> None:
    """Write the pictures; if they came from FITS, among the other parts of their file."""
    fits = require("astropy.io.fits")
    with contextlib.ExitStack() as stack:
        if "fits" in pictures[0].extras:
            new = {p.extras["fits"][1]: _unit(p) for p in pictures}
            stack.enter_context(warnings.catch_warnings(action="ignore"))  # The reader gave them.
            units = stack.enter_context(_units(pictures[0].extras["fits"][0]))
            units.readall()
            for index, unit in new.items():
                units[index] = unit
        else:
            picture = pictures[0].arranged("ZYX")
            values = picture.pixels
            if picture.missing is not None and values.dtype.kind == "f":
                values = np.where(picture.missing, np.nan, values)
            units = fits.HDUList(
                [fits.PrimaryHDU(values.astype("f4") if values.dtype == "f2" else values)]
            )
            if picture.fill is not None and values.dtype.kind in "iu":
                units[0].header["BLANK"] = int(picture.fill) - units[0].header.get("BZERO", 0)
        with created(path) as file:
            units.writeto(file, output_verify="ignore")


def _unit(picture: Picture) -> Any:
    (_, index, old), values = picture.extras["fits"], picture.pixels
    kind = getattr(require("astropy.io.fits"), "ImageHDU" if index else "PrimaryHDU")
    scaling = {key: old.cards[key] for key in _SCALING if key in old}
    if picture.extras.get("float"):
        scaling = {}
    else:
        bits, slope, intercept = old["BITPIX"], old.get("BSCALE", 1), old.get("BZERO", 0)
        dtype = np.dtype("u1" if bits == 8 else f"{'i' if bits > 0 else 'f'}{abs(bits) // 8}")
        values = unscaled(values, dtype, slope, intercept)
        if picture.missing is not None:  # Rounding or clipping must not turn data into a blank.
            nearest = old["BLANK"] + (1 if old["BLANK"] < np.iinfo(dtype).max else -1)
            values[(values == old["BLANK"]) & ~picture.missing] = nearest
    unit = kind(values, _wcs.finer(old, picture), do_not_scale_image_data=True)
    for key in _SCALING:
        unit.header.remove(key, ignore_missing=True)
    unit.header.extend(scaling.values(), strip=False)
    if old.get("EXTEND"):
        unit.header.set("EXTEND", True, old.comments["EXTEND"], after=f"NAXIS{values.ndim}")
    for key in "SIMPLE", "XTENSION", "BITPIX", "PCOUNT", "GCOUNT", *old["NAXIS*"]:
        if key in old and key in unit.header:  # astropy writes these cards anew.
            unit.header.comments[key] = old.comments[key]
    known = picture.pixels if picture.missing is None else picture.pixels[~picture.missing]
    for key, extreme in zip(_EXTREMES, (np.nanmin, np.nanmax), strict=True):
        if key in old and np.isfinite(known).any():
            unit.header[key] = extreme(known).item()
    if "CHECKSUM" in old or "DATASUM" in old:
        unit.add_checksum()
    return unit
