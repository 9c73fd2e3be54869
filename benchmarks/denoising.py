"""Quality and speed on white noise."""

import functools

import bm3d
import numpy as np

import patchops as po
from benchmarks.protocol import add_noise, score, seconds, table

METHODS = {"fast": functools.partial(po.denoise, quality="fast"), "epll": po.epll}


def quality(run):
    sets = [run.images(name) for name in ("Set12", "BSD68")]
    rows = ([name, *(score(f, images, 25)[0] for images in sets)] for name, f in METHODS.items())
    table("PSNR at sigma 25", ["method", "Set12", "BSD68"], rows)


def speed(run):
    noisy = run.timing_image()
    methods = {"bm3d (PyPI)": bm3d.bm3d} | METHODS
    times = {name: seconds(functools.partial(f, noisy, 25 / 255)) for name, f in methods.items()}
    rows = ([name, t, times["bm3d (PyPI)"] / t] for name, t in times.items())
    table("Time on 512²", ["method", "seconds", "times faster than bm3d"], rows)


def noise_level(run):
    def error(sigma):
        images = enumerate(run.images("BSD68"))
        found = np.array([po.estimate_sigma(add_noise(x, sigma, i)) for i, x in images])
        return float(100 * np.abs(found * 255 / sigma - 1).mean())

    table(
        "estimate_sigma on BSD68",
        ["sigma", "mean error, %"],
        ([s, error(s)] for s in (5, 15, 25, 50)),
    )
