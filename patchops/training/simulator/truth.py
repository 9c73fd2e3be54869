"""The true statistics of a recording's noise, measured against its clean scene."""

from typing import NamedTuple

import numpy as np

from patchops._runtime.checks import Array
from patchops.noise.laws import fit_law
from patchops.noise.model import NoiseModel
from patchops.noise.terms import joined, with_spectrum
from patchops.operators.spectrum import NoiseSpectrum
from patchops.training.simulator.steps import Recording

# A noise level function whose variance changes by less than this is called even.
_EVEN_RATIO = 1.25


class Table(NamedTuple):
    """Variances at rising intensities, each from so many pixels."""

    intensities: Array
    variances: Array
    counts: Array

    def __call__(self, x: Array) -> Array:
        """Interpolate, and hold the end values beyond the table."""
        return np.interp(x, self.intensities, self.variances)


def level_table(r: Recording, c: int) -> Table:
    """Measure the noise level function of one channel."""
    valid = r.valid[..., c] if r.valid[..., c].any() else ...
    step = 1 + 2 * (r.clean[..., c].size // 60_000)
    x, squares = r.clean[..., c][valid].ravel()[::step], r.noise[..., c][valid].ravel()[::step] ** 2
    if r.law in ("even", "rician"):
        return Table(
            np.array([x.mean()]), np.array([squares.mean(dtype=float)]), np.array([x.size])
        )
    ordered, least = np.sort(x), min(x.size // 4, 300 if r.white else 600) + 1
    wanted = np.searchsorted(ordered, ordered[0] + np.ptp(ordered) * np.linspace(0, 1, 10) ** 2)
    ranks = np.union1d(wanted, np.linspace(0, x.size, 6).astype(int))
    ranks = np.unique(ranks.clip(least, x.size - least) // least * least)
    index = np.searchsorted(ordered[ranks[ranks < x.size]], x)
    counts = np.bincount(index)
    sums = [np.bincount(index, values)[counts > 0] for values in (x, squares)]
    return Table(sums[0] / counts[counts > 0], sums[1] / counts[counts > 0], counts[counts > 0])


def simplest_law(r: Recording, table: Table) -> str:
    """Return the plainest law that the recording follows."""
    if r.law == "counts" and r.noisy.min() == 0:
        return r.law
    if r.law in ("even", "rician", "speckle"):
        return r.law
    if table.variances.max() <= _EVEN_RATIO * table.variances.min():
        return "even"
    return "line" if r.law == "counts" else r.law


def true_model(r: Recording) -> NoiseModel:
    """Return the model that describes the recording best."""
    models = []
    for c in range(r.clean.shape[-1]):
        table = level_table(r, c)
        law, mean = simplest_law(r, table), np.average(table.variances, weights=table.counts)
        if law in ("even", "rician") or not table.variances.all():
            models.append(NoiseModel(offset=mean, rician=law == "rician"))
        else:
            errors, darkest = np.sqrt(2 / table.counts) + 0.03, float(r.noisy[..., c].min())
            models.append(fit_law(law, table.intensities, table.variances, errors, darkest))
    model = joined(models, r.clip)
    variances = model.variance(r.clean)
    if r.white or not (r.valid * r.noise * variances).any():
        return model
    even = r.valid * r.noise / np.sqrt(variances.clip(variances.mean() / 100) * r.valid.mean())
    return with_spectrum(model, NoiseSpectrum.of(even.astype(np.float32)))
