"""Fits the model that scales the posterior's spread, on random problems of the training photographs.

Discs and MRI are left out, for the benchmark `uncertainty` to meet.
"""

import itertools
import warnings

import numpy as np
import scipy.stats

from benchmarks.protocol import table
from patchops._runtime import threads
from patchops.methods.inverse import calibration as model
from patchops.methods.inverse.options import Options
from patchops.methods.inverse.plug_and_play import unit_problem
from patchops.methods.inverse.posterior import Posterior
from patchops.operators.channels import LUMA
from patchops.training._torch import torch
from patchops.training.draws import Draws
from patchops.training.problems import random_problem
from patchops.training.scenes import drawn_scenes, shrunk

COUNT, SIDE, DRAWS, PIXELS, HIDDEN = 600, 64, 5, 250, 16


def _scene(photographs, rng):
    """Return a signal, image or volume with channels last."""
    luck = rng.random()
    if luck < 0.04:
        return drawn_scenes(1, 1, 1, Draws(rng))[0][:2000]
    if luck < 0.08:
        return drawn_scenes(5, 3, 1, Draws(rng))[rng.integers(5)][:16, :16, :16]
    if luck < 0.16:
        image = drawn_scenes(4, 2, 3, Draws(rng))[rng.integers(4)]
    else:
        image = photographs[rng.integers(len(photographs))]
        image = image[
            *(slice(at := rng.integers(max(n - 256, 1)), at + 256) for n in image.shape[:2])
        ]
        image = shrunk(image, rng.uniform(0.4, 0.9)) if rng.random() < 0.5 else image
    corners = rng.integers(0, np.subtract(image.shape[:2], SIDE) + 1, (2, 2))
    crop = max((image[i : i + SIDE, j : j + SIDE] for i, j in corners), key=np.std)
    return crop if rng.random() < 0.15 else crop @ LUMA[:, None]


def examples(index, photographs):
    """Return rows of features, the error, and the products of the draws and their unseen parts."""
    rng = np.random.default_rng([22, index])
    x = _scene(photographs, rng).astype(np.float32)
    if rng.random() < 0.17:
        A, sigma = None, 10 ** rng.uniform(-1.8, -0.5)
        y = x + sigma * rng.standard_normal(x.shape, np.float32)
    else:
        _, y, A, sigma = random_problem(
            x, Draws(rng), gaussian=True, without=("disc", "MRI", "high-pass")
        )
    options = Options.of(None, rng.choice(["fast", "balanced"]), "gaussian", None, sigma, 1.0)
    span = 1.0 if rng.random() < 0.5 else None  # A crop's own range is narrower than its image's.
    with warnings.catch_warnings(action="ignore"), threads.using():
        problem, _ = unit_problem(np.float32(y), A, sigma, options, x.shape, None, False, -1, span)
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
    """Return the logarithm of each error over its interval."""
    error, dd, du, uu = rows[:, -4:].T
    factors = model.log_factors(rows[:, :-4] @ weights["A"], weights).exp()
    a, b = factors.clip(None, 1), (factors - 1).clip(0)
    variances = a * a * dd + 2 * a * b * du + b * b * uu + 1e-12
    # With Student's factor, the interval from a few draws covers as often as that from many.
    return ((error.abs() + 1e-9) / (scipy.stats.t.ppf(0.95, DRAWS) * variances.sqrt())).log()


def fitted(rows, decay=1e-3):
    """Return the weights of least pinball loss, at the 90th percentile of the error's logarithm."""
    shapes = {"A": (rows.shape[1] - 4, HIDDEN), "a": (HIDDEN,), "B": (HIDDEN,), "b": (1,)}
    generator = torch.Generator().manual_seed(0)
    weights = {
        n: (0.1 * torch.randn(s, generator=generator)).requires_grad_() for n, s in shapes.items()
    }
    optimiser = torch.optim.LBFGS(weights.values(), max_iter=300, line_search_fn="strong_wolfe")

    def loss():
        optimiser.zero_grad()
        shortfalls = _shortfalls(weights, rows)
        penalty = decay * sum(weight.square().sum() for weight in weights.values()) / 2
        value = (0.9 * shortfalls + (-shortfalls).relu()).mean() + penalty
        value.backward()
        return value

    optimiser.step(loss)
    return {name: weight.detach() for name, weight in weights.items()}


def calibration(run):
    photographs, indices = run.images("RGB"), range(run.steps or COUNT)
    found = [examples(index, photographs) for index in threads.tracked(indices, "sampling")]
    found = [torch.tensor(rows, dtype=torch.float32) for rows in found]
    weights = fitted(torch.vstack(found))
    np.savez(run.out / "calibration.npz", **weights)
    shares = [100 * float((_shortfalls(weights, rows) < 0).float().mean()) for rows in found]
    table("Coverage on the fitted problems, %", ["mean", "least"], [[np.mean(shares), min(shares)]])
