"""Kernels with one or two parameters, each fitted by a search of the evidence."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from patchops._runtime.checks import Array
from patchops.operators.blur_kernels import named_kernel

Cost = Callable[[Array], float]
_FINE = 1.09


class Candidate(NamedTuple):
    """A kernel, with its cost and complexity penalty together."""

    cost: float
    name: str
    kernel: Array


def gaussian_kernel(cost: Cost, support: int) -> Candidate:
    """Return the best Gaussian, as of soft optics."""
    return _searched(cost, "gaussian:{:.3g}", min(1 / 2, support / 8), support / 6, 1.3)


def disc_kernel(cost: Cost, support: int) -> Candidate:
    """Return the best disc, as of defocus. Its zeros make the minimum narrow."""
    return _searched(cost, "disc:{:.3g}", 1, max(support - 1, 2) / 2, _FINE)


def line_kernel(cost: Cost, near: Array) -> Candidate:
    """Return the best segment along the main axis of another kernel, whose faint taps hardly count."""
    places = np.indices(near.shape).reshape(2, -1)
    variances, axes = np.linalg.eigh(np.cov(places, aweights=near.ravel() ** 2, ddof=0))
    length = max(math.sqrt(12 * max(variances[1] - variances[0], 0)), 2)
    degrees = math.degrees(math.atan2(-axes[0, 1], axes[1, 1])) % 180
    forms = (f"motion:{{:.3g}},{degrees + turn:.0f}" for turn in (-3, 0, 3))
    longest = max(min(1.3 * length, len(near) - 1), 2)
    return best(
        [_searched(cost, form, min(length, longest) / 1.3, longest, _FINE) for form in forms]
    )


def best(candidates: list[Candidate]) -> Candidate:
    """Return the first of the least cost."""
    return min(candidates, key=lambda candidate: candidate.cost)


def _searched(cost: Cost, form: str, low: float, high: float, ratio: float) -> Candidate:
    """Try sizes that differ by `ratio`, then finer ones about the best."""

    def tried(size: float) -> tuple[float, float]:
        return cost(named_kernel(form.format(size), 2)), size

    least = min(map(tried, np.geomspace(low, high, 1 + math.ceil(math.log(high / low, ratio)))))
    for share in (2, 4, 8):
        sizes = (least[1] * ratio ** (np.array([-1, 1]) / share)).clip(None, high)
        least = min(least, *map(tried, sizes))
    name = form.format(least[1])
    return Candidate(least[0], name, named_kernel(name, 2))
