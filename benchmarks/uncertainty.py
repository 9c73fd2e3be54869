"""How well 32 samples of the default prior's posterior describe the truth."""

import time

import numpy as np
import pylops

import patchops as po
from benchmarks.inverse import shake
from benchmarks.protocol import psnr, table
from benchmarks.scanners import measure, projector


def _problems(run, shape, index):
    known = np.flatnonzero(np.random.default_rng(index).random(shape) < 0.3)
    yield "deblurring", po.Blur(shape, shake(run, index), boundary="periodic"), 0.01
    yield "inpainting, 70% missing", pylops.Restriction(np.prod(shape), known), 0.01
    yield "CT, 30 views", projector(shape[0], 30), 0.2


def _figures(x, A, sigma, seed):
    given = measure(A, x, sigma, seed).astype(np.float32), A, sigma
    best = po.restore(*given, shape=x.shape)
    began = time.perf_counter()
    po.restore(*given, shape=x.shape, quality="fast")
    between = time.perf_counter()
    samples = po.sample_posterior(*given, 32, shape=x.shape)
    cost = (time.perf_counter() - between) / 32 / (between - began)
    # With these positions, the interval of exact samples holds the truth 90% of the time.
    low, high = np.quantile(samples, [0.05, 0.95], axis=0, method="weibull")
    return 100 * np.mean((low <= x) & (x <= high)), psnr(x, samples.mean(0)) - psnr(x, best), cost


def uncertainty(run):
    figures = {}
    for index, x in enumerate(x[64:192, 64:192] for x in run.images("Set12")[:7]):
        for name, A, sigma in _problems(run, x.shape, index):
            figures.setdefault(name, []).append(_figures(x, A, sigma, index))
    header = ["problem", "% in 90% intervals", "mean - `restore` (dB)", "a sample / `fast`"]
    table("Posterior samples", header, ((n, *np.mean(f, 0)) for n, f in figures.items()))
