"""A FITS header's coordinates, for finer pixels that cover the same sky."""

import copy
import itertools
import re
import warnings
from typing import Any

import numpy as np

from patchops._runtime.quiet import ignoring
from patchops.io._optional import require
from patchops.io.picture import Picture

_OF_WCS = re.compile(
    r"(WCSAXES|WCSNAME|C(TYPE|UNIT|RVAL|RPIX|DELT|ROTA)\d|(CD|PC|PV|PS)\d_\d+|L(ON|AT)POLE)[A-Z]?"
    r"|[AB]P?_.*|(CPDIS|CQDIS|CPERR|D2IM|DP\d|DQ\d|AMD|PPO|CNPIX|PLT(RA|DEC)|WAT\d).*|[XY]PIXELSZ"
)
_OF_GRID = "RADESYS", "EQUINOX", "BUNIT", "EXTNAME", "EXTVER"


def finer(old: Any, picture: Picture) -> Any:
    """Return a copy that is true of the picture's `zoom`, or else has no WCS; only that, if `bare`."""
    header = old.copy()
    if header.get("INHERIT") and (
        picture.zoom or picture.bare
    ):  # The primary's WCS is then this image's too.
        cards = picture.extras["primary"].cards
        header.extend([c for c in cards if _OF_WCS.fullmatch(c.keyword)], unique=True)
        old, header = header, copy.deepcopy(header)
    if picture.bare:
        placed = "unplaced" not in picture.extras
        keys = [key for key in header if key in _OF_GRID or (placed and _OF_WCS.fullmatch(key))]
        header = type(header)([card for card in header.cards if card.keyword in keys])
    if not picture.zoom or "unplaced" in picture.extras:
        return header
    _rescale(header, picture)
    if not _same_sky(old, header, picture):
        for key in set(filter(_OF_WCS.fullmatch, header)):
            header.remove(key, remove_all=True)
        warnings.warn("The WCS cannot follow the finer pixels, so it is dropped.", stacklevel=2)
    return header


def _rescale(header: Any, picture: Picture) -> None:
    letters = {str(n): letter for n, letter in enumerate(picture.axes[::-1], 1)}
    zooms = {axis: picture.zoom.get(letter, 1) for axis, letter in letters.items()}

    def moved(axis: str, place: float) -> float:  # FITS counts from 1.
        return picture.to_fine(letters.get(axis, ""), place - 1) + 1

    described = (re.fullmatch(r"C(?:RPIX|RVAL|DELT|TYPE)(\d)([A-Z]?)", key) for key in header)
    for axis, version in sorted({found.groups() for found in described if found}):
        zoom, centre = zooms.get(axis, 1), f"CRPIX{axis}{version}"
        header[centre] = moved(axis, header.get(centre, 0.0))
        if not any(re.fullmatch(rf"(CD|PC)\d_\d{version}", other) for other in header):
            step = f"CDELT{axis}{version}"
            header[step] = header.get(step, 1.0) / zoom
        elif any(re.fullmatch(rf"PC\d_\d{version}", other) for other in header):
            header.setdefault(f"PC{axis}_{axis}{version}", 1.0)
    for key in list(header):
        if found := re.fullmatch(r"(?:CD|PC)\d_(\d)[A-Z]?", key):
            header[key] /= zooms.get(found[1], 1)
        elif found := re.fullmatch(r"[AB]P?_(\d+)_(\d+)", key):  # SIP's polynomial of distortion.
            header[key] *= float(zooms["1"]) ** (1 - int(found[1]) - int(found[2]))
        elif found := re.fullmatch(r"CNPIX(\d)|LTM(\d)_\d", key):  # A plate; IRAF's section.
            header[key] *= zooms.get(found[1] or found[2], 1)
        elif found := re.fullmatch(r"LTV(\d)", key):
            header[key] = moved(found[1], header[key])
        elif key in ("XPIXELSZ", "YPIXELSZ"):
            header[key] /= zooms.get("1" if key[0] == "X" else "2", 1)


def _same_sky(old: Any, new: Any, picture: Picture) -> bool:
    """Compare each corner of the old pixels, to a hundredth of one."""
    if not any(map(_OF_WCS.fullmatch, old)):
        return True
    WCS = require("astropy.wcs").WCS
    try:
        with ignoring():
            before, after = WCS(old), WCS(new)
            count = before.naxis
            letters = picture.axes[::-1].ljust(count)[:count]
            ends = [(0, old.get(f"NAXIS{n + 1}", 1) - 1) for n in range(count)]
            corners = np.array(list(itertools.product(*ends)), float)
            there, beside = (before.all_pix2world(corners + shift, 0) for shift in (0, 0.01))
            moved = np.column_stack(list(map(picture.to_fine, letters, corners.T)))
            found = after.all_pix2world(moved, 0)
    except Exception:  # It needs tables in other extensions, or wcslib does not know its kind.
        return False
    errors, allowed = (np.linalg.norm(np.nan_to_num(x - there), axis=1) for x in (found, beside))
    return bool((errors <= allowed).all())
