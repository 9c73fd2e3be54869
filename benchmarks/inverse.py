"""Inverse problems on the seven 256² images of Set12, with default arguments."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.ndimage
import scipy.signal
from PIL import Image
from skimage.restoration import inpaint_biharmonic

import patchops as po
from benchmarks.denoisers import pypi_bm3d
from benchmarks.protocol import add_noise, psnr, race, table
from benchmarks.scanners import best_total_variation, measure, projector, undersampled_fourier

SIGMA = 2.55


def shake(run, index):
    with np.load(run.data / "levin-kernels.npz") as kernels:
        return kernels[f"k{index % 4 + 1}"]


class Case(NamedTuple):
    """An image, the call that restores it at a quality, and a peer's name and call."""

    truth: np.ndarray
    solve: Callable
    peer: str
    baseline: Callable


def _blurs(run, x, i):
    kernel = shake(run, i)
    y = add_noise(scipy.ndimage.convolve(x, kernel, mode="wrap"), SIGMA, i)
    periodic = functools.partial(po.deblur, y, kernel, SIGMA / 255, boundary="periodic")
    inner = tuple(slice(k // 2, -(k // 2)) for k in kernel.shape)
    unknown = functools.partial(po.deblur, y[inner], kernel, SIGMA / 255)
    return {
        "periodic blur": Case(x, periodic, "the blurred image", lambda quality: y),
        "blur, boundary unknown": Case(
            x[inner],
            unknown,
            "periodic, same pixels",
            lambda quality: periodic(quality=quality)[inner],
        ),
    }


def scan(x, A, sigma, seed, steps):
    data = measure(A, x, sigma, seed)
    return Case(
        x,
        functools.partial(po.restore, data, A, sigma, shape=x.shape),
        "total variation, best weight",
        lambda quality: best_total_variation(x, data, A, steps),
    )


def cases(run, x, i):
    """Return each problem about image i, by name. They use only what every release offers."""
    missing = np.random.default_rng(i).random(x.shape) < 0.8
    small = Image.fromarray(x.astype(np.float32)).resize((128, 128), Image.BICUBIC)
    scanned, steps = (x[:96, 80:176], 60) if run.quick else (x, 400)
    return _blurs(run, x, i) | {
        "80% missing": Case(
            x,
            functools.partial(po.inpaint, x * ~missing, missing),
            "scikit-image biharmonic",
            lambda quality: inpaint_biharmonic(x, missing),
        ),
        "2x upscaling": Case(
            x,
            functools.partial(po.upscale, np.asarray(small), 2),
            "bicubic",
            lambda quality: np.asarray(small.resize(x.shape, Image.BICUBIC)),
        ),
        "CT, 30 views": scan(scanned, projector(len(scanned), 30), 0.25, i, steps),
        "MRI at 4x": scan(scanned, undersampled_fourier(len(scanned), 4), 0.01, i, steps),
    }


def all_cases(run):
    return [cases(run, x, i) for i, x in enumerate(run.images("Set12")[: 1 if run.quick else 7])]


def inverse(run):
    each = all_cases(run)

    def row(name, quality):
        found = [by_name[name] for by_name in each]
        ours = [psnr(case.truth, case.solve(quality=quality)) for case in found]
        theirs = [psnr(case.truth, case.baseline(quality)) for case in found]
        return name, quality, np.mean(ours), found[0].peer, np.mean(theirs)

    wanted = [(name, "balanced") for name in each[0]]
    wanted += [(name, "fast") for name in each[0] if "blur" in name]
    table(
        "Inverse problems: PSNR",
        ["problem", "quality", "patchops", "beside", "its PSNR"],
        (row(*pair) for pair in wanted),
    )


def deblur_speed(run):
    kernel, clean = shake(run, 0), run.images("Set12")[0 if run.quick else 7]
    y = add_noise(scipy.ndimage.convolve(clean, kernel), SIGMA, 0)
    calls = {
        q: functools.partial(po.deblur, y, kernel, 0.01, quality=q) for q in ("fast", "balanced")
    }
    times = race(calls | {"bm3d": lambda: pypi_bm3d(y, 25 / 255)}, run)
    table(
        f"deblur on {len(y)}², boundary unknown",
        ["quality", "seconds", "ratio to one bm3d denoising"],
        ([q, times[q], times[q] / times["bm3d"]] for q in calls),
    )
