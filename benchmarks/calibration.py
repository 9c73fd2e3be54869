"""Fits the model that scales the posterior's spread, on random problems of the training photographs.

It writes ``calibration.npz``, which belongs in ``patchops/priors/models``. Discs, MRI and Levin's kernels
are left out, for the section `uncertainty` to meet.
"""

import itertools
import warnings

import numpy as np
import pylops
import scipy.ndimage
import scipy.optimize
import scipy.stats

import patchops as po
from benchmarks.protocol import table
from benchmarks.random_problems import random_kernel
from patchops._runtime import threads
from patchops.learning.crops import LUMA, shrunk
from patchops.learning.scenes import drawn_scenes, drawn_signals
from patchops.learning.volumes import drawn_volumes
from patchops.methods.inverse import calibration as model
from patchops.methods.inverse.options import Options
from patchops.methods.inverse.posterior import Posterior
from patchops.methods.inverse.restore import unit_problem

# The last problems have wide holes.
COUNT, WITH_HOLES, SIDE, DRAWS, PIXELS, HIDDEN = 440, 80, 64, 5, 250, 16


def _scene(photographs, rng):
    """Return a signal, image or volume with channels last."""
    luck = rng.random()
    if luck < 0.04:
        return drawn_signals(1, rng)[0][:2000]
    if luck < 0.08:
        return drawn_volumes(5, rng)[rng.integers(5)][:16, :16, :16]
    if luck < 0.16:
        image = drawn_scenes(4, rng)[rng.integers(4)]
    else:
        image = photographs[rng.integers(len(photographs))]
        image = image[
            *(slice(at := rng.integers(max(n - 256, 1)), at + 256) for n in image.shape[:2])
        ]
        image = shrunk(image, rng.uniform(0.4, 0.9)) if rng.random() < 0.5 else image
    corners = rng.integers(0, np.subtract(image.shape[:2], SIDE) + 1, (2, 2))
    crop = max((image[i : i + SIDE, j : j + SIDE] for i, j in corners), key=np.std)
    return crop if rng.random() < 0.15 else crop @ LUMA[:, None]


def _operator(shape, rng):
    """Return an operator, and a level of noise for it."""
    ndim, sigma = len(shape) - 1, 10 ** rng.uniform(-2.6, -1.3)
    kinds = ["noise", "noise", "Gaussian", "Gaussian", "holes", "holes"]
    kind = rng.choice(kinds + ["shake", "shrunk", "shrunk", "CT"] * (ndim == 2))
    if kind == "noise":
        return None, 10 ** rng.uniform(-1.8, -0.5)
    if kind == "holes":
        known = rng.random((*shape[:-1], 1)) < rng.uniform(0.1, 0.8)
        return pylops.Diagonal(np.broadcast_to(1.0 * known, shape).ravel()), sigma
    if kind == "CT" and shape[-1] == 1:
        return po.ParallelBeam(shape[:2], rng.uniform(0, 180, rng.integers(8, 50))), 20 * sigma
    factor = rng.choice([2, 3, 4]) if kind == "shrunk" else 1
    widths = rng.uniform(0.25, 0.7, ndim) * (factor if factor > 1 else rng.uniform(2, 5))
    kernel = np.exp(-sum(np.ix_(*((np.arange(-6, 7) / w) ** 2 / 2 for w in widths))))
    kernel = random_kernel(rng) if kind == "shake" else kernel / kernel.sum()
    boundary = str(rng.choice(["periodic", "reflect"]))
    return po.Blur(shape, kernel, boundary=boundary, factor=factor, channel_axis=-1), sigma


def _wide_holes(shape, rng):
    relief = scipy.ndimage.gaussian_filter(rng.standard_normal(shape[:-1]), rng.uniform(2, 7))
    known = (relief < np.quantile(relief, rng.uniform(0.6, 0.9)))[..., None]
    return pylops.Diagonal(np.broadcast_to(1.0 * known, shape).ravel()), 10 ** rng.uniform(-2.6, -1)


