"""A transform that makes the variance of modelled noise even, and its unbiased inverse."""

import numpy as np
import scipy.stats

from patchops._runtime.checks import Array
from patchops.noise.model import NoiseModel

# No variance is taken as less than this share of the variance at mid-grey.
_LEAST_VARIANCE = 0.02
_NODES = scipy.stats.norm.ppf((np.arange(200) + 0.5) / 200)
_NODES /= _NODES.std()


class Stabiliser:
    """Maps images with channels last to images with noise of the even level `sigma`, and back.

    This is the generalised Anscombe transform. Near the intensity `centre`, it keeps the scale.
    """

    def __init__(self, model: NoiseModel, channels: int, centre: float, span: float) -> None:
        if model.gain.size not in (1, channels) or (
            model.spectrum is not None and len(model.spectrum) != channels
        ):
            raise ValueError(
                f"The noise model is for another number of channels than the image's {channels}."
            )
        self._model, self._centre, self._span = model, centre, span
        self._gain = np.broadcast_to(model.gain, channels)
        middle = np.broadcast_to(model.sigma(centre) ** 2, channels)
        self._middle = np.maximum(
            middle, np.maximum(1e-4 * middle.max(), 0.1 * np.abs(self._gain) * span)
        )
        self.sigma = float(np.sqrt(self._middle.mean()))

    def forward(self, image: Array) -> Array:
        """Return the stabilised image, relative to `centre`."""
        shifted = np.subtract(image, self._centre, dtype=np.float64)
        return np.stack(
            [self._anscombe(shifted[..., c], c) for c in range(len(self._gain))], axis=-1
        )

    def inverse(self, image: Array, darkest: float = np.inf) -> Array:
        """Return the intensities whose stabilised noisy values have `image` as their *mean*.

        None lies below the intensity of no photons, unless the noisy data's `darkest` value does.
        """
        floor = darkest - self._centre
        planes = [self._unbias(image[..., c], c, floor) for c in range(len(self._gain))]
        return self._centre + np.stack(planes, axis=-1)

    def _anscombe(self, x: Array, c: int) -> Array:
        """Integrate 1/σ from `centre`, along a straight line where the variance would vanish."""
        gain, middle = self._gain[c], self._middle[c]
        if gain == 0:
            return x * (self.sigma / np.sqrt(middle))
        middle += 3 / 8 * gain**2
        least = min(_LEAST_VARIANCE * middle, 3 / 8 * gain**2) if gain > 0 else 0.2 * middle
        variance = gain * x + middle
        roots = np.sqrt(variance.clip(least)) + (variance - least).clip(None, 0) / (
            2 * np.sqrt(least)
        )
        return 2 * self.sigma / gain * (roots - np.sqrt(middle))

    def _unbias(self, values: Array, c: int, floor: float) -> Array:
        gain, middle = self._gain[c], self._middle[c]
        low, high = (limit - self._centre for limit in self._model.clip)
        if gain == 0 and np.isinf([low, high]).all():
            return values * (np.sqrt(middle) / self.sigma)
        # Tabulate the mean of the transformed data: finely in the range, and coarsely far outside.
        far = np.geomspace(1.01, 1e4, 300)
        x = self._span * np.concatenate([-far[::-1], np.linspace(-1, 1, 1025), far])
        if gain > 0:
            low = max(low, min(-middle / gain, floor))
            counts = np.append(0, np.geomspace(1e-3, 30, 100))
            x = np.union1d(x, gain * counts - middle / gain)
        ends = [limit for limit in (low, high) if np.isfinite(limit)]
        x = np.union1d(x[(low < x) & (x < high)], ends)
        variances = (gain * x + middle).clip(0)
        cut = np.array(self._model.clip) - self._centre
        means = self._anscombe(
            (x[:, None] + np.sqrt(variances)[:, None] * _NODES).clip(*cut), c
        ).mean(1)
        if gain > 0:  # With few photons, a Gaussian will not do.
            photons, few = np.arange(80), (variances > 0) & (variances < 30 * gain**2)
            chances = scipy.stats.poisson.pmf(photons, variances[few, None] / gain**2)
            means[few] = chances @ self._anscombe((gain * photons - middle / gain).clip(*cut), c)
        return np.interp(values, np.maximum.accumulate(means), x)
