"""Inverse problems drawn at random: scene, operator, noise, mask and range.

It uses only what every release offers, so an earlier one can run it too. Each run leaves its gains in
``random-problems.json``. If ``random-problems-before.json`` lies beside that, the two are compared.
"""

import collections
import json
import warnings

import numpy as np
import pylops
import scipy.ndimage
from PIL import Image, ImageDraw, ImageFont

import patchops as po
from benchmarks.protocol import table

SEED, COUNT, SIDE = 21, 200, 72


def _scene(kind, photographs, rng):
    """Return a scene whose bulk lies between 0 and 1."""
    if kind == "print":
        page = Image.new("L", (SIDE, SIDE), 230)
        for top in range(0, SIDE, 15):
            line = "".join(rng.choice(list("abcdefghijklmnopqrstuvwxyz   "), 20))
            ImageDraw.Draw(page).text((-3, top), line, 25, ImageFont.load_default(13))
        return np.asarray(page) / 255
    if kind == "cells":
        relief = scipy.ndimage.gaussian_filter(rng.standard_normal((SIDE, SIDE)), 4)
        return 0.03 + 0.45 * (1 + np.tanh(4 * (relief / relief.std() - 0.8)))
    points = rng.random((SIDE, SIDE)) < (0.004 if kind == "stars" else 0.0004)
    if kind == "stars":
        return 0.05 + points * 10 ** rng.uniform(0, 2.5, points.shape)
    top, left = rng.integers(0, 256 - SIDE, 2)
    view = photographs[rng.integers(len(photographs))][top : top + SIDE, left : left + SIDE]
    return view + (kind == "lamps") * points * 10 ** rng.uniform(0.5, 2.5, points.shape)


def random_kernel(rng):
    if rng.random() < 0.5:
        line = np.exp(-((np.arange(-5, 6) / rng.uniform(0.8, 2)) ** 2) / 2)
        return np.outer(line, line) / line.sum() ** 2
    path = np.cumsum(np.cumsum(rng.normal(0, 0.05, (40, 2)), 0) + rng.normal(0, 0.1, 2), 0)
    path = (path - path.mean(0)) * min(1, 4.5 / np.abs(path - path.mean(0)).max())
    kernel = scipy.ndimage.gaussian_filter(np.histogram2d(*path.T, np.arange(-5.5, 6))[0], 0.5)
    return kernel / kernel.sum()


def _noisy(kind, clean, rng, harsh):
    """Return the data, a sigma to state, and the name of the data term."""
    sigma = 10 ** rng.uniform(-2.3, -1.3)
    noise = rng.standard_normal(clean.shape)
    if kind == "photons":
        gain = 10 ** rng.uniform(-3, -1.3) * (50 if harsh else 1)
        return gain * rng.poisson(clean.clip(0) / gain), po.NoiseModel(gain=gain), "gaussian"
    if kind == "coloured":
        noise = scipy.ndimage.gaussian_filter(noise, 0.7)
        return clean + sigma * noise / noise.std(), None, "gaussian"
    data = clean + sigma * noise
    if kind == "outliers":
        hit = rng.random(clean.shape) < 10 ** rng.uniform(-2.7, -1.3)
        wild = (
            rng.integers(0, 2, clean.shape)
            if rng.random() < 0.5
            else rng.uniform(1, 8, clean.shape)
        )
        if harsh:
            return np.where(hit & (rng.random(hit.shape) < 0.2), wild, data), sigma, "gaussian"
        return np.where(hit, wild, data), sigma, str(rng.choice(["huber", "l1"]))
    return data, sigma, "gaussian"


def solved(index, photographs, quality="fast", harsh=False):
    """Draw a problem and solve it. Return its traits, its gain over the data, and whether it warned.

    A `harsh` one has an inexact kernel, a fiftieth of the photons, or hot pixels that nobody mentions.
    """
    rng = np.random.default_rng([SEED, index])
    scene = str(rng.choice(["photograph"] * 4 + ["print", "cells", "stars", "lamps"]))
    door = str(rng.choice(["deblur"] * 4 + ["inpaint", "upscale", "restore", "restore"]))
    noise = str(rng.choice(["white"] * 3 + ["photons", "coloured", "outliers"]))
    noise = str(rng.choice(["white", "photons", "outliers"])) if harsh else noise
    x, kernel = _scene(scene, photographs, rng), random_kernel(rng)
    A = po.Blur(x.shape, kernel, boundary="reflect")
    clean = x if door == "inpaint" else A @ x
    if harsh and door != "inpaint":
        clean = clean + 0.08 * (
            po.Blur(x.shape, random_kernel(rng), boundary="reflect") @ x - clean
        )
    if door == "upscale":
        clean = x.reshape(SIDE // 2, 2, SIDE // 2, 2).mean((1, 3))
    y, sigma, term = _noisy(noise, clean, rng, harsh)
    share = {"inpaint": rng.uniform(0.2, 0.7), "upscale": 0}.get(door, rng.choice([0, 0, 0.2]))
    missing, unit = rng.random(y.shape) < share, 10 ** rng.uniform(-3, 4)
    if rng.random() < 0.4 and door != "restore" and noise != "outliers":
        sigma = None
    elif sigma is not None:
        sigma = po.NoiseModel(gain=unit * sigma.gain) if noise == "photons" else unit * sigma
    given, options = unit * np.where(missing, np.nan, y), {"noise": term, "quality": quality}
    calls = {
        "deblur": lambda: po.deblur(given, kernel, sigma, **options),
        "inpaint": lambda: po.inpaint(given, None, sigma, **options),
        "upscale": lambda: po.upscale(given, 2, sigma, kernel=np.ones((2, 2)), **options),
        "restore": lambda: po.restore(
            np.nan_to_num(given),
            pylops.Diagonal(1.0 * ~missing) @ A,
            sigma,
            shape=x.shape,
            **options,
        ),
    }
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        result = calls[door]() / unit
    nearest = scipy.ndimage.distance_transform_edt(missing, return_indices=True)[1]
    plain = np.kron(y[*nearest], np.ones((SIDE // len(y),) * 2))

    def error(estimate):  # As a display would show it, so that no star outweighs all else.
        return np.nanmean((np.arcsinh(estimate + 0 * result) - np.arcsinh(x)) ** 2)

    return [scene, door, noise], float(10 * np.log10(error(plain) / error(result))), bool(seen)


def random_problems(run, count=COUNT):
    photographs = run.tuning_images()
    found = [solved(index, photographs) for index in range(10 if run.quick else count)]
    (run.out / "random-problems.json").write_text(json.dumps(found))
    runs, earlier = {"": found}, run.out / "random-problems-before.json"
    if earlier.exists():
        runs[", before"] = json.loads(earlier.read_text())[: len(found)]
    groups = collections.defaultdict(list)
    for index, (traits, _, _) in enumerate(found):
        for name in "all", *traits:
            groups[name].append(index)

    def row(name, members):
        cells = []
        for results in runs.values():
            gains, warned = (np.array([results[i][k] for i in members]) for k in (1, 2))
            tenth = np.sort(gains)[: max(len(gains) // 10, 1)].mean()
            cells += [np.median(gains), tenth, gains.min(), int(np.sum((gains < 0) & ~warned))]
        return name, len(members), *cells

    figures = "median", "worst tenth", "worst", "worse, unwarned"
    columns = [name + when for when in runs for name in figures]
    title = f"{len(found)} random inverse problems at fast: dB over the data"
    table(title, ["problems", "count", *columns], (row(*item) for item in sorted(groups.items())))
