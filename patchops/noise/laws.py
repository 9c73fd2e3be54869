"""A noise level function of a given law, fitted to the variances at a few intensities."""

import numpy as np

from patchops._runtime.checks import Array
from patchops.noise.model import NoiseModel

_REWEIGHTINGS = 6


def fit_law(law: str, x: Array, variances: Array, errors: Array, darkest: float) -> NoiseModel:
    """Fit a law other than the even one. `errors` are the standard errors of the log variances.

    Counts have no variance at the `darkest` value, and speckle has none there or somewhere below.
    """
    unit = float(np.abs(x - darkest).max()) or 1.0
    u, terms = (x - darkest) / unit, np.zeros(3)
    if law == "speckle":
        root = _fit(u, np.sqrt(variances), errors, [0, 1])
        root = root if root.min() >= 0 else _fit(u, np.sqrt(variances), errors, [1])
        terms = np.convolve(root[:2], root[:2])
    elif law == "counts":
        terms = _fit(u, variances, errors, [1])
    elif law == "square":
        terms = _fit(u, variances, errors, [2])
    else:
        terms = _fit(u, variances, errors, [0, 1, 2] if law == "curved" else [0, 1])
        if law == "line" and terms[1] < 0:
            terms = _fit(u, variances, errors, [0])
    at_darkest, slope, curvature = terms / unit ** np.arange(3)
    return NoiseModel(
        curvature=curvature,
        gain=slope - 2 * curvature * darkest,
        offset=at_darkest + (curvature * darkest - slope) * darkest,
    )


def _fit(u: Array, values: Array, errors: Array, powers: list[int]) -> Array:
    """Return a parabola's three coefficients, by robust least squares on the relative errors."""
    basis, predicted, weights = u[:, None] ** np.array(powers), values, 1 / errors
    # Intensities that hardly differ cannot show a slope, and a weak ridge keeps it from running off.
    ridge = np.diag(np.greater(powers, powers[0]) / values.max())
    for _ in range(_REWEIGHTINGS):
        scales = weights / np.sqrt(predicted * values)
        rows = np.vstack([basis * scales[:, None], ridge])
        found = np.linalg.lstsq(rows, np.append(values * scales, np.zeros(len(ridge))))[0]
        predicted = (basis @ found).clip(values / 10)
        weights = 1 / np.hypot(errors, np.log(values / predicted) / 2)
    terms = np.zeros(3)
    terms[powers] = found
    return terms
