"""MRC and CCP4 maps, through mrcfile."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from patchops._runtime.files import content_length, opened
from patchops._runtime.quiet import ignoring
from patchops.io._optional import require
from patchops.io.picture import LimitError, Picture, check_size, unlisted

_ANGSTROM = 1e-7
_TYPES = "i1", "u1", "i2", "u2", "f2", "f4"
# These describe the data that is written, not the data that was read.
_LAYOUT = "nx ny nz mode map machst nsymbt dmin dmax dmean rms".split()  # noqa: SIM905
# The extended headers that MRC2014 defines. They hold symmetry, or a record for each frame.
_EXTENDED = b"CCP4", b"MRCO", b"SERI", b"AGAR", b"FEI1", b"FEI2"
_IMOD = 1146047817
_PACKED = 101  # The mode with two pixels in a byte.
_COMPLEX = "complex values; transform it back to an image first"
_REFUSED = {3: _COMPLEX, 4: _COMPLEX, 16: "IMOD's colour mode; convert it with mrc2tif"}


def read(path: Path, max_pixels: int) -> list[Picture]:
    """Read an image, a volume, or a stack of either."""
    mrcfile = require("mrcfile")
    with mrcfile.open(path, header_only=True, permissive=True) as file:
        header, extended = file.header, file.extended_header
        count = math.prod(int(header[name]) for name in ("nx", "ny", "nz"))
    check_size(path, count, max_pixels)
    if (mode := int(header.mode)) in _REFUSED:
        raise LimitError(f"{path} has {_REFUSED[mode]}.")
    dtype = np.dtype("u1") if mode == _PACKED else mrcfile.utils.data_dtype_from_header(header)
    row, start = (int(header.nx) + 1) // 2, header.nbytes + int(header.nsymbt)
    length = row * int(header.ny) * int(header.nz) if mode == _PACKED else count * dtype.itemsize
    if count <= 0 or content_length(path) < start + length:
        raise EOFError("it ends before its pixels do" if count > 0 else "it declares no pixels")
    if mode == _PACKED:
        with opened(path) as file:
            pairs = np.frombuffer(file.read(start + length), "u1", offset=start)
        values = np.stack([pairs & 15, pairs >> 4], -1).astype("i1")
        values = values.reshape(-1, header.ny, 2 * row)[..., : header.nx]
        values = values[0] if header.nz == 1 else values
    else:
        with mrcfile.open(path, permissive=True) as file:
            values, extended = file.data.astype(dtype.newbyteorder("=")), file.extended_header
    # IMOD's bytes are unsigned, unless its first flag says otherwise.
    stamp, flags = np.frombuffer(header.tobytes()[152:160], header.mode.dtype)
    if dtype == np.int8 and stamp == _IMOD and not flags & 1:
        values = values.view(np.uint8)

    order = [int(header[name]) for name in ("maps", "mapr", "mapc")]
    space = "".join("XYZ"[n - 1] for n in order) if sorted(order) == [1, 2, 3] else "ZYX"
    is_stack = values.ndim == 3 and header.ispg == 0
    axes = "YX" if values.ndim == 2 else "TYX" if is_stack else ("T" + space)[-values.ndim :]
    cell = {a: (float(header.cella[a.lower()]), int(header[f"m{a.lower()}"])) for a in "XYZ"}
    spacing = {a: _ANGSTROM * side / n for a, (side, n) in cell.items() if side > 0 and n > 0}
    known = header.exttyp.item() in _EXTENDED
    unkept = unlisted(["extended header"] if header.nsymbt and not known else [])
    unkept |= {"the MRC header and its origin": "MRC"}
    extras = {"mrc": (header, extended if known else None), "guessed T": True}
    return [Picture(values, axes, spacing=spacing, unkept=unkept, extras=extras)]


def write(path: Path, pictures: list[Picture]) -> None:
    """Write one array: under its own header if it came from MRC."""
    [picture] = pictures
    kept, dtype = picture.extras.get("mrc"), picture.pixels.dtype
    if dtype.str[1:] not in _TYPES and not picture.extras.get("float"):
        raise ValueError(
            f"it has {dtype.name} values, unless --float rounds them to single precision"
        )
    if "Y" not in picture.axes or "S" in picture.axes:
        raise ValueError(f"its axes are {picture.axes}")
    picture = picture if kept else picture.arranged("ZYX")
    values = np.ascontiguousarray(picture.pixels, "f4" if picture.extras.get("float") else None)
    if kept:  # The extended header is in the file's byte order, which mrcfile takes from the data.
        values = values.view(np.int8) if dtype == np.uint8 else values
        values = values.astype(values.dtype.newbyteorder(kept[0].mode.dtype.byteorder), copy=False)
    compression = "gzip" if path.suffix.lower() == ".gz" else None
    # mrcfile warns of NaN, which marks missing data.
    with require("mrcfile").new(path, compression=compression) as file, ignoring(RuntimeWarning):
        file.set_data(values)
        if not kept:
            if values.ndim == 3 and picture.axes[0] not in "ZIQ":
                file.set_image_stack()
            file.voxel_size = tuple(picture.millimetres.get(a, 0) / _ANGSTROM for a in "XYZ")
            return
        header, extended = kept
        if extended is not None and not picture.bare:
            file.set_extended_header(extended)
        for name in header.dtype.names:
            if name not in _LAYOUT + ["nlabl", "label"] * picture.bare:
                file.header[name] = header[name]
        if picture.pixels.dtype == np.uint8 and not picture.extras.get("float"):
            for name, statistic in (
                ("dmin", np.min),
                ("dmax", np.max),
                ("dmean", np.mean),
                ("rms", np.std),
            ):
                file.header[name] = statistic(picture.pixels)
        if picture.zoom:
            _keep_in_place(file.header, picture)
        if "unplaced" in picture.extras:
            file.header.origin = file.nstart = 0, 0, 0


def _keep_in_place(header: Any, picture: Picture) -> None:
    """Most programs place a map by its origin unless that is zero, and some by its start alone."""
    axes = dict(zip(picture.axes[::-1], ("nxstart", "nystart", "nzstart"), strict=False))
    by_origin = any(header.origin.item())
    exact = not by_origin and all(factor % 2 for factor in picture.zoom.values())
    for letter in set(axes) & set("XYZ"):
        axis, factor = letter.lower(), picture.zoom.get(letter, 1)
        step, start = picture.spacing.get(letter, 0) / _ANGSTROM, int(header[axes[letter]])
        first = float(header.origin[axis]) if by_origin else start * factor * step
        shift = picture.to_fine(letter, 0)
        header[f"m{axis}"] *= factor
        header[axes[letter]] = start * factor - (0 if by_origin else int(shift))
        header.origin[axis] = 0 if exact else first - shift * step
