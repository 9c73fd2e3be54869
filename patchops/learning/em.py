"""Mini-batch EM for a Gaussian mixture, after Cappé and Moulines (2009), *On-line EM*."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from patchops._runtime import threads
from patchops._runtime.checks import Array
from patchops.learning._mixture_kernels import likely_pairs
from patchops.learning.mixture import Mixture, remove_means

# Responsibilities below exp(-6) of a patch's largest are dropped, which makes the M-step sparse.
_MARGIN = 6.0
# A component with less than this share of an even split restarts as half of the largest one.
_STARVED = 0.02
# Added to every variance, so that flat and repeated patches keep a finite density. It is about the
# variance of rounding to 8 bits.
_VARIANCE_FLOOR = 1e-6


@dataclass
class _Moments:
    """Sums of 1, x and x xᵀ under each component's responsibilities, per patch seen."""

    mass: Array
    first: Array
    second: Array

    def blend(self, other: "_Moments", share: float) -> None:
        for ours, theirs in zip(vars(self).values(), vars(other).values(), strict=True):
            ours += share * (theirs - ours)


def fit_mixture(
    draw: Callable[[int], Array],
    n_components: int,
    *,
    n_batches: int,
    batch_size: int,
    centred_channels: int,
    zero_mean: bool,
    rng: np.random.Generator,
    start: Mixture | None = None,
) -> Mixture:
    """Fit a mixture to the batches that ``draw(batch_size)`` returns, for a range of about 1."""
    mixture, moments = start, None
    for step in threads.tracked(range(n_batches), "EM"):
        points = remove_means(draw(batch_size).astype(np.float32, copy=False), centred_channels)
        pairs: tuple[Array, ...]
        if mixture is None:
            pairs = _first_assignment(points, n_components, zero_mean, rng)
        else:
            pairs = _responsibilities(mixture, points)
        batch = _moments(points, n_components, *pairs)
        # Forget quickly while components still move, then average the last quarter of the batches.
        share = 1 / max(1.4, 1.4 + 0.5 * (step - 0.75 * n_batches))
        if moments is None:
            moments = batch
        else:
            moments.blend(batch, share)
        _split_into_starved(moments, rng)
        mixture = _maximise(moments, centred_channels, zero_mean, batch_size / share)
    assert mixture is not None
    return mixture


def refit_mixture(start: Mixture, points: Array, rng: np.random.Generator) -> Mixture:
    """Continue EM from `start` on fixed points. Means that are all zero stay so."""
    return fit_mixture(
        lambda count: points,
        len(start.weights),
        n_batches=3,
        batch_size=len(points),
        centred_channels=start.centred_channels,
        zero_mean=not start.means.any(),
        rng=rng,
        start=start,
    )


def _first_assignment(
    points: Array, n_components: int, zero_mean: bool, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Give each point to the nearest of some random seeds: by contrast and angle if means are 0."""
    chosen = rng.choice(len(points), n_components, replace=len(points) < n_components)
    if zero_mean:
        norms = np.linalg.norm(points, axis=1) + np.float32(1e-12)
        directions, contrasts = points / norms[:, None], np.log(norms)
        closeness = np.abs(directions @ directions[chosen].T)
        closeness -= 0.5 * (contrasts[:, None] - contrasts[chosen]) ** 2
    else:
        closeness = 2 * points @ points[chosen].T - (points[chosen] ** 2).sum(1)
    return np.arange(len(points)), closeness.argmax(1), np.ones(len(points), np.float32)


def _responsibilities(mixture: Mixture, points: Array) -> tuple[Array, ...]:
    tables = mixture.in_noise(0.0, np.float32)

    def expect(part: slice) -> tuple[Array, Array, Array]:
        energies = np.ascontiguousarray(tables.energies(points[part]))
        rows, components, weights = likely_pairs(energies, energies.shape[1], _MARGIN)
        return rows + part.start, components.copy(), weights.copy()

    parts = threads.ordered_map(expect, threads.chunks(*points.shape))
    return tuple(np.concatenate(column) for column in zip(*parts, strict=True))


def _moments(
    points: Array, n_components: int, rows: Array, components: Array, weights: Array
) -> _Moments:
    order = np.argsort(components, kind="stable")
    members = np.split(order, np.searchsorted(components[order], np.arange(1, n_components)))

    def sums(pairs: Array) -> tuple[Array, Array, Array]:
        roots = np.sqrt(weights[pairs] / len(points), dtype=np.float64)
        scaled = points[rows[pairs]] * roots[:, None]
        return roots @ roots, roots @ scaled, scaled.T @ scaled

    return _Moments(*map(np.array, zip(*threads.ordered_map(sums, members), strict=True)))


def _split_into_starved(moments: _Moments, rng: np.random.Generator) -> None:
    for starved in np.flatnonzero(moments.mass < _STARVED / len(moments.mass)):
        largest = moments.mass.argmax()
        for values in vars(moments).values():
            values[starved] = values[largest] = (values[starved] + values[largest]) / 2
        # Tell the twins apart by their spread.
        mean_part = np.outer(moments.first[starved], moments.first[starved]) / moments.mass[starved]
        change = rng.uniform(0.1, 0.3) * (moments.second[starved] - mean_part)
        moments.second[starved] += change
        moments.second[largest] -= change


def _maximise(moments: _Moments, centred_channels: int, zero_mean: bool, n_seen: float) -> Mixture:
    size = moments.first.shape[1]
    means = moments.first / moments.mass[:, None] * (not zero_mean)
    covariances = moments.second / moments.mass[:, None, None] - means[:, :, None] * means[:, None]
    # A few imagined patches of faint white noise keep a small component from being singular.
    variances = np.trace(covariances, axis1=1, axis2=2).clip(0) / size
    ridge = _VARIANCE_FLOOR + 0.01 * variances * size / (size + n_seen * moments.mass)
    covariances += ridge[:, None, None] * np.eye(size)
    return Mixture(moments.mass / moments.mass.sum(), means, covariances, centred_channels)
