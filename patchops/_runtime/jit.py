"""How kernels are compiled: serial, without the GIL, and cached where that is possible.

Serial kernels on a thread pool survive forks and concurrent callers, which Numba's own threading
layers do not, and they let Ctrl-C through between chunks.
"""

import sys
from collections.abc import Callable
from typing import Any

import numba
from numba.core import event

_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` on its first call."""
    try:
        return numba.njit(function, cache=True, **_OPTIONS)
    except RuntimeError:  # No cache folder is writable.
        return numba.njit(function, **_OPTIONS)


def inner(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` for other kernels alone, which spares building a way in from Python."""
    return numba.njit(function, no_cpython_wrapper=True, **_OPTIONS)


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` into each kernel that calls it."""
    return numba.njit(function, forceinline=True, no_cpython_wrapper=True, **_OPTIONS)


class _CompilationNotice(event.Listener):
    """Explains the pause of a first call, once, to a user at a terminal."""

    shown = False

    def on_start(self, started: event.Event) -> None:
        ours = started.data["dispatcher"].py_func.__module__.startswith("patchops.")
        if ours and not self.shown and sys.stderr is not None and sys.stderr.isatty():
            self.shown = True
            print("patchops: compiling for this machine; later runs skip this.", file=sys.stderr)

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _CompilationNotice())
