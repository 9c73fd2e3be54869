"""One thread's time a pixel for each feature, in calls of the `fast` grey denoiser, and beside a peer."""

import functools
import time
import warnings

import cv2
import numpy as np
import pylops
import scipy.ndimage
import skimage.restoration
import skimage.transform

import patchops as po
from benchmarks.protocol import table
from patchops._runtime import threads

SIGMA = 0.08
KERNEL = np.outer(*[np.hanning(9)[1:-1]] * 2) / 16
call = functools.partial


def _noisy(x, sigma=SIGMA):
    return np.random.default_rng(1).normal(x, sigma).astype(np.float32)


def _clip(x, frames=12):
    return np.stack([np.roll(x, (t, 2 * t), (0, 1)) for t in range(frames)])


def _scratch(x):
    mask = np.zeros(x.shape, bool)
    mask[len(x) // 2 : len(x) // 2 + 2, len(x) // 4 : len(x) // 2] = True
    return mask


def _denoising(g, c):
    y, levels = _noisy(g), np.broadcast_to(np.linspace(0.02, 0.1, len(g)), g.shape)
    counts = np.random.default_rng(1).poisson(3 * g)
    yield "denoise", g, call(po.denoise, y, SIGMA)
    yield "denoise, best", g, call(po.denoise, y, SIGMA, quality="best")
    yield "denoise, blind", g, call(po.denoise, y)
    yield "denoise, colour", g, call(po.denoise, _noisy(c), SIGMA, channel_axis=-1)
    yield "denoise, few photons", g, call(po.denoise, counts, po.NoiseModel(gain=1))
    yield "denoise, a map, fast", g, call(po.denoise, _noisy(g, levels), levels, quality="fast")
    yield (
        "denoise, outliers, fast",
        g,
        call(po.denoise, y, SIGMA, outliers="remove", quality="fast"),
    )
    yield "estimate_noise", g, call(po.estimate_noise, y)
    yield "estimate_sigma", g, call(po.estimate_sigma, y)
    for method in po.epll, po.bm3d, po.nl_bayes:
        yield method.__name__, g, call(method, y, SIGMA)
    peer = call(skimage.restoration.denoise_nl_means, y, 5, 7, 0.8 * SIGMA)
    yield "nlm", g, call(po.nlm, y, SIGMA), peer
    yield "bilateral", g, call(po.bilateral, y, SIGMA), call(cv2.bilateralFilter, y, 13, 0.17, 1.5)


def _stacks(g, c):
    for name, x, axis in ("grey", _clip(g), None), ("colour", _clip(c), -1):
        for quality in "fast", "balanced":
            run = call(
                po.denoise, _noisy(x), SIGMA, time_axis=0, channel_axis=axis, quality=quality
            )
            yield f"video, {name}, {quality}", _clip(g), run
    x, psf = _clip(g, 24), KERNEL[1:-1, 1:-1] * np.hanning(7)[1:-1, None, None]
    y = _noisy(scipy.ndimage.convolve(x, psf := psf / psf.sum()), 0.01)
    yield "denoise, a volume, fast", x, call(po.denoise, _noisy(x), SIGMA, quality="fast")
    peer = call(skimage.restoration.richardson_lucy, y, psf, 30)
    yield "deblur, a volume, fast", x, call(po.deblur, y, psf, 0.01, quality="fast"), peer
    for count in 50, 500:
        bands = _noisy(c @ np.random.default_rng(0).random((3, count)) / 2)
        yield f"denoise, {count} bands", bands, call(po.denoise, bands, SIGMA, channel_axis=-1)


def _inverse(g, c):
    y, mask = _noisy(scipy.ndimage.convolve(g, KERNEL), 0.01), _scratch(g)
    peer = call(skimage.restoration.inpaint_biharmonic, g, mask)
    yield "inpaint, a scratch", g, call(po.inpaint, g, mask), peer
    yield "inpaint, half", g, call(po.inpaint, g, np.random.default_rng(0).random(g.shape) < 0.5)
    yield "deblur", g, call(po.deblur, y, KERNEL, 0.01)
    yield "deblur, fast", g, call(po.deblur, y, KERNEL, 0.01, quality="fast")
    yield "deblur, no kernel", g, call(po.deblur, y, None)
    yield "upscale", g, call(po.upscale, g[::2, ::2], 2)


def _operators(g, c):
    CT, blur = po.ParallelBeam(g.shape, 90), pylops.Smoothing2D((5, 5), g.shape)
    MRI = po.FourierSampling(np.random.default_rng(3).random(g.shape) < 0.4)
    sinogram, y = _noisy(CT @ g, 0.5), _noisy(blur @ g, 0.01)
    yield "restore, CT, fast", g, call(po.restore, sinogram, CT, 0.5, quality="fast")
    yield "restore, CT, fast, no sigma", g, call(po.restore, sinogram, CT, None, quality="fast")
    yield "restore, MRI, fast", g, call(po.restore, MRI @ g, MRI, 0.01, quality="fast")
    yield "restore, PyLops blur, fast", g, call(po.restore, y, blur, 0.01, quality="fast")
    yield "sample_posterior", g, call(po.sample_posterior, y, po.Blur(g.shape, KERNEL), 0.01)
    prior, P = po.TransformPrior((8, 8), 1 / SIGMA), po.PatchExtraction(g.shape, 8, stride=3)
    for method in po.analysis_map, po.synthesis_map:
        yield method.__name__, g, call(method, _noisy(g), SIGMA, prior, P, weight=0.2)
    auto = call(po.analysis_map, _noisy(g), SIGMA, prior, P, weight="auto")
    yield 'analysis_map, weight="auto"', g, auto
    for method in po.synthesis_denoise, po.pog_nlm, po.glide:
        yield method.__name__, g, call(method, _noisy(g), SIGMA)


# Each group of features, with the sides of its small and its large input.
GROUPS = {_denoising: (96, 480), _stacks: (48, 128), _inverse: (96, 320), _operators: (64, 192)}


def cases(run, group, side):
    colour = run.images("CBSD68", "RGB")[-1][:320, :320]
    colour = skimage.transform.resize(colour, (side, side)).astype(np.float32)
    return group(colour.mean(-1), colour)


def seconds(function):
    """Return the least processor time of a few calls on one thread."""
    times = []
    with threads.using(1), warnings.catch_warnings(action="ignore"):
        while len(times) < 5 and sum(times) < 0.5:
            began = time.process_time()
            function()
            times.append(time.process_time() - began)
    return min(times)


def features(run):
    cv2.setNumThreads(1)
    image = run.timing_image().astype(np.float32)
    fast = call(po.denoise, image, SIGMA, quality="fast")
    unit = min(seconds(fast) for _ in range(2)) / image.size

    def rows():
        for group, sides in GROUPS.items():
            for _, _, function, *_ in cases(run, group, 32):  # They compile.
                function()
            for small, large in zip(
                *(cases(run, group, 32 if run.quick else n) for n in sides), strict=True
            ):
                took = [seconds(case[2]) for case in (small, large)]
                costs = (
                    t / case[1].size / unit for t, case in zip(took, (small, large), strict=True)
                )
                yield small[0], *costs, took[1] / seconds(large[3]) if large[3:] else ""

    header = ["feature", "small", "large", "large, over its peer's time"]
    table("Time a pixel, in calls of the fast grey denoiser", header, rows())
