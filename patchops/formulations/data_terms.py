"""Data terms: Gaussian, Poisson and robust.

A criterion splits a misfit off and takes its prox, which is exact. A short schedule reweights a
least-squares term instead: see `measurements`.
"""

import math
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
import scipy.special
from numpy.typing import ArrayLike

from patchops._runtime.checks import Array, finite, number, numeric
from solvers import LeastSquares

NoiseKind: TypeAlias = Literal["gaussian", "poisson", "l1", "huber"]
NOISE_KINDS = ("gaussian", "poisson", "l1", "huber")

# Where each robust term turns from a square into a line, in noise deviations.
_CORNERS = {"huber": 1.345, "l1": 0.1}


@dataclass(frozen=True)
class PoissonMisfit:
    """``Σ m - (y + σ²) log(m + σ²)`` for predicted counts m ≥ 0, with read noise of variance σ²."""

    counts: Array
    read_variance: Any

    def __call__(self, predicted: Array) -> float:
        """Return the misfit of flat predicted counts."""
        if predicted.min() < 0:
            return math.inf
        m = predicted.astype(np.float64)
        return float(np.sum(m - scipy.special.xlogy(self._shifted, m + self.read_variance)))

    def prox(self, predicted: Array, tau: float) -> Array:
        """Return the positive root of ``s² - b s - τ (y + σ²)``, less σ²."""
        b, product = predicted.astype(np.float64) + self.read_variance - tau, tau * self._shifted
        larger = (np.abs(b) + np.sqrt(b**2 + 4 * product)) / 2
        # For negative b the textbook formula cancels, so divide by the other root.
        root = np.divide(product, larger, out=larger, where=b < 0)
        return np.maximum(root - self.read_variance, 0)

    @property
    def _shifted(self) -> Array:
        return np.maximum(self.counts + self.read_variance, 0, dtype=np.float64)


@dataclass(frozen=True)
class RobustMisfit:
    """Huber's function of ``|m - y| / σ``, or that size itself with its corner slightly rounded."""

    data: Array
    sigma: Any
    kind: str

    def __call__(self, predicted: Array) -> float:
        """Return the misfit of flat predicted measurements."""
        corner, deviations = _CORNERS[self.kind], np.abs(predicted - self.data) / self.sigma
        huber = scipy.special.huber(corner, deviations.astype(np.float64))
        return float(np.sum(huber if self.kind == "huber" else huber / corner + corner / 2))

    def prox(self, predicted: Array, tau: float) -> Array:
        """Shrink each residual by a share within the corner, and by a fixed length beyond it."""
        corner, residual = _CORNERS[self.kind], predicted - self.data
        length = tau * (corner if self.kind == "huber" else 1) / self.sigma
        reach = np.maximum(np.abs(residual), corner * self.sigma + length)
        return predicted - residual * (length / reach)


@dataclass(frozen=True)
class DataTerm:
    """``misfit(A x)`` for ``x ≥ lowest``, and a `quadratic` that holds A and has a like curvature.

    Without a misfit, the quadratic is the term itself.
    """

    quadratic: LeastSquares
    misfit: PoissonMisfit | RobustMisfit | None = None
    lowest: float | None = None
    outliers: bool = False

    @property
    def itemsize(self) -> int:
        """The bytes of one value that the solver holds."""
        return self.quadratic.data.itemsize


def robust_share(kind: str, deviations: Array) -> Array:
    """Return the factor on a square's weight that gives it the gradient of a robust term."""
    corner = _CORNERS[kind]
    return (corner if kind == "huber" else 1) / np.maximum(deviations, corner)


def noise_levels(sigma: Any, shape: tuple[int, ...], *, allow_zero: bool = False) -> Any:
    """Return σ as a float, or as a float64 array of the data's shape."""
    if np.ndim(sigma) == 0:
        return number(sigma, "sigma", allow_zero=allow_zero)
    levels = finite(sigma, "sigma").astype(np.float64)
    if levels.shape != shape or levels.min() < 0 or not (allow_zero or levels.all()):
        least = "zero or more" if allow_zero else "above zero"
        raise ValueError(
            f"sigma must be {least}: one number, or a map of the data's shape {shape}."
        )
    return levels


def known_data(data: ArrayLike) -> tuple[Array, Any]:
    """Return the measurements with zeros for the missing ones, and which are known."""
    y = numeric(np.ma.getdata(data), "data", allow_complex=True)
    missing = np.ma.getmask(data) | np.isnan(y)
    if missing.all():
        raise ValueError("data holds only NaN or masked values.")
    y = finite(np.where(missing, y.dtype.type(0), y), "data", allow_complex=True)
    return y, ~missing if missing.any() else True
