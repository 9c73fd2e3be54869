"""Opening files, and writing one whole or not at all. The command imports this at start-up."""

import contextlib
import gzip
import io
import os
import secrets
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any


def opened(path: Path) -> IO[bytes]:
    """Open a file; through gzip if its name ends in .gz."""
    opener: Any = gzip.open if path.suffix.lower() == ".gz" else open
    return opener(path, "rb")


class _Unmapped(io.BufferedIOBase):
    """A file that hides its descriptor. NumPy writes to that through C, and may miss a full disk."""

    def __init__(self, path: Path) -> None:
        self._file, self.name, self.mode = path.open("wb"), str(path), "wb"

    def write(self, data: Any) -> int:
        return self._file.write(data)

    def seek(self, offset: int, whence: int = 0) -> int:
        return self._file.seek(offset, whence)

    def writable(self) -> bool:
        return True

    seekable = writable

    def close(self) -> None:
        super().close()
        self._file.close()


def created(path: Path) -> Any:
    """Open a new file whose every failed write raises; through gzip if its name ends in .gz."""
    return gzip.open(path, "wb", 1) if path.suffix.lower() == ".gz" else _Unmapped(path)


def content_length(path: Path) -> int:
    """Return the bytes that `opened` gives. For gzip, this also tests the checksum."""
    with opened(path) as file:
        return file.seek(0, 2)


def check_folder_of(target: Path) -> None:
    """Refuse an output that has no folder to go in, or one that takes no new file."""
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {target.parent} does not exist; create it first.")
    with blaming(target), tempfile.TemporaryDirectory(".partial", ".", target.parent) as folder:
        Path(folder, target.name).touch()


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a name in a hidden folder beside `path`. If all goes well, it takes its place.

    It ends as `path` does, since some formats record their file's name.
    """
    target = Path(path)
    check_folder_of(target)
    with blaming(target):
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
def blaming(target: Path) -> Iterator[None]:
    """Name the output in an error of the system, unless that is about another file."""
    try:
        yield
    except OSError as error:
        if error.filename and ".partial" not in str(error.filename):
            raise
        if error.errno is None:  # astropy rewords them.
            raise OSError(f"{target}: {error}") from None
        raise OSError(error.errno, os.strerror(error.errno), str(target)) from None
