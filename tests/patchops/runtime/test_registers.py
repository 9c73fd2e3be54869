"""Kernels follow the processor's registers, and are right under each set of sizes."""

import platform
import subprocess
import sys

import numba
import numpy as np
import pytest

from patchops._runtime import registers
from tests.patchops.runtime import kernel_twins


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="names x86 processors")
@pytest.mark.parametrize(
    ("name", "features", "expected"),
    [
        ("generic", "", registers.SSE),
        ("haswell", "", registers.AVX2),
        ("skylake-avx512", "", registers.AVX512),
        ("skylake-avx512", "-avx512f", registers.AVX2),
        ("generic", "+avx512f", registers.AVX512),
    ],
)
def test_numbas_target_is_obeyed(monkeypatch, name, features, expected):
    monkeypatch.setattr(numba.config, "CPU_NAME", name)
    monkeypatch.setattr(numba.config, "CPU_FEATURES", features)
    assert registers.target_registers() == expected


@pytest.mark.parametrize("check", kernel_twins.CHECKS)
def test_kernels_match_their_twins(check):
    check()


def test_runs_of_every_length_in_double_precision():
    kernel_twins.check_copying(np.float64)


@pytest.mark.parametrize(
    ("name", "sizes"), [("AVX512", "16 4 8"), ("AVX2", "8 3 4"), ("NEON", "4 4 4")]
)
def test_kernels_match_their_twins_under_other_sizes(pytestconfig, name, sizes):
    if getattr(registers, name) == registers.REGISTERS:
        pytest.skip("these are this processor's own sizes")
    command = [sys.executable, "-m", kernel_twins.__name__, name]
    run = subprocess.run(command, capture_output=True, text=True, cwd=pytestconfig.rootpath)
    assert run.stdout.strip() == sizes, run.stderr
