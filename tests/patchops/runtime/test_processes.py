"""Importing and running in other processes."""

import multiprocessing
import os
import subprocess
import sys

import numpy as np
import pytest
import threadpoolctl

import patchops as po
from tests.helpers import add_noise, camera


def python(code, **options):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)


def test_the_package_and_the_command_import_nothing_heavy():
    run = python("import sys, patchops.cli; print({'numpy', 'numba', 'pylops'} & set(sys.modules))")
    assert run.stdout.strip() == "set()"


def test_a_users_own_solvers_file_does_no_harm(tmp_path):
    (tmp_path / "solvers.py").write_text("mine = 7")
    code = "import solvers, patchops; print(solvers.mine, patchops.ADMM().max_iter)"
    assert python(code, cwd=tmp_path).stdout.split() == ["7", "None"]


def test_kernels_run_without_a_cache_folder():
    # This locator accepts no ordinary file, just as all refuse when no folder is writable.
    env = os.environ | {"NUMBA_CACHE_LOCATOR_CLASSES": "IPythonCacheLocator"}
    run = python("import patchops as po; print(po.PatchExtraction(3, 2).counts)", env=env)
    assert run.stdout.strip() == "[1 2 1]"


@pytest.mark.parametrize("method", multiprocessing.get_all_start_methods()[:2])
def test_child_processes_agree(method):
    noisy = add_noise(camera(160), 20)
    expected = po.denoise(noisy, 20)
    with multiprocessing.get_context(method).Pool(1) as pool:
        np.testing.assert_array_equal(pool.apply_async(po.denoise, (noisy, 20)).get(120), expected)


def test_the_callers_blas_threads_are_restored():
    po.denoise(camera(16), 5)
    with threadpoolctl.threadpool_limits(2):
        before = threadpoolctl.threadpool_info()
        po.denoise(camera(16), 5)
        assert threadpoolctl.threadpool_info() == before
