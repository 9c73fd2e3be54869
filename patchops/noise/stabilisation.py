"""A transform that makes the variance of modelled noise even, and its unbiased inverse."""

from typing import Self

import numpy as np
import scipy.integrate
import scipy.special
import scipy.stats

from patchops._runtime.checks import Array
from patchops.noise import rice
from patchops.noise.means import local_mean
from patchops.noise.model import NoiseModel
from patchops.noise.terms import check_channels, dark_point, depends_on_signal, of_channel

_CHANCES = (np.arange(200) + 0.5) / 200
_NODES = scipy.stats.norm.ppf(_CHANCES)
_NODES /= _NODES.std()
# Where a law bends down to nothing, no variance is taken as less than this share of the greatest.
_LEAST_SHARE = 0.1
# Below this many sigma, a magnitude hardly tells the intensity, and the inverse is a straight line.
_RICIAN_TOE = 0.6


class Stabiliser:
    """Maps images with channels last to images with noise of the even level `sigma`, and back.

    It integrates 1/σ(x), which gives the generalised Anscombe transform for photons and the logarithm
    for speckle. Near the intensity `centre`, it keeps the scale. Below each channel's `dimmest`
    intensity lies only noise, which must not be stretched, so there it goes on in a straight line.
    """

    def __init__(
        self,
        model: NoiseModel,
        channels: int,
        centre: float,
        span: float,
        dimmest: Array | None = None,
    ) -> None:
        check_channels(model, channels)
        laws = range(model.gain.size)
        ends = np.full(channels, -np.inf) if dimmest is None else dimmest
        ends = ends if len(laws) == channels else ends.min(keepdims=True)
        self._maps = [_Map(of_channel(model, c), centre, span, ends[c]) for c in laws]
        middles = np.array([each.middle for each in self._maps])
        self.sigma = float(np.sqrt(np.mean(middles**2)))
        for each in self._maps:  # A channel without noise must stay finite.
            each.middle = each.middle or 1e-3 * self.sigma or 1.0
        self._maps *= channels // len(laws)

    @classmethod
    def for_data(cls, model: NoiseModel, data: Array, centre: float, span: float) -> Self:
        """Return the transform whose `dimmest` intensities are those of this noisy image."""
        dimmest = None
        if depends_on_signal(model):
            dimmest = local_mean(data, 1.0).reshape(-1, data.shape[-1]).min(0)
        return cls(model, data.shape[-1], centre, span, dimmest)

    def mean(self, clean: Array) -> Array:
        """Return the mean of the stabilised noisy values at these intensities: see `inverse`."""
        planes = [each.mean(clean[..., c]) for c, each in enumerate(self._maps)]
        return self.sigma * np.stack(planes, axis=-1)

    def forward(self, image: Array) -> Array:
        """Return the stabilised image, relative to `centre`."""
        planes = [each.forward(image[..., c]) for c, each in enumerate(self._maps)]
        return self.sigma * np.stack(planes, axis=-1)

    def inverse(self, image: Array, darkest: float = np.inf) -> Array:
        """Return the intensities whose stabilised noisy values have `image` as their *mean*.

        None lies below the intensity of no photons, unless the noisy data's `darkest` value does.
        """
        unit = image / self.sigma
        planes = [each.unbiased(unit[..., c], darkest) for c, each in enumerate(self._maps)]
        return np.stack(planes, axis=-1)


