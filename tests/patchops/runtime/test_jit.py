"""The cache of compiled kernels, and Numba's switch that turns compilation off."""

import importlib
import sys

import numba
import pytest

from patchops._runtime import jit, registers

KERNELS = """
from patchops._runtime.jit import kernel
from toy.middle import STEP

@kernel
def advance(x):
    return x + STEP
"""


@pytest.fixture
def toy(tmp_path, monkeypatch):
    """A package whose kernel uses a constant that is two imports away."""
    folder = tmp_path / "toy"
    folder.mkdir()
    (folder / "kernels.py").write_text(KERNELS)
    (folder / "middle.py").write_text("from . import far\nSTEP = far.STEP")
    (folder / "far.py").write_text("STEP = 1")
    monkeypatch.syspath_prepend(tmp_path)
    return folder


def fresh_call():
    """Return the kernel's result as a new process would, and whether it came from the cache."""
    jit._read.cache_clear()
    try:
        advance = importlib.import_module("toy.kernels").advance
        return advance(0), bool(advance.stats.cache_hits)
    finally:
        for name in ("toy", "toy.kernels", "toy.middle", "toy.far"):
            sys.modules.pop(name, None)


def test_a_change_in_an_imported_module_compiles_again(toy):
    assert [fresh_call(), fresh_call()] == [(1, False), (1, True)]
    (toy / "far.py").write_text("STEP = 20")
    assert [fresh_call(), fresh_call()] == [(20, False), (20, True)]


def test_each_set_of_registers_has_its_own_code(toy, monkeypatch):
    for sizes, cached in (registers.NEON, False), (registers.SSE, False), (registers.NEON, True):
        monkeypatch.setattr(jit, "REGISTERS", sizes)
        assert fresh_call() == (1, cached)


def test_disabling_the_compiler_is_explained(toy, monkeypatch):
    monkeypatch.setattr(numba.config, "DISABLE_JIT", 1)
    with pytest.raises(RuntimeError, match=r"NUMBA_DISABLE_JIT is set.*unset it"):
        fresh_call()


def test_a_users_function_with_no_module_still_compiles():
    exec("def f(x): return x + 1", scope := {})
    assert numba.njit(scope["f"])(1) == 2