def examples(index, photographs):
    """Return rows of features, the error, and the products of the draws and their unseen parts."""
    rng = np.random.default_rng([22, index])
    x = _scene(photographs, rng).astype(np.float32)
    A, sigma = (_operator if index < COUNT - WITH_HOLES else _wide_holes)(x.shape, rng)
    y = (
        x
        if A is None
        else A.matvec(x.ravel()).reshape(x.shape if A.shape[0] == x.size else A.dimsd)
    )
    y = (y + sigma * rng.standard_normal(y.shape)).astype(np.float32)
    options = Options.of(None, rng.choice(["fast", "balanced"]), "gaussian", None, sigma, 1.0)
    span = 1.0 if rng.random() < 0.5 else None  # A crop's own range is narrower than its image's.
    with warnings.catch_warnings(action="ignore"), threads.using():
        problem, _ = unit_problem(y, A, sigma, options, x.shape, None, False, -1, span)
        found = Posterior.of(problem, options, 1.0, rng)
        draws = np.stack(list(itertools.islice(found.deviations, DRAWS)))
        unseen = np.stack([found.unseen(draw) for draw in draws])
    maps = model.features(
        found.estimate, found.mode, draws[: model.PILOT_DRAWS], found.problem.level
    )
    error = found.problem.scale.to_unit(x) - found.estimate
    products = [np.mean(a * b, 0) for a, b in ((draws, draws), (draws, unseen), (unseen, unseen))]
    rows = np.stack([*maps, error, *products], -1).reshape(x.size, -1)
    return rows[rng.choice(x.size, PIXELS, replace=False)]


def _shortfalls(weights, rows):
    """Return the logarithm of each error over its interval, and that interval's elasticity."""
    error, dd, du, uu = rows[:, -4:].T
    factors = np.exp(model.log_factors(rows[:, :-4] @ weights["A"], weights))
    a, b = factors.clip(None, 1), (factors - 1).clip(0)
    variances = a * a * dd + 2 * a * b * du + b * b * uu + 1e-12
    # With Student's factor, the interval from a few draws covers as often as that from many.
    half = scipy.stats.t.ppf(0.95, DRAWS) * np.sqrt(variances)
    return np.log((np.abs(error) + 1e-9) / half), np.where(
        b, factors * (du + b * uu) / variances, 1
    )


def fitted(rows, decay=1e-3):
    """Return the weights of least pinball loss, at the 90th percentile of the error's logarithm."""
    count, rng = rows.shape[1] - 4, np.random.default_rng(0)

    def unpacked(v):
        A, a, B, b = np.split(v.astype(np.float32), np.cumsum([count * HIDDEN, HIDDEN, HIDDEN]))
        return {"A": A.reshape(count, HIDDEN), "a": a, "B": B, "b": b}

    def loss(v):
        w = unpacked(v)
        shortfalls, elasticity = _shortfalls(w, rows)
        hidden = np.tanh(rows[:, :-4] @ w["A"] + w["a"])
        slopes = (0.9 - (shortfalls < 0)).astype(np.float32)
        out = -2 * slopes * elasticity * (1 - np.tanh(hidden @ w["B"] + w["b"]) ** 2) / len(rows)
        inner = np.outer(out, w["B"]) * (1 - hidden**2)
        parts = (rows[:, :-4].T @ inner).ravel(), inner.sum(0), out @ hidden, [out.sum()]
        value = np.mean(slopes * shortfalls, dtype=float) + decay * v @ v / 2
        return value, np.concatenate(parts) + decay * v

    first = 0.1 * rng.standard_normal((count + 2) * HIDDEN + 1)
    options = {"maxiter": 300}
    return unpacked(
        scipy.optimize.minimize(loss, first, jac=True, method="L-BFGS-B", options=options).x
    )


def calibration(run):
    photographs = run.training_images("RGB")
    found = [examples(index, photographs) for index in range(10 if run.quick else COUNT)]
    weights = fitted(np.vstack(found))
    np.savez(run.out / "calibration.npz", **weights)
    shares = [100 * np.mean(_shortfalls(weights, rows)[0] < 0) for rows in found]
    table("Coverage on the fitted problems, %", ["mean", "least"], [[np.mean(shares), min(shares)]])
