"""Random convex problems, solved by default: here, and by release 17646f0."""

import math
import signal
import time
import warnings

import numpy as np
import pylops
import pyproximal

import patchops as po
from benchmarks.protocol import table
from benchmarks.release import RELEASE, processes

OPERATORS = "none", "periodic blur", "blur", "decimation", "holes", "CT", "MRI"
PRIORS = "l1 DCT", "l1 DCT", "total variation", "Gaussian", "smooth"
# The release is stopped at either limit, which flatters it.
_MOST_RATIO, _MOST_SECONDS, _OUR_SECONDS = 30, 8, 20


def problem(index, image, sides=(64, 64, 96, 128, 128, 192, 256, 512)):
    """Return a name, a formulation and its arguments. This must run under the release too."""
    rng = np.random.default_rng([43, index])
    kind, model, side = OPERATORS[index % 7], PRIORS[index % 5], int(rng.choice(sides))
    side = min(side, 192) if kind == "CT" else side
    top, left = (rng.integers(n - side + 1) for n in image.shape)
    x, sigma = image[top : top + side, left : left + side], 10 ** rng.uniform(-2.2, -1)
    synthesis = model in ("l1 DCT", "Gaussian") and rng.random() < 0.35
    noise = "gaussian" if synthesis or rng.random() < 0.8 else "huber"
    A = _operator(kind, x.shape, rng)
    sigma *= 10 if kind == "CT" else 1
    y = x if A is None else A @ x
    y = y + sigma * rng.standard_normal(y.shape)
    y = y + 1j * sigma * rng.standard_normal(y.shape) if kind == "MRI" else y
    if rng.random() < 0.5:
        y = y.astype(np.complex64 if kind == "MRI" else np.float32)
    prior, P, weight = _prior(model, x.shape, rng)
    name = (
        f"{kind}, {model}, {'synthesis' if synthesis else 'analysis'}, {side}, {noise}, {y.dtype}"
    )
    options = {"operator": A, "weight": weight * 2 ** rng.uniform(-1, 1), "noise": noise}
    return name, po.synthesis_map if synthesis else po.analysis_map, (y, sigma, prior, P), options


def _operator(kind, shape, rng):
    line = np.exp(-((np.arange(-6, 7) / rng.uniform(0.8, 2)) ** 2) / 2)
    kernel, radii = (
        np.outer(line, line) / line.sum() ** 2,
        np.hypot(*np.ix_(*map(np.fft.fftfreq, shape))),
    )
    return {
        "none": lambda: None,
        "periodic blur": lambda: po.Blur(shape, kernel),
        "blur": lambda: po.Blur(shape, kernel, boundary="reflect"),
        "decimation": lambda: po.Blur(shape, kernel, boundary="reflect", factor=2),
        "holes": lambda: pylops.Diagonal(1.0 * (rng.random(shape) < rng.uniform(0.3, 0.8))),
        "CT": lambda: po.ParallelBeam(shape, int(rng.integers(16, 48))),
        "MRI": lambda: po.FourierSampling(radii * rng.exponential(size=shape) < 0.1),
    }[kind]()


def _prior(model, shape, rng):
    if model == "total variation":
        return pyproximal.L21(2), pylops.Gradient(shape, kind="forward"), 10.0
    side = int(rng.choice([4, 6, 8]))
    P = po.PatchExtraction(shape, side, stride=int(rng.choice([2, side // 2])))
    prior = po.TransformPrior((side, side), 15.0)
    if model == "Gaussian":
        places = np.indices((side, side)).reshape(2, -1).T
        distances = np.linalg.norm(places[:, None] - places, axis=-1)
        prior = po.GaussianPrior((side, side), 0.05 * 0.95**distances, remove_mean=True)
    elif model == "smooth":
        W = prior.transform[1:].T / 0.01
        prior = po.SmoothPrior(
            lambda z: 0.15 * np.sqrt(1 + (z @ W) ** 2).sum(1),
            lambda z: 0.15 * (t := z @ W) / np.sqrt(1 + t**2) @ W.T,
            (side, side),
        )
        prior.convex = True
    return prior, P, 1 / P.counts.mean()


def _timed(index, image, limit=0.0, **options):
    """Return the seconds that the default solve takes, and its result: None past any `limit`."""
    _, formulation, arguments, stated = problem(index, image, **options)

    def give_up(*_):
        raise KeyboardInterrupt

    signal.signal(signal.SIGALRM, give_up)
    began = time.perf_counter()
    try:
        signal.setitimer(signal.ITIMER_REAL, limit)
        with warnings.catch_warnings(action="ignore"):
            result = formulation(*arguments, **stated)
    except KeyboardInterrupt:
        return limit, None
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
    return time.perf_counter() - began, result


def _of_release(index, image, limit, **options):
    seconds, result = _timed(index, image, limit, **options)
    return seconds, result is not None and result.status == "converged"


def _of_today(index, image, **options):
    """Return the seconds, whether it converged, and its excess over a solve ten times as tight."""
    seconds, result = _timed(index, image, _OUR_SECONDS, **options)
    if result is None:
        return seconds, False, 0.0
    _, formulation, (y, *others), stated = problem(index, image, **options)
    solver = po.ProximalMultipliers if formulation is po.synthesis_map else po.ADMM
    solver = solver(gap=1e-5, max_iter=2 * len(result.history) + 30)
    y = y.astype(np.result_type(y, float))
    least = min(formulation(y, *others, **stated, solver=solver, x0=result).history.objective)
    excess = max(result.history.objective[-1] - least, 0) / abs(least)
    return seconds, result.status == "converged", excess


def convex(run):
    image, rows = run.images("Set12")[-1], {"analysis_map": [], "synthesis_map": []}
    options = {"sides": (48,)} if run.quick else {}
    with processes() as (then, now):
        for index in range(100, 105):  # They compile.
            then.submit(_of_release, index, image, 20, sides=(24,)).result()
            now.submit(_of_today, index, image, sides=(24,)).result()
        for index in range(100, 103 if run.quick else 160):
            ours = now.submit(_of_today, index, image, **options).result()
            limit = min(_MOST_RATIO * ours[0], _MOST_SECONDS)
            theirs = then.submit(_of_release, index, image, limit, **options).result()
            formulation = problem(index, image, **options)[1]
            rows[formulation.__name__].append((*ours, *theirs))
    rows["both"] = [row for each in rows.values() for row in each]

    def summary(name, each):
        seconds, converged, excess, its_seconds, its_converged = np.transpose(each)
        counts = len(each), int(converged.sum()), f"{excess.max():.1e}", int(its_converged.sum())
        return name, *counts, math.exp(np.log(seconds / its_seconds).mean())

    table(
        f"Default solves of random convex problems, beside release {RELEASE}",
        ["call", "problems", "converged", "worst excess", "it converged", "our time over its"],
        (summary(name, each) for name, each in rows.items() if each),
    )
