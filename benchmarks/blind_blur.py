"""Blind deconvolution: Levin's photographs, blurs drawn at random, and sharp images."""

import collections
import warnings

import numpy as np
import scipy.ndimage
import scipy.signal

import patchops as po
from benchmarks.denoisers import pypi_bm3d
from benchmarks.protocol import psnr, race, table
from patchops.operators.blur_kernels import named_kernel
from patchops.training.draws import Draws
from patchops.training.scenes import Scenes
from patchops.training.simulator.blurs import aligned_loss_db, draw_blur

MARGIN, REACH, SIDE = 15, 10, 255


def aligned_psnr(sharp, estimate):
    """Score inside the margin, at the best shift in quarter pixels."""
    inner, estimate = sharp[MARGIN:-MARGIN, MARGIN:-MARGIN], np.clip(estimate, 0, 1)
    room = estimate[MARGIN - REACH : REACH - MARGIN, MARGIN - REACH : REACH - MARGIN]
    errors = scipy.signal.correlate(room**2, np.ones_like(inner), "valid")
    errors -= 2 * scipy.signal.correlate(room, inner, "valid")
    whole = REACH - np.array(np.unravel_index(errors.argmin(), errors.shape))

    def shifted(image, by, axis):
        low = int(np.floor(by))
        return (1 - by + low) * np.roll(image, low, axis) + (by - low) * np.roll(
            image, low + 1, axis
        )

    downs, rights = ((n + np.arange(-3, 4) / 4).clip(-REACH, REACH) for n in whole)
    return max(
        psnr(inner, shifted(moved, right, 1)[MARGIN:-MARGIN, MARGIN:-MARGIN])
        for moved in (shifted(estimate, down, 0) for down in downs)
        for right in rights
    )


def shake(extent, rng):
    """Return the kernel of a hand's path, which turns and changes its speed."""
    speeds = scipy.ndimage.gaussian_filter1d(rng.normal(size=(900, 2)), rng.uniform(25, 70), 0)
    path = np.cumsum(speeds[250:650] + rng.normal(0, 0.02, 2), 0)
    path = (path - path.mean(0)) * extent / np.ptp(path, axis=0).max()
    reach = int(np.abs(path).max()) + 2
    fine = np.histogram2d(*path.T, np.arange(-reach - 0.5, reach + 0.6, 0.25))[0]
    fine = scipy.ndimage.gaussian_filter(fine, 4 * rng.uniform(0.3, 0.6))
    kernel = fine.reshape(2 * reach + 1, 4, -1, 4).sum((1, 3))
    return kernel / kernel.sum()


def drawn(index, photographs, seed):
    """Return a family, a sharp scene, its blurred image, the kernel and the noise's level."""
    rng = np.random.default_rng([seed, index])
    family = ("shake", "disc", "shake", "Gaussian")[index % 4]
    kernel = {
        "shake": lambda: shake(rng.uniform(6, 23), rng),
        "disc": lambda: named_kernel(f"disc:{rng.uniform(1.5, 6)}", 2),
        "Gaussian": lambda: named_kernel(f"gaussian:{rng.uniform(0.8, 3)}", 2),
    }[family]()
    photograph = photographs[rng.integers(len(photographs))]
    top, left = (rng.integers(0, n - SIDE + 1) for n in photograph.shape)
    window, sigma = np.s_[top : top + SIDE, left : left + SIDE], rng.uniform(0.005, 0.02)
    blurred = scipy.signal.fftconvolve(
        np.pad(photograph, len(kernel) // 2, "reflect"), kernel, "valid"
    )
    return family, photograph[window], rng.normal(blurred[window], sigma), kernel, sigma


def _blind(image):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        return po.deblur(image, None), bool(seen)


def levin(run):
    shaken, scores = run.images("levin", pattern="*_img.png"), []
    sharp = run.images("levin", pattern="*_sharp.png")
    for index, image in enumerate(shaken):
        result, warned = _blind(image)
        scores.append([*(aligned_psnr(sharp[index // 8], x) for x in (image, result)), warned])
    before, after, warned = np.transpose(scores)
    row = [before.mean(), after.mean(), after.min(), int(warned.sum())]
    table("Levin's photographs, blind", ["input", "mean", "worst", "warnings"], [row])


def random_blurs(run):
    photographs, found = run.images("BSD68"), collections.defaultdict(list)
    for index in range(4 if run.quick else 100):
        family, sharp, image, kernel, sigma = drawn(index, photographs, 24)
        result, warned = _blind(image)
        scores = [aligned_psnr(sharp, x) for x in (image, result, po.deblur(image, kernel, sigma))]
        for name in family, "all":
            found[name].append([*scores, scores[1] - scores[0], warned])

    def row(name, scores):
        *means, gains, warned = np.transpose(scores)
        unwarned = int(np.sum((gains < 0) & (warned == 0)))
        return name, *np.mean(means, 1), np.median(gains), gains.min(), int(warned.sum()), unwarned

    header = ["blur", "input", "blind", "true kernel", "median gain", "least gain"]
    header += ["warnings", "worse, unwarned"]
    names = sorted(found, key=lambda name: (name == "all", name))
    table("Drawn blurs on BSD68", header, (row(name, found[name]) for name in names))
    sharp = [psnr(x, _blind(x)[0] + 1e-6) for x in run.images("Set12")]
    table(
        "Set12, sharp: PSNR from the input", ["median", "least"], [[np.median(sharp), min(sharp)]]
    )


def kernel_speed(run):
    small, noisy = run.images("levin", pattern="*_img.png")[0], run.timing_image()
    shape = (600, 800) if run.quick else (3000, 4000)
    tiled = np.pad(small, [(0, n - SIDE) for n in shape], "wrap").astype(np.float32)
    calls = {
        "255²": lambda: po.estimate_kernel(small),
        f"{tiled.size / 1e6:.0f} megapixels": lambda: po.estimate_kernel(tiled),
        "bm3d": lambda: pypi_bm3d(noisy, 25 / 255),
    }
    times = race(calls, run, 3)
    peer = times.pop("bm3d")
    table("estimate_kernel over bm3d (PyPI) on 512²", times, [[t / peer for t in times.values()]])


def blur_harm(run, count=200, seed=20):
    """Half of the patterns, and a quarter of the other scenes, are sharp."""
    scenes, rows = Scenes(run.tuning_photographs(), np.random.default_rng(seed)), []
    for index in range(3 if run.quick else count):
        scene, image, *_ = draw_blur(scenes, Draws([seed, index]))
        with warnings.catch_warnings(action="ignore"):
            result = po.deblur(image, None, quality="fast")
        rows.append(aligned_loss_db(image, scene) - aligned_loss_db(result, scene))
    gain = np.array(rows)
    table(
        "Blind deblur beside its input, in dB",
        ["draws", "mean gain", "over 1 dB worse", "over 6 dB worse"],
        [(len(gain), gain.mean(), (gain < -1).sum(), (gain < -6).sum())],
    )
