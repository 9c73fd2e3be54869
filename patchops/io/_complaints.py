"""What a decoder logs or warns of: it is passed on, and if it shows a loss, the file is refused."""

import contextlib
import logging
import re
import warnings
from collections.abc import Iterator

_LOGGERS = "tifffile", "imagecodecs", "nibabel.global", "pydicom"
# The last is a tag of baseline TIFF, such as the colour table, whose value lies past the file's end.
_LOSS = re.compile(
    r"zeroed|series is missing|series failed to read|corrupted (file|tag list of)|invalid page offset"
    r"|invalid offset to first|incompletely written|segments, got|failed to reshape"
    r"|Error validating header|Unexpected extra padding|End of file|TiffTag \d{3} .*invalid value offset"
)


@contextlib.contextmanager
def heeded() -> Iterator[None]:
    """Raise EOFError after the block if a decoder reported a loss. Warn of all else that it said."""
    said: list[str] = []

    class Listener(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            said.append(record.getMessage())

    listener, loggers = Listener(logging.WARNING), [logging.getLogger(name) for name in _LOGGERS]
    for logger in loggers:
        logger.addHandler(listener)
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            yield
    finally:
        for logger in loggers:
            logger.removeHandler(listener)
    for_developers = DeprecationWarning, PendingDeprecationWarning, ResourceWarning
    said += [str(w.message) for w in caught if not issubclass(w.category, for_developers)]
    losses = [text for text in said if _LOSS.search(text)]
    plain = {re.sub(r"^<tifffile\.[^>]*> ", "", " ".join(t.split())): 0 for t in losses or said}
    if losses:
        raise EOFError(next(iter(plain)).rstrip("."))
    for text in plain:
        warnings.warn(text, stacklevel=3)
