"""The Rice distribution: that of the magnitude of x plus complex noise, of deviation 1 in each part."""

import numpy as np
import scipy.special

from patchops._runtime.checks import Array

# The mean magnitude of noise alone.
FLOOR = float(np.sqrt(np.pi / 2))


def mean_magnitude(x: Array) -> Array:
    """Return the mean magnitude at the intensity `x`."""
    q = np.square(x) / 4
    return FLOOR * ((1 + 2 * q) * scipy.special.i0e(q) + 2 * q * scipy.special.i1e(q))


def variance_at_mean(mean: Array) -> Array:
    """Return the variance of magnitudes whose mean is `mean`: from 0.43 at `FLOOR`, up to 1."""
    x = np.append(np.linspace(0, 8, 161), np.geomspace(9, 300, 20))
    means = mean_magnitude(x)
    return np.interp(mean, means, x**2 + 2 - means**2)
