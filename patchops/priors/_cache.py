"""A small cache for tables that depend on a prox's step."""

import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

Value = TypeVar("Value")


class RecentValues:
    """The last few values built, each by one thread while the others wait. It pickles as empty."""

    def __init__(self, capacity: int = 2) -> None:
        self._capacity = capacity
        self._values: dict[Hashable, Any] = {}
        self._lock = threading.Lock()

    def get(self, key: Hashable, build: Callable[[], Value]) -> Value:
        """Return the value for `key`, which `build` makes if it is not here."""
        with self._lock:
            if key not in self._values and len(self._values) == self._capacity:
                del self._values[next(iter(self._values))]  # First, so that its memory is reused.
            self._values[key] = self._values.pop(key) if key in self._values else build()
            return self._values[key]

    def __reduce__(self) -> tuple[Any, ...]:
        return RecentValues, (self._capacity,)
