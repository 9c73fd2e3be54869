"""How kernels are compiled: serial, without the GIL, and cached where that is possible.

Serial kernels on a thread pool survive forks and concurrent callers, which Numba's own threading
layers do not, and they let Ctrl-C through between chunks.

The cache's key holds the registers, and the source of the kernel's module and of every module of the
package that its top-level imports reach, so neither an edit nor an upgrade leaves stale code.
"""

import ast
import functools
import hashlib
import importlib.util
import re
import sys
from collections.abc import Callable
from typing import Any

import numba
from numba.core import event

from patchops._runtime.registers import REGISTERS

_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` on its first call."""
    if numba.config.DISABLE_JIT:
        return _refuse
    # Numba watches only the kernel's own file, but it names the cache's files after the function.
    key = hashlib.sha256(f"{_digest(function.__module__)}{REGISTERS}".encode()).hexdigest()
    function.__qualname__ += f"_{key[:12]}"
    try:
        compiled = numba.njit(function, cache=True, **_OPTIONS)
    except RuntimeError:  # No cache folder is writable.
        return numba.njit(function, **_OPTIONS)
    compiled.compile = functools.partial(_even_unsaved, compiled.compile)
    return compiled


def _even_unsaved(compile: Callable[[Any], Any], signature: Any) -> Any:
    """A full disk fails only the saving, so a second request finds the code in memory."""
    try:
        return compile(signature)
    except OSError:
        return compile(signature)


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
        ours = str(started.data["dispatcher"].__module__).startswith("patchops.")
        if ours and not self.shown and sys.stderr is not None and sys.stderr.isatty():
            self.shown = True
            print("patchops: compiling for this machine; later runs skip this.", file=sys.stderr)

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _CompilationNotice())
