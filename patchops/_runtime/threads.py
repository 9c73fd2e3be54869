"""The thread pool that all streamed work shares, and the caller's settings for it."""

import contextlib
import functools
import itertools
import os
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import ContextVar, copy_context
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from patchops._runtime import cgroups
from patchops._runtime.checks import whole_number

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

# Values in one chunk of patches: large enough to hide Python's overhead, small enough for a cache.
CHUNK_VALUES = 1 << 17
# Freeing one large block makes glibc keep the heap, where it would map each chunk's arrays afresh.
np.empty(30_000_000, np.uint8)


@dataclass(frozen=True)
class _Settings:
    workers: int | None = None
    progress: bool = False


# Work that is started from inside a chunk stays on that chunk's thread.
_ALONE = _Settings(workers=1)
_settings: ContextVar[_Settings] = ContextVar("patchops_settings", default=_Settings())  # noqa: B039


class _SerialBlas:
    """Holds BLAS to one thread until the last of any overlapping users leaves."""

    def __init__(self) -> None:
        self._users = 0
        self._before: list[int] = []
        self._renew_lock()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._renew_lock)

    def _renew_lock(self) -> None:
        self._lock = threading.Lock()

    @functools.cached_property
    def _libraries(self) -> list[Any]:
        import scipy.linalg  # noqa: F401  (SciPy has its own BLAS, found only once it is loaded.)

        return ThreadpoolController().select(user_api="blas").lib_controllers

    def _set(self, counts: list[int]) -> None:
        def apply() -> None:
            for library, count in zip(self._libraries, counts, strict=True):
                library.set_num_threads(count)

        # threadpoolctl lets only the living thread that last set OpenBLAS's limit set it again, and
        # the last user to leave is seldom the first that came. So a thread that then ends does it.
        if self._counts() != counts:
            setter = threading.Thread(target=apply)
            setter.start()
            setter.join()
        if self._counts() != counts:  # This thread holds that right, or has a limit of its own.
            apply()

    def hold_in_this_thread(self) -> None:
        """For a thread of our own, since MKL's limit holds only for the thread that set it."""
        for library in self._libraries:
            if library.num_threads != 1:
                library.set_num_threads(1)

    def _counts(self) -> list[int]:
        return [library.num_threads for library in self._libraries]

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._before = self._counts()
                self._set([1] * len(self._before))
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._set(self._before)


_serial_blas = _SerialBlas()


@contextlib.contextmanager
def using(workers: int | None = None, progress: bool = False) -> Iterator[None]:
    """Apply a caller's settings to the work done in this block; defaults inherit."""
    outer = _settings.get()
    workers = outer.workers if workers is None else whole_number(workers, "workers")
    token = _settings.set(_Settings(workers, progress or outer.progress))
    try:
        with _serial_blas:
            yield
    finally:
        _settings.reset(token)


@contextlib.contextmanager
def silent() -> Iterator[None]:
    """Show no progress bars in this block, whose caller has its own."""
    token = _settings.set(_Settings(_settings.get().workers))
    try:
        yield
    finally:
        _settings.reset(token)


def worker_count() -> int:
    """Return the number of threads to use: by default, the cores that this process may use."""
    return _settings.get().workers or _usable_cores(os.getpid(), int(time.monotonic()))


@functools.lru_cache(1)
def _usable_cores(process: int, second: int) -> int:
    """Read the limits anew in each process and each second, not for each batch of chunks."""
    return cgroups.usable_cores()


def chunks(n_rows: int, row_size: int, values: int | None = None) -> list[slice]:
    """Split rows into cache-sized slices, in a way that ignores the number of threads."""
    step = max(1, (values or CHUNK_VALUES) // row_size)
    if step > 16:
        step -= step % 16  # Whole vectors, for kernels that put one row in each lane.
    return [slice(start, min(start + step, n_rows)) for start in range(0, n_rows, step)]


def tracked(items: Sequence[Item], label: str) -> Iterator[Item]:
    """Iterate over `items`, under a progress bar if the caller asked for one and work is slow."""
    if _settings.get().progress:
        yield from tqdm(items, label, leave=False, delay=0.5)
    else:
        yield from items


def ordered_map(
    function: Callable[[Item], Outcome], items: Sequence[Item], label: str = "patches"
) -> Iterator[Outcome]:
    """Yield ``function(item)`` in order, computed a few items ahead on threads.

    The consumer adds results up in this order, so no sum depends on the number of threads.
    """
    workers = min(worker_count(), len(items))
    if workers <= 1:
        with _serial_blas:
            yield from map(function, tracked(items, label))
        return
    # The caller works too, instead of sleeping: waking a thread can cost as much as a chunk.
    pool = ThreadPoolExecutor(workers - 1, initializer=_begin_worker)
    pending: deque[tuple[Item, Future[Outcome]]] = deque()
    upcoming = iter(items)
    with _serial_blas:
        try:
            for _ in tracked(items, label):
                for item in itertools.islice(upcoming, 3 * workers - len(pending)):
                    pending.append((item, pool.submit(function, item)))
                while not pending[0][1].done() and _take_over(function, pending):
                    pass
                yield pending.popleft()[1].result()
        finally:
            pool.shutdown(cancel_futures=True)


def _begin_worker() -> None:
    _settings.set(_ALONE)
    _serial_blas.hold_in_this_thread()


def _take_over(
    function: Callable[[Item], Outcome], pending: deque[tuple[Item, Future[Outcome]]]
) -> bool:
    """Do the first item that no thread has begun, if there is one."""
    for index, (item, future) in enumerate(pending):
        if future.cancel():
            finished: Future[Outcome] = Future()
            context = copy_context()
            context.run(_settings.set, _ALONE)
            finished.set_result(context.run(function, item))
            pending[index] = item, finished
            return True
    return False


def for_each(function: Callable[[Item], object], items: Sequence[Item], label: str) -> None:
    """Call `function` on every item, on threads."""
    deque(ordered_map(function, items, label), maxlen=0)


def shows_progress() -> bool:
    """Tell whether the caller asked for progress bars."""
    return _settings.get().progress
