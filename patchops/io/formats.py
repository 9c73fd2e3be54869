"""The formats, and what a path names. The command imports this at start-up, so it loads no library."""

import json
from pathlib import Path
from typing import NamedTuple

# The most pixels that a file may declare, unless the caller allows more.
MAX_PIXELS = 250_000_000


class Format(NamedTuple):
    """A format. Each of `marks` is a place in its files, and the bytes found there."""

    module: str
    suffixes: str
    marks: tuple[tuple[int, bytes], ...] = ()
    keeps: str = ""  # The fields of a `Picture` that its writer has a place for.
    types: str = ""  # The types that it holds, if not all.
    axes: str = ""  # Its only axes, beside colour, if it is no stack of any axes.
    longest: int = 2**31 - 1  # Of a side.
    streams: str = ""  # The module with `stream_size`, `read_lazily` and `write_from`, if any.


_CAMERA = "dpi icc exif xmp"
_TIFF = (0, b"II*\0"), (0, b"MM\0*"), (0, b"II+\0"), (0, b"MM\0+")
_VIDEO = (4, b"ftyp"), (4, b"moov"), (4, b"wide"), (0, b"\x1aE\xdf\xa3"), (8, b"AVI ")
_OF_TIFF = f"{_CAMERA} alpha spacing interval scale fill inverted palette geo"
_OF_NIFTI = "dpi spacing interval scale affine"
FORMATS = {
    "PNG": Format("png", ".png", ((0, b"\x89PNG"),), f"{_CAMERA} alpha", "u1 u2", "YX"),
    "JPEG": Format("photo", ".jpg .jpeg", ((0, b"\xff\xd8"),), _CAMERA, "u1", "YX", 65500),
    "WebP": Format("photo", ".webp", ((8, b"WEBP"),), "icc exif xmp alpha", "u1", "YX", 16383),
    "BMP": Format("photo", ".bmp", ((0, b"BM"),), "dpi", "u1", "YX"),
    "TIFF": Format("tiff", ".tif .tiff .btf", _TIFF, _OF_TIFF, streams="tiled_tiff"),
    "NumPy": Format("npy", ".npy", ((0, b"\x93NUMPY"),), "alpha"),
    "Zarr": Format("zarr_array", ".zarr", (), "alpha scale fill"),
    "NIfTI": Format("nifti", ".nii .nii.gz", ((344, b"n+1\0"), (4, b"n+2\0")), _OF_NIFTI),
    "FITS": Format("fits", ".fits .fit .fts .fz .fits.gz", ((0, b"SIMPLE  ="),), "fill"),
    "MRC": Format(
        "mrc", ".mrc .mrcs .map .rec .st .mrc.gz .map.gz", ((208, b"MAP"),), "dpi spacing"
    ),
    "DICOM": Format("dicom", ".dcm .dicom"),
    "video": Format(
        "video",
        ".mp4 .m4v .mov .mkv .webm .avi",
        _VIDEO,
        "interval",
        "u1 u2",
        "TYX",
        16384,
        "video",
    ),
}
SUFFIXES = {suffix: name for name, each in FORMATS.items() for suffix in each.suffixes.split()}


def suffix_of(path: Path) -> str:
    """Return the end of a name that tells its format, such as ".png", ".nii.gz" or ".ome.tif"."""
    last = path.suffixes[-2:]
    double = len(last) == 2 and (last[1].lower() == ".gz" or last[0].lower() == ".ome")
    return "".join(last) if double else path.suffix


def named_format(path: Path) -> str:
    """Return the format that a name stands for, or "". A member of a Zarr group needs no suffix."""
    if named := SUFFIXES.get(suffix_of(path).lower().removeprefix(".ome")):
        return named
    is_store = any((path / name).is_file() for name in ("zarr.json", ".zarray"))
    return "Zarr" if is_store or (not path.exists() and is_zarr_group(path.parent)) else ""


def holds_floats(path: Path) -> bool:
    """Tell whether an output's format can hold floating-point values."""
    return not (kind := named_format(path)) or not FORMATS[kind].types


def is_zarr(path: Path) -> bool:
    """Tell whether `path` names a Zarr store, or a new member of a group."""
    return named_format(path) == "Zarr"


def is_zarr_array(path: Path) -> bool:
    """Tell whether `path` holds one Zarr array. In version 3, a group has a zarr.json too."""
    try:
        return json.loads((path / "zarr.json").read_bytes())["node_type"] == "array"
    except (KeyError, OSError, TypeError, ValueError):
        return (path / ".zarray").is_file()


def is_zarr_group(path: Path) -> bool:
    """Tell whether `path` holds a Zarr group, of either version."""
    described = any((path / name).is_file() for name in (".zgroup", "zarr.json"))
    return described and not is_zarr_array(path)


def is_dicom(path: Path) -> bool:
    """Tell whether a file is DICOM. Its first 128 bytes are free, and often a TIFF header."""
    if named_format(path) == "TIFF" or not path.is_file():
        return False
    with path.open("rb") as file:
        start = file.read(132)
    bare = named_format(path) == "DICOM" and start[:2] in (b"\x02\0", b"\x08\0")
    return bare or start[128:] == b"DICM"


def check_replaceable(target: Path) -> None:
    """Refuse to replace a folder, unless it is one Zarr array."""
    if target.is_dir() and not is_zarr_array(target):
        raise FileExistsError(
            f"{target} is a folder or a Zarr group; choose another name for the output."
        )
