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
}


def named_format(path: Path) -> str | None:
    """Return the image format that a name stands for, if any."""
    return FORMATS.get(path.suffix.lower())


def is_zarr(path: Path) -> bool:
    """Tell whether `path` names a Zarr store."""
    return named_format(path) == "zarr" or any(
        (path / name).is_file() for name in ("zarr.json", ".zarray")
    )


def is_zarr_array(path: Path) -> bool:
    """Tell whether `path` holds one Zarr array. In version 3, a group has a zarr.json too."""
    try:
        return json.loads((path / "zarr.json").read_bytes())["node_type"] == "array"
    except (KeyError, OSError, TypeError, ValueError):
        return (path / ".zarray").is_file()


def check_folder_of(target: Path) -> None:
    """Refuse an output that has no folder to go in."""
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {target.parent} does not exist; create it first.")


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str], keep: bool = True) -> Iterator[Path]:
    """Yield a temporary name beside `path`, which takes its place if the block succeeds and `keep`."""
    target = Path(path)
    check_folder_of(target)
    temporary = target.with_name(f".{secrets.token_hex(6)}.partial{target.suffix}")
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
