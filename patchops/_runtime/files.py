"""What a path names, and writing it whole or not at all. The command imports this at start-up."""

import ast
import contextlib
import json
import os
import re
import secrets
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

# The most pixels that a file may declare, unless the caller allows more.
MAX_PIXELS = 250_000_000


class Format(NamedTuple):
    """What a module of `patchops.io` says of a format, in a literal at its top that is named FORMATS.

    Each of `marks` is a place and the bytes found there. `keeps` names what its writer has a place for.
    """

    module: str
    title: str
    suffixes: str
    marks: tuple[tuple[int, bytes], ...] = ()
    keeps: str = ""
    header: str = ""  # What only this format can hold of its own files.
    gzip: bool = False
    streams: str = ""  # The module with `stream_size`, `read_lazily` and `write_from`, if any.
    picture: bool = False  # Whether it holds just one grey or colour image, of unsigned integers.
    film: bool = False  # Whether it holds a long run of such pictures, which takes far longer.


def _declared() -> dict[str, Format]:
    """Read the declarations as text. Importing the modules would slow every start of the command."""
    found = {}
    for source in sorted((Path(__file__).parents[1] / "io").glob("*.py")):
        if literal := re.search(r"^FORMATS = (\{\n.*?^\})", source.read_text("utf-8"), re.M | re.S):
            for name, fields in ast.literal_eval(literal[1]).items():
                found[name] = Format(f"patchops.io.{source.stem}", **fields)
    return found


DECLARED = _declared()
FORMATS = {suffix: name for name, each in DECLARED.items() for suffix in each.suffixes.split()}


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
    """Refuse an output that has no folder to go in, or one that takes no new file."""
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {target.parent} does not exist; create it first.")
    with _blaming(target), tempfile.TemporaryDirectory(".partial", ".", target.parent) as folder:
        Path(folder, target.name).touch()


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a name in a hidden folder beside `path`. If all goes well, it takes its place.

    It ends as `path` does, since some formats record their file's name.
    """
    target = Path(path)
    check_folder_of(target)
    with _blaming(target):
        folder = target.with_name(f".{secrets.token_hex(6)}.partial")
        temporary, displaced = folder / target.name, folder / f"old-{folder.name}"
        try:
            folder.mkdir()
            yield temporary
            _put_in_place(temporary, target, displaced)
        finally:
            shutil.rmtree(folder, ignore_errors=True)


def _put_in_place(temporary: Path, target: Path, displaced: Path) -> None:
    # A network disk, or a quota, may report a failure only now.
    for file in filter(Path.is_file, [temporary, *temporary.rglob("*")]):
        with file.open("r+b") as written:
            os.fsync(written.fileno())
    # A private file stays private. There may be none yet, or no modes on this disk.
    with contextlib.suppress(OSError):
        shutil.copymode(target, temporary)
    if temporary.is_dir() and target.is_dir():  # A rename cannot replace a full folder.
        target.rename(displaced)
    try:
        os.replace(temporary, target)
    except BaseException:
        if displaced.exists():
            displaced.rename(target)
        raise


@contextlib.contextmanager
def _blaming(target: Path) -> Iterator[None]:
    """Name the output in an error of the system, unless that is about another file."""
    try:
        yield
    except OSError as error:
        if error.filename and ".partial" not in str(error.filename):
            raise
        if error.errno is None:  # astropy rewords them.
            raise OSError(f"{target}: {error}") from None
        raise OSError(error.errno, os.strerror(error.errno), str(target)) from None
