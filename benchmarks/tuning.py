"""Searches the constants of patchops/methods/tuned.py again, on the tuning photographs alone."""

import functools

import numpy as np

import patchops as po
from benchmarks.protocol import add_noise, psnr, table
from patchops.methods import tuned

# A constant is moved by these factors for as long as that gains the second number, in decibels.
_FACTORS, _WORTHWHILE = (1.4, 1.15), 0.003
# By the start of a constant's name, the method that it serves. INVERSE has its own problems.
_METHODS = {
    "EPLL": po.epll,
    "ROUNDS": po.denoise,
    "NL_BAYES": po.nl_bayes,
    "BM3D": po.bm3d,
    "TWO_STEP": po.bm3d,
    "NLM": po.nlm,
    "BILATERAL": po.bilateral,
    "SYNTHESIS": po.synthesis_denoise,
}


def _denoising(method, images):
    def cases():
        for i, x in enumerate(images):
            sigma = (10, 25, 50)[i % 3]
            yield x, functools.partial(method, add_noise(x, sigma, i), sigma / 255)

    return list(cases())


def _inverse(images):
    def cases():
        for i, x in enumerate(images):
            if i % 3 == 0:
                holes = np.random.default_rng(i).random(x.shape) < 0.8
                yield x, functools.partial(po.inpaint, x, holes)
            else:
                line = np.exp(-(np.arange(-5, 6) ** 2) / 4.5)
                kernel, sigma = (np.outer(line, line), 2.55) if i % 3 == 1 else (np.eye(9), 7.65)
                A = po.Blur(x.shape, kernel / kernel.sum())
                yield x, functools.partial(po.restore, add_noise(A @ x, sigma, i), A, sigma / 255)

    return list(cases())


def _cases(name, images):
    """Return the (truth, call) pairs that score a constant, by the start of its name."""
    if name.startswith("INVERSE"):
        return _inverse(images)
    return _denoising(next(f for key, f in _METHODS.items() if name.startswith(key)), images)


def searchable():
    """Return the names of the constants that are floats, or tuples of them."""
    values = {name: value for name, value in vars(tuned).items() if name.isupper()}
    return [
        name
        for name, value in values.items()
        if name.startswith((*_METHODS, "INVERSE"))
        and isinstance(value[0] if isinstance(value, tuple) else value, float)
    ]


def search(name, cases):
    """Return a constant's best value and its gain. The module is left as it was."""
    first = getattr(tuned, name)

    @functools.cache
    def score(values):
        setattr(tuned, name, values if isinstance(first, tuple) else values[0])
        try:
            return np.mean([psnr(x, call()) for x, call in cases])
        except ValueError:  # Outside the range that the constant may take.
            return -np.inf
        finally:
            setattr(tuned, name, first)

    start = best = first if isinstance(first, tuple) else (first,)
    for factor in _FACTORS:
        for at in range(len(start)):
            for step in (factor, 1 / factor):
                while True:
                    trial = (*best[:at], float(f"{best[at] * step:.3g}"), *best[at + 1 :])
                    if not score(trial) > score(best) + _WORTHWHILE:
                        break
                    best = trial
    return best if isinstance(first, tuple) else best[0], score(best) - score(start)


def tuning(run):
    images = [x[:64, :64] if run.quick else x for x in run.tuning_images()]

    def row(name):
        best, gain = search(name, _cases(name, images))
        return name, str(getattr(tuned, name)), str(best), f"{gain:.3f}"

    header = ["constant", "shipped", "best, with the others held", "gain, dB"]
    table("Constants on the tuning photographs", header, map(row, searchable()))
