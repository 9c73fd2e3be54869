"""Writing a file or folder whole or not at all."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path

# The most pixels that a file may declare, unless the caller allows more.
MAX_PIXELS = 250_000_000


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str], keep: bool = True) -> Iterator[Path]:
    """Yield a temporary name beside `path`, which takes its place if the block succeeds and `keep`."""
    target = Path(path)
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {target.parent} does not exist; create it first.")
    temporary = target.with_name(f".{secrets.token_hex(6)}.partial{target.suffix}")
    displaced = temporary.with_suffix(".old")
    try:
        yield temporary
        if keep:
            if temporary.is_dir() and target.is_dir():  # A rename cannot replace a full folder.
                target.rename(displaced)
            os.replace(temporary, target)
            shutil.rmtree(displaced, ignore_errors=True)
    finally:
        if temporary.is_dir():
            shutil.rmtree(temporary, ignore_errors=True)
        else:
            temporary.unlink(missing_ok=True)
