"""Ignoring warnings in one thread."""

import contextlib
import threading
import warnings
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any


@contextlib.contextmanager
def ignoring(category: type[Warning] = Warning) -> Iterator[None]:
    """Ignore the warnings that this thread gives in the block.

    `warnings.catch_warnings` swaps the state of the whole process, and two threads that overlap in it
    leave every later warning silenced. This adds one filter, whose pattern matches by thread.
    """
    thread = threading.get_ident()
    pattern = SimpleNamespace(match=lambda _: threading.get_ident() == thread, owner=object())
    entry: Any = "ignore", pattern, category, None, 0
    filters: Any = warnings.filters
    filters.insert(0, entry)
    try:
        yield
    finally:
        with contextlib.suppress(ValueError):  # The filters were reset meanwhile.
            filters.remove(entry)
