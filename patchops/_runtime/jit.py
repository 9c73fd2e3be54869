"""How kernels are compiled: serial, without the GIL, and cached where that is possible.

Serial kernels on a thread pool survive forks and concurrent callers, which Numba's own threading
layers do not, and they let Ctrl-C through between chunks.

The cache's key holds the registers, and the source of the kernel's module and of every module of the
package that its top-level imports reach, so neither an edit nor an upgrade leaves stale code.
"""

import ast
import contextlib
import functools
import hashlib
import importlib.util
import re
import sys
from collections.abc import Callable
from typing import Any

import numba
from numba.core import caching, event
from numba.core.runtime import rtsys

from patchops._runtime.registers import REGISTERS

_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` on its first call."""
    if numba.config.DISABLE_JIT:
        return _refuse
    compiled = numba.njit(function, **_OPTIONS)
    with contextlib.suppress(RuntimeError):  # No cache folder is writable.
        compiled._cache = _Cache(function)
    return compiled


def inner(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` for other kernels alone, which spares building a way in from Python."""
    return numba.njit(function, no_cpython_wrapper=True, **_OPTIONS)


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` into each kernel that calls it."""
    return numba.njit(function, forceinline=True, no_cpython_wrapper=True, **_OPTIONS)


def _refuse(*args: Any) -> None:
    raise RuntimeError(
        "NUMBA_DISABLE_JIT is set, but the kernels of patchops use vector instructions and cannot "
        "run as plain Python; unset it, or set it to 0."
    )


class _Cache(caching.FunctionCache):
    """Numba's cache, keyed also on the registers and on the modules that a kernel's file imports.

    Numba watches only the kernel's own file, and pip leaves the cache behind on an upgrade.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._inputs = _digest(function.__module__), tuple(REGISTERS)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Load compiled code without first importing all of Numba's compiler, as Numba would."""
        rtsys.initialize(target_context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(sig, target_context)

    def save_overload(self, sig: Any, data: Any) -> None:
        """Save compiled code if the disk lets us. It runs just as well unsaved."""
        with contextlib.suppress(OSError):
            super().save_overload(sig, data)

    def _index_key(self, *args: Any) -> tuple[Any, ...]:
        return *super()._index_key(*args), self._inputs


def _digest(module: str) -> str:
    """Hash the source of `module`, and of all that it imports from its package, however indirectly."""
    modules = [module]
    for name in modules:
        modules += sorted(_read(name)[1].difference(modules))
    return hashlib.sha256(b"".join(_read(name)[0] for name in modules)).hexdigest()


@functools.cache
def _read(name: str) -> tuple[bytes, set[str]]:
    """Return the hash of a loaded module's source, and which of its package it imports at the top."""
    spec = getattr(sys.modules.get(name), "__spec__", None)
    if spec is None or not hasattr(spec.loader, "get_source"):
        return b"", set()
    source, names = spec.loader.get_source(spec.name) or "", set()
    for node in ast.parse(re.split(r"^(?:def |class |@)", source, maxsplit=1, flags=re.M)[0]).body:
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), spec.parent)
            names |= {base, *(f"{base}.{alias.name}" for alias in node.names)}
    package = name.partition(".")[0] + "."
    ours = {other for other in names if other.startswith(package) and other in sys.modules}
    return hashlib.sha256(source.encode()).digest(), ours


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
