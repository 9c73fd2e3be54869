"""MRC and CCP4 maps, through mrcfile."""

import math
import warnings
from pathlib import Path

import numpy as np

from patchops.io._optional import require
from patchops.io.picture import LimitError, Picture, check_size
from patchops.io.recognition import content_length

_ANGSTROM = 1e-7
_TYPES = "i1", "u1", "i2", "u2", "f2", "f4"
# These describe the data that is written, not the data that was read.
_LAYOUT = "nx ny nz mode map machst nsymbt dmin dmax dmean rms".split()  # noqa: SIM905
_IMOD = 1146047817


def read(path: Path, max_pixels: int) -> list[Picture]:
    """Read an image, a volume, or a stack of either."""
    mrcfile = require("mrcfile")
    with mrcfile.open(path, header_only=True, permissive=True) as file:
        header = file.header
        count = math.prod(int(header[name]) for name in ("nx", "ny", "nz"))
    check_size(path, count, max_pixels)
    dtype = mrcfile.utils.data_dtype_from_header(header)
    if dtype.kind == "c":
        raise LimitError(f"{path} has complex values; transform it back to an image first.")
    if content_length(path) < header.nbytes + int(header.nsymbt) + count * dtype.itemsize:
        raise EOFError("it ends before its pixels do")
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
    return [Picture(values, axes, spacing=spacing, extras={"mrc": (header, extended)})]


def lost(picture: Picture) -> str | None:
    """Return what the format cannot hold of a picture."""
    require("mrcfile")
    if picture.pixels.dtype.str[1:] not in _TYPES and not picture.extras.get("float"):
        return f"{picture.pixels.dtype.name} values, unless --float rounds them to single precision"
    fits = "Y" in picture.axes and "S" not in picture.axes and picture.pixels.ndim <= 4
    return None if fits else f"axes {picture.axes}"


def write(path: Path, pictures: list[Picture]) -> None:
    """Write one array: under its own header if it came from MRC."""
    [picture] = pictures
    kept = picture.extras.get("mrc")
    picture = picture if kept else picture.arranged("ZYX")
    values = np.ascontiguousarray(picture.pixels, "f4" if picture.extras.get("float") else None)
    compression = "gzip" if path.suffix.lower() == ".gz" else None
    with require("mrcfile").new(path, compression=compression) as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Data array contains NaN")  # They mark missing data.
        file.set_data(values.view(np.int8) if kept and values.dtype == np.uint8 else values)
        if not kept:
            if values.ndim == 3 and picture.axes[0] not in "ZIQ":
                file.set_image_stack()
            file.voxel_size = tuple(picture.millimetres.get(a, 0) / _ANGSTROM for a in "XYZ")
            return
        header, extended = kept
        if extended is not None:
            file.set_extended_header(extended)
        for name in header.dtype.names:
            if name not in _LAYOUT:
                file.header[name] = header[name]
        if values.dtype == np.uint8:
            for name, statistic in (
                ("dmin", np.min),
                ("dmax", np.max),
                ("dmean", np.mean),
                ("rms", np.std),
            ):
                file.header[name] = statistic(values)
        for letter, factor in picture.zoom.items():
            axis = letter.lower()
            file.header[f"m{axis}"] *= factor
            file.header[f"n{'zyx'[picture.axes.index(letter) - len(picture.axes)]}start"] *= factor
            file.header.origin[axis] -= (
                (factor - 1) / 2 * picture.spacing.get(letter, 0) / _ANGSTROM
            )
