"""What a decoder raises or logs. If it shows a loss, the file is refused; all else is passed on."""

import contextlib
import errno
import logging
import re
import threading
import warnings
from collections.abc import Iterator
from pathlib import Path

from patchops.io.picture import LimitError

_LOGGERS = "tifffile", "imagecodecs", "nibabel.global", "pydicom", "rasterio"
# The last is a tag of baseline TIFF, such as the colour table, whose value lies past the file's end.
_LOSS = re.compile(
    r"zeroed|series is missing|series failed to read|corrupted (file|tag list of)|invalid page offset"
    r"|invalid offset to first|incompletely written|segments, got|failed to reshape"
    r"|End of file|TiffTag \d{3} .*invalid value offset"
)
_OF_THE_SYSTEM = errno.EACCES, errno.EPERM, errno.EMFILE, errno.ENOMEM, errno.ENOENT
_UNSUPPORTED = re.compile(r"not supported|[Uu]nsupported|not implemented|requires the")


@contextlib.contextmanager
def naming_damage(path: Path) -> Iterator[None]:
    """Turn whatever a decoder raises, which on a damaged file is of every type, into one clear error."""
    said: list[str] = []
    thread = threading.get_ident()

    class Listener(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            if record.thread == thread:
                said.append(
                    re.sub(r"^<tifffile\.[^>]*> ", "", " ".join(record.getMessage().split()))
                )

    listener, loggers = Listener(logging.WARNING), [logging.getLogger(name) for name in _LOGGERS]
    for logger in loggers:
        logger.addHandler(listener)
    try:
        yield
        if loss := next(filter(_LOSS.search, said), None):
            raise EOFError(loss)
    except (ImportError, LimitError, MemoryError):
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.errno in _OF_THE_SYSTEM:
            raise
        if isinstance(error, NotImplementedError) or _UNSUPPORTED.search(cause(error)):
            raise LimitError(
                f"{path} uses a feature that cannot be read ({cause(error)}); save it again in a "
                "plainer form."
            ) from None
        raise ValueError(f"{path} is damaged or cut short: {cause(error)}.") from None
    finally:
        for logger in loggers:
            logger.removeHandler(listener)
    for text in dict.fromkeys(said):
        warnings.warn(text, stacklevel=3)


def cause(error: Exception) -> str:
    """Return what an error says, on one line."""
    said = getattr(error, "strerror", None) or str(error)
    return " ".join(said.split()).rstrip(".") or type(error).__name__
