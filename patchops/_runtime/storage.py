"""The file format of saved priors: a versioned ``.npz`` of plain arrays."""

import contextlib
import importlib.resources
import os
import zipfile
from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np

from patchops._runtime import threads
from patchops._runtime.checks import Array
from patchops._runtime.files import replacing

PathLike: TypeAlias = str | os.PathLike[str]

# The format in which each kind is written, where that is not 1.
_NEWEST = {"PatchCascade": 4}
MAX_BYTES = 1 << 30


def write(path: PathLike, kind: str, arrays: Mapping[str, Any]) -> None:
    """Write a prior whole or not at all, in single precision wherever that loses nothing."""
    contents = {name: _narrow(np.asarray(value)) for name, value in arrays.items()}
    with replacing(path) as temporary, open(temporary, "wb") as file:
        np.savez_compressed(file, kind=kind, format_version=_NEWEST.get(kind, 1), **contents)  # type: ignore[arg-type]


def read(
    path: PathLike, kind: str | None, names: tuple[str, ...], max_bytes: int
) -> dict[str, Array]:
    """Return the arrays of a saved prior of this kind, or of any."""
    try:
        with zipfile.ZipFile(path) as archive:
            declared = sum(_declared_bytes(archive, member) for member in archive.infolist())
        if declared <= max_bytes:
            with np.load(path, allow_pickle=False) as stored:
                arrays = dict(stored)
            found, version = str(arrays["kind"]), int(arrays["format_version"])
    except Exception as error:  # A flipped bit in an archive can raise an error of any type.
        if isinstance(error, MemoryError | FileNotFoundError | IsADirectoryError | PermissionError):
            raise
        raise ValueError(
            f"{path} is damaged, or is no prior that patchops saved ({error})."
        ) from None
    if declared > max_bytes:
        raise ValueError(
            f"{path} declares {declared} bytes; raise max_bytes ({max_bytes}) to load it."
        )
    if version > _NEWEST.get(found, 1):
        raise ValueError(f"{path} has format version {version}; upgrade patchops to read it.")
    if kind not in (None, found):
        raise ValueError(f"{path} holds a {found}; open it with {found}.load.")
    if missing := [name for name in names if name not in arrays]:
        raise ValueError(f"{path} is damaged: it lacks {', '.join(missing)}.")
    return arrays


def _resource(name: str) -> Any:
    return importlib.resources.files("patchops") / "priors" / "models" / f"{name}.npz"


def is_shipped(name: str) -> bool:
    """Tell whether the package holds a model of this name."""
    return _resource(name).is_file()


def shipped(kind: Any, name: str) -> Any:
    """Return a model of this class from inside the package."""
    with importlib.resources.as_file(_resource(name)) as path, threads.using():
        return kind.load(path)


@contextlib.contextmanager
def blaming(path: PathLike) -> Iterator[None]:
    """Report arrays that make no prior as damage to the file that they came from."""
    try:
        yield
    except (IndexError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: {error}") from None


def _declared_bytes(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> int:
    """Read an array's size from its header, since NumPy allocates that much before it reads."""
    with archive.open(member) as file:
        old = np.lib.format.read_magic(file) == (1, 0)
        header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, _, dtype = header(file)
    return int(np.prod(shape, dtype=float)) * dtype.itemsize


def _narrow(array: Array) -> Array:
    if array.dtype == np.float64:
        with np.errstate(over="ignore"):
            if np.array_equal(single := array.astype(np.float32), array):
                return single
    return array