class _Map:
    """One channel's transform, to noise of deviation 1. It is a table, unless the variance is even."""

    def __init__(self, model: NoiseModel, centre: float, span: float, dimmest: float) -> None:
        self._model, self._centre, self._span = model, centre, span
        self._dark = float(dark_point(model)[0])
        self._linear = not (depends_on_signal(model) or (model.rician and model.offset[0]))
        self.middle = float(model.sigma(centre)[0])
        if not self._linear:
            self._x = self._grid()
            deviations = self._deviations(
                self._x.clip(dimmest) if dimmest > self._dark else self._x
            )
            self._y = scipy.integrate.cumulative_trapezoid(1 / deviations, self._x, initial=0)
            self._y -= np.interp(centre, self._x, self._y)
            self.middle = float(np.interp(centre, self._x, deviations))

    def forward(self, x: Array) -> Array:
        if self._linear:
            return np.subtract(x, self._centre, dtype=np.float64) / self.middle
        return np.interp(x, self._x, self._y)

    def mean(self, x: Array) -> Array:
        grid = np.unique(np.quantile(x.ravel()[::7], np.linspace(0, 1, 64)))
        grid = np.union1d(grid, np.linspace(x.min(), x.max(), 64))
        return np.interp(x, grid, self._expected(grid))

    def unbiased(self, y: Array, darkest: float) -> Array:
        low, high = self._model.clip
        if self._linear and np.isinf([low, high]).all():
            return self._centre + self.middle * y
        x = self._grid()
        if self._model.rician:
            low, x = max(low, 0.0), x[x > _RICIAN_TOE * self._model.sigma(0)]
        elif np.isfinite(self._dark):
            low = max(low, min(self._dark, darkest))
        ends = [limit for limit in (low, high) if np.isfinite(limit)]
        x = np.union1d(x[(low < x) & (x < high)], ends)
        return np.interp(y, np.maximum.accumulate(self._expected(x)), x)

    def _grid(self) -> Array:
        """Return intensities: closely in the range and near darkness, and coarsely far outside."""
        far = np.geomspace(1.01, 1e7, 400)
        x = self._centre + self._span * np.concatenate([-far[::-1], np.linspace(-1, 1, 513), far])
        dark = 0.0 if self._model.rician else self._dark
        if np.isfinite(dark):
            x = np.union1d(x, dark + self._span * np.append(0, np.geomspace(1e-7, 1, 400)))
        return x

    def _deviations(self, x: Array) -> Array:
        """Return the deviation of data near `x`, with a floor where it would vanish."""
        model = self._model
        if model.rician:
            return model.sigma(0) * np.sqrt(rice.variance_at_mean(x / model.sigma(0)))
        variances = model.variance(x.clip(self._dark))
        if np.isfinite(self._dark) and model.curvature[0] > 0:  # Or stray values would fly far off.
            variances += model.curvature[0] * (x - self._dark).clip(None, 0) ** 2
        near = model.variance(self._centre + self._span * np.linspace(-0.5, 0.5, 9)).max()
        if np.isfinite(self._dark) and model.curvature[0] >= 0:
            # Anscombe's 3/8 of a photon. Speckle has none, and its logarithm needs an end too.
            photon = model.gain[0] + 2 * model.curvature[0] * self._dark
            return np.sqrt(variances + max(3 / 8 * photon**2, 1e-7 * near))
        return np.sqrt(variances.clip(_LEAST_SHARE * near or (1e-6 * self._span) ** 2))

    def _expected(self, x: Array) -> Array:
        """Return the mean of the transformed data at each intensity."""
        model, column = self._model, x[:, None]
        deviations, curvature, gain = model.sigma(x), model.curvature[0], model.gain[0]

        def transformed(draws: Array) -> Array:
            return self.forward(draws.clip(*model.clip))

        if model.rician:
            nodes, weights = scipy.special.roots_hermitenorm(24)
            draws = np.abs(column + deviations * (nodes + 1j * nodes[:, None]).ravel())
            return transformed(draws) @ np.outer(weights, weights).ravel() / weights.sum() ** 2
        if curvature > 0 and np.isfinite(self._dark):  # Speckle is a gamma variable.
            nodes = scipy.stats.gamma.ppf(_CHANCES, 1 / curvature)
            nodes = (nodes / nodes.mean() - 1) / np.sqrt(curvature)
            return transformed(column + deviations * nodes).mean(1)
        means = transformed(column + deviations * _NODES).mean(1)
        if gain > 0 and not curvature:  # With few photons, a Gaussian will not do.
            light, photons = (x - self._dark) / gain, np.arange(80)
            few = (light > 0) & (light < 30)
            chances = scipy.stats.poisson.pmf(photons, light[few, None])
            means[few] = chances @ transformed(self._dark + gain * photons)
        return means
