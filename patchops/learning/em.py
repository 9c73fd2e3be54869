"""Mini-batch EM for a Gaussian mixture, after Cappé and Moulines (2009), *On-line EM*."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from patchops._runtime import threads
from patchops._runtime.checks import Array
from patchops.learning._mixture_kernels import likely_pairs
from patchops.learning.mixture import Mixture, NoisyMixture, remove_means

# Responsibilities below exp(-6) of a patch's largest are dropped, which makes the M-step sparse.
_MARGIN = 6.0
# A component with less than this share of an even split restarts as half of the largest one.
_STARVED = 0.02
# Added to every variance, so that flat and repeated patches keep a finite density. It is about the
# variance of rounding to 8 bits.
_VARIANCE_FLOOR = 1e-6
# Points whose noise variances are within this ratio share their tables in the E-step.
_LEVEL_RATIO = 1.1


@dataclass
class _Moments:
    """Sums of 1, x, x xᵀ and the noise's variance under each component, per patch seen."""

    mass: Array
    first: Array
    second: Array
    noise: Array

    def blend(self, other: "_Moments", share: float) -> None:
        for ours, theirs in zip(vars(self).values(), vars(other).values(), strict=True):
            ours += share * (theirs - ours)


def fit_mixture(
    draw: Callable[[int], Array | tuple[Array, Array]],
    n_components: int,
    *,
    n_batches: int,
    batch_size: int,
    centred_channels: int,
    zero_mean: bool,
    rng: np.random.Generator,
    start: Mixture | None = None,
    n_distinct: float = math.inf,
) -> Mixture:
    """Fit a mixture to the batches that ``draw(batch_size)`` returns, for a range of about 1.

    A batch may be a pair: noisy points, and the variance of each one's white noise. The mixture is
    then that of the clean points. Batches that come from only `n_distinct` points repeat their noise.
    """
    mixture, moments = start, None
    for step in threads.tracked(range(n_batches), "EM"):
        drawn = draw(batch_size)
        points, noise = drawn if isinstance(drawn, tuple) else (drawn, np.zeros(len(drawn)))
        points = remove_means(points.astype(np.float32, copy=False), centred_channels)
        pairs: tuple[Array, ...]
        if mixture is None:
            pairs = _first_assignment(points, n_components, zero_mean, rng)
        else:
            pairs = _responsibilities(mixture, points, noise)
        batch = _moments(points, noise, n_components, *pairs)
        # Forget quickly while components still move, then average the last quarter of the batches.
        share = 1 / max(1.4, 1.4 + 0.5 * (step - 0.75 * n_batches))
        if moments is None:
            moments = batch
        else:
            moments.blend(batch, share)
        _split_into_starved(moments, rng)
        mixture = _maximise(moments, centred_channels, zero_mean, batch_size / share, n_distinct)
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


def _responsibilities(mixture: Mixture, points: Array, noise: Array) -> tuple[Array, ...]:
    levels = np.floor(np.log(noise + _VARIANCE_FLOOR) / np.log(_LEVEL_RATIO))
    parts = []
    for level in np.unique(levels):
        members = np.flatnonzero(levels == level)
        parts += _likely(mixture.in_noise(noise[members].mean(), np.float32), points, members)
    return tuple(np.concatenate(column) for column in zip(*parts, strict=True))


def _likely(tables: NoisyMixture, points: Array, members: Array) -> list[tuple[Array, ...]]:
    def expect(part: slice) -> tuple[Array, ...]:
        energies = np.ascontiguousarray(tables.energies(points[members[part]]))
        rows, components, weights = likely_pairs(energies, energies.shape[1], _MARGIN)
        return members[part][rows], components.copy(), weights.copy()

    return list(threads.ordered_map(expect, threads.chunks(len(members), points.shape[1])))


def _moments(
    points: Array, noise: Array, n_components: int, rows: Array, components: Array, weights: Array
) -> _Moments:
    order = np.argsort(components, kind="stable")
    members = np.split(order, np.searchsorted(components[order], np.arange(1, n_components)))

    def sums(pairs: Array) -> tuple[Array, ...]:
        roots = np.sqrt(weights[pairs] / len(points), dtype=np.float64)
        scaled = points[rows[pairs]] * roots[:, None]
        return roots @ roots, roots @ scaled, scaled.T @ scaled, roots**2 @ noise[rows[pairs]]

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


def _maximise(
    moments: _Moments, centred_channels: int, zero_mean: bool, n_seen: float, n_distinct: float
) -> Mixture:
    size = moments.first.shape[1]
    means = moments.first / moments.mass[:, None] * (not zero_mean)
    covariances = moments.second / moments.mass[:, None, None] - means[:, :, None] * means[:, None]
    if moments.noise.any():
        counts = moments.mass / (1 / n_seen + 1 / n_distinct)
        covariances = _without_noise(covariances, moments.noise / moments.mass, counts)
    # A few imagined patches of faint white noise keep a small component from being singular.
    variances = np.trace(covariances, axis1=1, axis2=2).clip(0) / size
    ridge = _VARIANCE_FLOOR + 0.01 * variances * size / (size + n_seen * moments.mass)
    covariances += ridge[:, None, None] * np.eye(size)
    return Mixture(moments.mass / moments.mass.sum(), means, covariances, centred_channels)


def _without_noise(covariances: Array, noise: Array, counts: Array) -> Array:
    """Estimate each C ⪰ 0 from a sample covariance of `counts` draws of ``N(0, C + noise I)``.

    Subtracting the noise is not enough: with γ = d / count, noise alone spreads the eigenvalues up
    to ``noise (1 + √γ)²`` (Marchenko and Pastur). Those become 0. A larger one is traced back to
    the variance that would give it, times the squared cosine between its axis and the true one.
    """
    seen, axes = np.linalg.eigh(covariances)
    noise = noise[:, None]
    spread = noise * seen.shape[1] / counts[:, None]
    excess = (seen - noise - spread).clip(0)
    root = np.sqrt((excess**2 - 4 * noise * spread).clip(0))
    variances = (excess + root) / 2
    squared_cosines = root / np.maximum(variances + spread, np.finfo(float).tiny)
    return axes * (variances * squared_cosines)[:, None] @ axes.mT
