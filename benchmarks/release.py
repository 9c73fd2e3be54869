"""Today's code beside the last release's, each in a process of its own. It needs the git history."""

import contextlib
import functools
import io
import multiprocessing
import subprocess
import tarfile
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import patchops as po
from benchmarks.inverse import Case, all_cases, scan
from benchmarks.protocol import add_noise, psnr, table
from benchmarks.scanners import projection_matrix

RELEASE, ROOT = "17646f0", Path(__file__).parents[1]


@functools.cache
def _cases(run):
    each = all_cases(run)
    for i, cases in enumerate(each):
        x = cases["periodic blur"].truth
        solve = functools.partial(po.denoise, add_noise(x, 25, i), 25 / 255)
        cases["CT, by a matrix"] = scan(x, projection_matrix(len(x), 30), 0.25, i, 0)
        cases["denoising"] = Case(x, solve, None, None)
    return each


def _measured(run, index, name, quality):
    case, began = _cases(run)[index][name], time.perf_counter()
    result = case.solve(quality=quality)
    return time.perf_counter() - began, psnr(case.truth, result)


def _process(source):
    """Return a process that imports the package from this folder."""
    first = f"import sys; sys.path.insert(0, {str(source)!r})"
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), exec, (first,))


@contextlib.contextmanager
def processes():
    """Yield a process that runs the release, and one that runs today's code."""
    command = ["git", "archive", RELEASE, "patchops", "solvers"]
    archive = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout
    with tempfile.TemporaryDirectory() as folder, _process(folder) as then, _process(ROOT) as now:
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        yield then, now


def release(run):
    with processes() as (then, now):

        def row(name, quality):
            def both(index):
                return [
                    p.submit(_measured, run, index, name, quality).result() for p in (then, now)
                ]

            both(0)  # It compiles.
            times, scores = np.transpose(list(map(both, range(len(_cases(run))))))
            return name, quality, *scores.mean(1), np.median(times[1] / times[0])

        table(
            f"Beside release {RELEASE}, on the small images of Set12",
            ["problem", "quality", "its PSNR", "ours", "our time over its"],
            (row(name, quality) for quality in ("fast", "balanced") for name in _cases(run)[0]),
        )
