"""FITS, through astropy. Rows stay in the file's order, which most viewers draw from the bottom up."""

import contextlib
import math
import re
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from patchops._runtime.files import content_length, created, opened
from patchops._runtime.quiet import ignoring
from patchops.io import _wcs
from patchops.io._optional import require
from patchops.io.picture import LimitError, Picture, check_size, rescaled, unlisted
from patchops.io.values import unscaled

_SCALING = "BSCALE", "BZERO", "BLANK"
_EXTREMES = "DATAMIN", "DATAMAX"
# The images that are copied beside the restored ones: tables of distortion; errors, weights and flags.
_OF_WCS = "WCSDVARR", "D2IMARR"
_ANCILLARY = re.compile("ERR.*|UNCERT.*|I?VAR.*|SIGMA|RMS|WHT|WEIGHTS?|DQ|QUAL.*|MASK|FLAGS?")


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
        with opened(path) as file:  # astropy stops, with a warning, at a header that is cut short.
            file.seek(last["datLoc"] + last["datSpan"])
            if (rest := file.read(8)) and b"XTENSION".startswith(rest):
                raise EOFError("it ends inside a header")
        if (declared := units[0].header.get("NEXTEND", 0)) >= len(units):
            raise EOFError(
                f"it has {len(units) - 1} of its {declared} extensions; if by design, mend NEXTEND"
            )
        if not images:
            raise LimitError(f"{path} holds no image, at most tables; bin them into one first.")
        # Those of other names are errors, weights or flags, which must not be smoothed.
        chosen = [index for index in images if units[index].name == units[images[0]].name]
        others = {
            i: units[i].name or "unnamed"
            for i in images
            if i not in chosen and units[i].name not in _OF_WCS
        }
        if copied := sorted(set(filter(_ANCILLARY.fullmatch, others.values()))):
            warnings.warn(f"These extensions are not restored: {', '.join(copied)}.", stacklevel=2)
        unkept = {"the FITS header and its WCS": "FITS"}
        unkept |= unlisted(f"extension {name}" for name in others.values() if name not in copied)
        pictures = [_picture(path.resolve(), i, units[i], units[0].header) for i in chosen]
        return [replace(picture, unkept=unkept) for picture in pictures]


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


def write(path: Path, pictures: list[Picture]) -> None:
    """Write the pictures; if they came from FITS, among the listed parts of their file."""
    fits, first = require("astropy.io.fits"), pictures[0]
    with contextlib.ExitStack() as stack:
        if "fits" in first.extras:
            new = {p.extras["fits"][1]: _unit(p) for p in pictures}
            stack.enter_context(ignoring())  # The reader gave these warnings.
            old = stack.enter_context(_units(first.extras["fits"][0]))
            units = [new.get(i, u) for i, u in enumerate(old) if i in new or _is_copied(u, first)]
        else:
            units = [_new_unit(picture, index) for index, picture in enumerate(pictures)]
        if not isinstance(units[0], fits.PrimaryHDU):
            units.insert(0, fits.PrimaryHDU())
        if "NEXTEND" in units[0].header:
            units[0].header["NEXTEND"] = len(units) - 1
        with created(path) as file:
            fits.HDUList(units).writeto(file, output_verify="ignore")


def unkept(trial: Path, picture: Picture) -> list[str]:
    """Return the listed extensions that are left out."""
    if "fits" not in picture.extras or "inpainted" not in picture.extras:
        return []
    with _units(picture.extras["fits"][0]) as units:
        usual = replace(picture, extras={})
        left = (u for u in units[1:] if _is_copied(u, usual) and not _is_copied(u, picture))
        return [f"the extension {unit.name}" for unit in left]


def _is_copied(unit: Any, picture: Picture) -> bool:
    """Errors follow the signal, and a table's arrays may be cutouts: both show what `inpaint` took out."""
    if unit.name in _OF_WCS:
        return "unplaced" not in picture.extras
    if picture.bare or not unit.size:
        return not picture.bare
    if unit.is_image:
        return bool(_ANCILLARY.fullmatch(unit.name)) and "inpainted" not in picture.extras
    forms = [str(form) for form in unit.header["TFORM*"].values()]
    arrays = any(re.match(r"\d*[PQ]|\d{2,}[^A\d]", form) for form in forms)
    return not (arrays and "inpainted" in picture.extras)


def _new_unit(picture: Picture, index: int) -> Any:
    picture, fits = picture.arranged("ZYX"), require("astropy.io.fits")
    values = picture.pixels.astype("f4") if picture.pixels.dtype == "f2" else picture.pixels
    if picture.missing is not None and values.dtype.kind == "f":
        values = np.where(picture.missing, np.nan, values)
    unit = fits.ImageHDU(values) if index else fits.PrimaryHDU(values)
    if picture.fill is not None and values.dtype.kind in "iu":
        unit.header["BLANK"] = int(picture.fill) - unit.header.get("BZERO", 0)
    return unit


def _unit(picture: Picture) -> Any:
    (_, index, old), values = picture.extras["fits"], picture.pixels
    kind = getattr(require("astropy.io.fits"), "ImageHDU" if index else "PrimaryHDU")
    scaling = {key: old.cards[key] for key in _SCALING if key in old}
    bits, slope, intercept = old["BITPIX"], old.get("BSCALE", 1), old.get("BZERO", 0)
    dtype = np.dtype("u1" if bits == 8 else f"{'i' if bits > 0 else 'f'}{abs(bits) // 8}")
    stored = None if picture.extras.get("float") else unscaled(values, dtype, slope, intercept)
    if stored is None:
        scaling = {}
        values = values if picture.missing is None else np.where(picture.missing, np.nan, values)
    else:
        values = stored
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
