"""What a path names, and writing it whole or not at all. The command imports this at start-up."""

import contextlib
import json
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path

# The most pixels that a file may declare, unless the caller allows more.
MAX_PIXELS = 250_000_000
FORMATS = {
    ".png": "png",
    ".tif": "tiff",
    ".tiff": "tiff",
    ".btf": "tiff",
    ".jpg": "jpeg",
    ".jpeg": "jpeg",
    ".webp": "webp",
    ".npy": "npy",
    ".zarr": "zarr",
    ".bmp": "bmp",
    ".nii": "nifti",
    ".nii.gz": "nifti",
    ".fits": "fits",
    ".fit": "fits",
    ".fts": "fits",
    ".fz": "fits",
    ".fits.gz": "fits",
    ".mrc": "mrc",
    ".mrcs": "mrc",
    ".map": "mrc",
    ".rec": "mrc",
    ".st": "mrc",
    ".mrc.gz": "mrc",
    ".map.gz": "mrc",
    ".dcm": "dicom",
    ".dicom": "dicom",
}
# These hold one grey or colour image, of unsigned integers.
PICTURE_FORMATS = "png", "jpeg", "webp", "bmp"


def suffix_of(path: Path) -> str:
    """Return the end of a name that tells its format, such as ".png", ".nii.gz" or ".ome.tif"."""
    last = path.suffixes[-2:]
    double = len(last) == 2 and (last[1].lower() == ".gz" or last[0].lower() == ".ome")
    return "".join(last) if double else path.suffix


def named_format(path: Path) -> str | None:
    """Return the image format that a name stands for, if any."""
    return FORMATS.get(suffix_of(path).lower().removeprefix(".ome"))


def is_zarr(path: Path) -> bool:
    """Tell whether `path` names a Zarr store, or a new member of a group."""
    if not named_format(path) and not path.exists() and is_zarr_group(path.parent):
        return True
    return named_format(path) == "zarr" or any(
        (path / name).is_file() for name in ("zarr.json", ".zarray")
    )


def is_zarr_array(path: Path) -> bool:
    """Tell whether `path` holds one Zarr array. In version 3, a group has a zarr.json too."""
    try:
        return json.loads((path / "zarr.json").read_bytes())["node_type"] == "array"
    except (KeyError, OSError, TypeError, ValueError):
        return (path / ".zarray").is_file()


def is_zarr_group(path: Path) -> bool:
    """Tell whether `path` holds a Zarr group, of either version."""
    return (path / ".zgroup").is_file() or (
        (path / "zarr.json").is_file() and not is_zarr_array(path)
    )


def is_dicom(path: Path) -> bool:
    """Tell whether a file is DICOM. Its first 128 bytes are free, and often a TIFF header."""
    if named_format(path) == "tiff" or not path.is_file():
        return False
    with path.open("rb") as file:
        start = file.read(132)
    bare = named_format(path) == "dicom" and start[:2] in (b"\x02\0", b"\x08\0")
    return bare or start[128:] == b"DICM"


def check_folder_of(target: Path) -> None:
    """Refuse an output that has no folder to go in."""
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {target.parent} does not exist; create it first.")


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str], keep: bool = True) -> Iterator[Path]:
    """Yield a temporary name beside `path`, which takes its place if the block succeeds and `keep`."""
    target = Path(path)
    check_folder_of(target)
    temporary = target.with_name(f".{secrets.token_hex(6)}.partial{suffix_of(target)}")
    displaced = temporary.with_suffix(".old")
    try:
        yield temporary
        if keep:
            # A private file stays private. There may be none yet, or no modes on this disk.
            with contextlib.suppress(OSError):
                shutil.copymode(target, temporary)
            if temporary.is_dir() and target.is_dir():  # A rename cannot replace a full folder.
                target.rename(displaced)
            os.replace(temporary, target)
            shutil.rmtree(displaced, ignore_errors=True)
    finally:
        if temporary.is_dir():
            shutil.rmtree(temporary, ignore_errors=True)
        else:
            temporary.unlink(missing_ok=True)
