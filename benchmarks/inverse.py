"""Inverse problems on the seven 256² images of Set12, with default arguments."""

import functools

import numpy as np
import scipy.ndimage
import scipy.signal
from PIL import Image
from skimage.restoration import inpaint_biharmonic

import patchops as po
from benchmarks.denoisers import pypi_bm3d
from benchmarks.protocol import add_noise, psnr, race, table
from benchmarks.scanners import best_total_variation, measure, undersampled_fourier

SIGMA = 2.55


def shake(run, index):
    with np.load(run.data / "levin-kernels.npz") as kernels:
        return kernels[f"k{index % 4 + 1}"]


def _blur(run, x, i, quality):
    kernel = shake(run, i)
    y = add_noise(scipy.ndimage.convolve(x, kernel, mode="wrap"), SIGMA, i)
    periodic = po.deblur(y, kernel, SIGMA / 255, boundary="periodic", quality=quality)
    inner = tuple(slice(k // 2, -(k // 2)) for k in kernel.shape)
    unknown = po.deblur(y[inner], kernel, SIGMA / 255, quality=quality)
    yield "periodic blur", psnr(x, periodic), "the blurred image", psnr(x, y)
    yield (
        "blur, boundary unknown",
        psnr(x[inner], unknown),
        "periodic, same pixels",
        psnr(x[inner], periodic[inner]),
    )


def _holes(run, x, i, quality):
    missing = np.random.default_rng(i).random(x.shape) < 0.8
    ours = po.inpaint(x * ~missing, missing, quality=quality)
    yield (
        "80% missing",
        psnr(x, ours),
        "scikit-image biharmonic",
        psnr(x, inpaint_biharmonic(x, missing)),
    )


def _upscaling(run, x, i, quality):
    small = Image.fromarray(x.astype(np.float32)).resize((128, 128), Image.BICUBIC)
    ours = po.upscale(np.asarray(small), 2, quality=quality)
    yield (
        "2x upscaling",
        psnr(x, ours),
        "bicubic",
        psnr(x, np.asarray(small.resize(x.shape, Image.BICUBIC))),
    )


def _scans(run, x, i, quality):
    x = x[:96, 80:176] if run.quick else x
    for name, A, sigma in (
        ("CT, 30 views", po.ParallelBeam(x.shape, 30), 0.25),
        ("MRI at 4x", undersampled_fourier(len(x), 4), 0.01),
    ):
        data = measure(A, x, sigma, i)
        ours = po.restore(data, A, sigma, shape=x.shape, quality=quality)
        baseline = best_total_variation(x, data, A, 60 if run.quick else 400)
        yield name, psnr(x, ours), "total variation, best weight", psnr(x, baseline)


def inverse(run):
    images = run.images("Set12")[: 1 if run.quick else 7]
    cases = [(problem, "balanced") for problem in (_blur, _holes, _upscaling, _scans)]

    def rows():
        for problem, quality in (*cases, (_blur, "fast")):
            each_image = (problem(run, x, i, quality) for i, x in enumerate(images))
            for results in zip(*each_image, strict=True):
                names, ours, peers, theirs = zip(*results, strict=True)
                yield names[0], quality, np.mean(ours), peers[0], np.mean(theirs)

    table(
        "Inverse problems: PSNR", ["problem", "quality", "patchops", "beside", "its PSNR"], rows()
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
