"""How well a non-linear forward model explains measurements in noise."""

import copy
import math
from typing import Any, Self

import numpy as np
import scipy.special

from patchops._runtime.checks import Array
from patchops.formulations.data_terms import RobustMisfit, known_data, noise_levels, robust_share
from patchops.noise.model import NoiseModel
from patchops.operators.nonlinear import ForwardModel

# Below this many counts, the logarithm goes on as a parabola, so that a step past zero is not lost.
_FEWEST_COUNTS = 1e-3


class ModelFit:
    """Minus the log-likelihood of a forward model's prediction, over the known measurements."""

    def __init__(self, model: ForwardModel, data: Any, sigma: Any, noise: str) -> None:
        y, known = known_data(data)
        if sigma is None and noise == "poisson":
            sigma = 0.0
        if sigma is None or isinstance(sigma, str | NoiseModel):
            raise ValueError(
                'With a ForwardModel, give sigma as a number or a map, and noise="poisson" for counts.'
            )
        levels = noise_levels(sigma, y.shape, allow_zero=True)
        if noise == "poisson" and (np.iscomplexobj(y) or (not np.any(levels) and y.min() < 0)):
            raise ValueError(
                'noise="poisson" needs counts of zero or more; for read noise on top, pass sigma.'
            )
        if noise != "poisson":  # Noiseless data still needs a weight.
            levels = np.where(levels > 0, levels, 1e-3 * (np.std(y) or np.abs(y).max() or 1))
        self._model, self._noise, self._known = model, noise, np.ravel(known)
        self._y, self._sigma = y.astype(np.result_type(y, np.float64)).ravel(), np.ravel(levels)
        self._last: tuple[Array, Array] | None = None
        self.size = y.size

    def only(self, chosen: Array) -> Self:
        """Return the fit to some of the measurements."""
        part = copy.copy(self)
        part._known = self._known & chosen
        return part

    def moved(self, change: Array) -> Self:
        """Return the fit to the measurements plus `change`."""
        other = copy.copy(self)
        other._y = self._y + change
        return other

    @property
    def deviations(self) -> Array | None:
        """About the noise of each measurement, and zero where it is missing; None if it has outliers."""
        if self._noise in ("l1", "huber"):
            return None
        variances = self._sigma**2 + (self._y.clip(1) if self._noise == "poisson" else 0)
        return np.broadcast_to(self._known * np.sqrt(variances), self.size)

    def residual(self, x: Array) -> Array:
        """Return the prediction for an image, less the measurements."""
        return self._known * (self._predicted(x).ravel() - self._y)

    def _predicted(self, x: Array) -> Array:
        x = x.reshape(self._model.shape)
        if self._last is None or not np.array_equal(x, self._last[0]):  # Value, then gradient.
            predicted = np.asarray(self._model.forward(x.copy()))
            if predicted.size != self._y.size:
                raise ValueError(
                    f"The forward model gives {predicted.size} measurements, but the data has "
                    f"{self._y.size}."
                )
            self._last = x.copy(), predicted
        return self._last[1]

    def _counts(self, m: Array) -> tuple[Array, Array, Array]:
        """Return measured and predicted counts plus the read variance, and any shortfall of those."""
        shifted = m + self._sigma**2
        safe = shifted.clip(_FEWEST_COUNTS)
        return (self._y + self._sigma**2).clip(0), safe, shifted - safe

    def value(self, x: Array) -> float:
        """Return the misfit of an image."""
        m = self._predicted(x).ravel()
        if self._noise == "poisson":
            y, safe, short = self._counts(m)
            beyond = (1 - y / safe) * short + (y + safe) * (short / safe) ** 2 / 2
            return float(np.sum(self._known * (scipy.special.kl_div(y, safe) + beyond)))
        m = np.where(self._known, m, self._y)
        if self._noise == "gaussian":
            return float(np.sum(np.abs((m - self._y) / self._sigma) ** 2)) / 2
        return RobustMisfit(self._y, self._sigma, self._noise)(m)

    def gradient(self, x: Array) -> Array:
        """Return the gradient of `value`, at an image in the model's shape."""
        predicted = self._predicted(x)
        residual = predicted.ravel() - self._y
        if self._noise == "poisson":
            y, safe, short = self._counts(predicted.ravel())
            gradient = 1 - y / safe + (y + safe) * short / safe**2
        else:
            gradient = residual / self._sigma**2
            if self._noise != "gaussian":
                gradient *= robust_share(self._noise, np.abs(residual) / self._sigma)
        return self._model.adjoint(x, (self._known * gradient).reshape(predicted.shape))

    def excess(self, x: Array) -> float:
        """Return the typical residual of an image, in deviations of the noise."""
        m = self._predicted(x).ravel()
        variances = self._sigma**2 + (m.clip(1) if self._noise == "poisson" else 0)
        squares = np.abs(m - self._y) ** 2 / np.maximum(variances, (0.01 * np.std(self._y)) ** 2)
        squares = squares[np.broadcast_to(self._known, squares.shape)] / (1 + np.iscomplexobj(m))
        robust = self._noise in ("l1", "huber")
        return math.sqrt(np.median(squares) / 0.455 if robust else np.mean(squares))
