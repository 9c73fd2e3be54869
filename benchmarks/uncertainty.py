"""How well 32 samples of the default prior's posterior describe the truth.

The images are crops of BSD68, which the calibration never saw. Nor did it see discs, MRI or these shakes.
"""

import time

import numpy as np
import pylops
import scipy.ndimage

import patchops as po
from benchmarks.inverse import shake
from benchmarks.protocol import psnr, table
from benchmarks.scanners import measure, undersampled_fourier
from patchops.operators.blur_kernels import bicubic_kernel, named_kernel

SIDE, EACH = 80, 8


def _problems(run, rng):
    shape = SIDE, SIDE

    def blur(kernel, **options):
        return po.Blur(shape, kernel / kernel.sum(), boundary="reflect", **options)

    known = np.flatnonzero(rng.random(shape) < rng.uniform(0.2, 0.5))
    sigma, cubic = rng.uniform(0.005, 0.02), bicubic_kernel(4)
    return {
        "denoising, sigma 50": (None, 50 / 255),
        "camera shake": (blur(shake(run, rng.integers(4))), sigma),
        "Gaussian blur": (blur(named_kernel(f"gaussian:{rng.uniform(1.2, 2.5)}", 2)), sigma),
        "defocus": (blur(named_kernel(f"disc:{rng.uniform(2, 4)}", 2)), sigma),
        "4x upscaling": (blur(np.outer(cubic, cubic), factor=4), sigma / 2),
        "inpainting": (pylops.Restriction(SIDE**2, known), sigma),
        "CT": (po.ParallelBeam(shape, int(rng.integers(15, 40))), 20 * sigma),
        "MRI at 4x": (undersampled_fourier(SIDE, 4), sigma),
    }


def _figures(x, A, sigma, seed, **options):
    y = measure(A or pylops.Identity(x.size), x, sigma, seed)
    y = y.astype(np.complex64 if np.iscomplexobj(y) else np.float32)
    y = y.reshape(x.shape if A is None else A.dimsd)
    solver, began = A or pylops.Identity(x.shape), time.perf_counter()
    po.restore(y, solver, sigma, shape=x.shape, quality="fast")
    between = time.perf_counter()
    samples = po.sample_posterior(y, A, sigma, 32, shape=x.shape, **options)
    cost = (time.perf_counter() - between) / 32 / (between - began)
    # With these positions, the interval of exact samples holds the truth 90% of the time.
    low, high = np.quantile(samples, [0.05, 0.95], axis=0, method="weibull")
    inside, mean = 100 * ((low <= x) & (x <= high)), samples.mean(0)
    detail = scipy.ndimage.uniform_filter((x - scipy.ndimage.gaussian_filter(x, 1.5)) ** 2, 9)
    textured = detail > 0.02**2
    # The half-width that a Gaussian error of this size would need is 1.645 times its RMS.
    width = np.mean(high - low) / (2 * 1.645 * np.sqrt(np.mean((mean - x) ** 2)))
    loss = psnr(x, mean) - psnr(x, po.restore(y, solver, sigma, shape=x.shape))
    sums = [inside[textured].sum(), textured.sum(), inside[~textured].sum(), (~textured).sum()]
    return inside.mean(), *sums, 255 * np.mean(high - low), width, loss, cost


def uncertainty(run, images=None, each=EACH, **options):
    images, figures = images or run.images("BSD68"), {}
    for index in range(8 * (1 if run.quick else each)):
        rng, image = np.random.default_rng([50, index]), images[index % len(images)]
        top, left = rng.integers(0, np.subtract(image.shape, SIDE))
        name, problem = list(_problems(run, rng).items())[index % 8]
        x = image[top : top + SIDE, left : left + SIDE]
        figures.setdefault(name, []).append(_figures(x, *problem, index, **options))

    def row(name, found):
        mean = np.mean(found, 0)
        return (
            name,
            mean[0],
            min(f[0] for f in found),
            mean[1] / mean[2],
            mean[3] / mean[4],
            *mean[5:],
        )

    header = [
        "problem",
        "% inside",
        "least",
        "textured",
        "flat",
        "width, of 255",
        "over a Gaussian's",
    ]
    header += ["mean - `restore` (dB)", "a sample / `fast`"]
    table("90% intervals of posterior samples", header, (row(*item) for item in figures.items()))
