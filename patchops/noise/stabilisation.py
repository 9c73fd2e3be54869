"""A transform that makes modelled noise white and even, and its unbiased inverse."""

import numpy as np
import scipy.fft
import scipy.stats

from patchops._checks import Array
from patchops.noise.model import FREQUENCIES, NoiseModel
from patchops.operators.channels import from_planes, to_planes

# No variance is taken as less than this share of the variance at mid-grey.
_LEAST_VARIANCE = 0.02
# Whitening lifts nothing by more than this over the noisiest frequency of its plane, or of any
# plane. Whitening in full would sharpen the image past what the prior expects.
_MOST_LIFT, _MOST_PLANE_LIFT = 2.0, 2.5
_NODES = scipy.stats.norm.ppf((np.arange(200) + 0.5) / 200)
_NODES /= _NODES.std()


class Stabiliser:
    """Maps images with channels last to images with white noise of level `sigma`, and back.

    Near the intensity `centre`, and at low frequencies, the map changes scale as little as it can.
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
        self._level = float(np.sqrt(self._middle.mean()))
        self.sigma = self._level * (1 if model.spectrum is None else float(model.spectrum[0, 0]))

    def forward(self, image: Array) -> Array:
        """Return the stabilised image, relative to `centre`."""
        return self._filter(self.even_out(image), -1)

    def even_out(self, image: Array) -> Array:
        """Apply only the generalised Anscombe transform, which evens out the variance."""
        shifted = np.subtract(image, self._centre, dtype=np.float64)
        return np.stack(
            [self._anscombe(shifted[..., c], c) for c in range(len(self._gain))], axis=-1
        )

    def inverse(self, image: Array) -> Array:
        """Return the intensities whose stabilised noisy values have `image` as their *mean*."""
        even = self._filter(image, 1)
        return self._centre + np.stack(
            [self._unbias(even[..., c], c) for c in range(len(self._gain))], axis=-1
        )

    def _anscombe(self, x: Array, c: int) -> Array:
        """Integrate 1/σ from `centre`, along a straight line where the variance would vanish."""
        gain, middle = self._gain[c], self._middle[c]
        if gain == 0:
            return x * (self._level / np.sqrt(middle))
        middle += 3 / 8 * gain**2
        least = min(_LEAST_VARIANCE * middle, 3 / 8 * gain**2) if gain > 0 else 0.2 * middle
        variance = gain * x + middle
        roots = np.sqrt(variance.clip(least)) + (variance - least).clip(None, 0) / (
            2 * np.sqrt(least)
        )
        return 2 * self._level / gain * (roots - np.sqrt(middle))

    def _unbias(self, values: Array, c: int) -> Array:
        gain, middle = self._gain[c], self._middle[c]
        low, high = (limit - self._centre for limit in self._model.clip)
        if gain == 0 and np.isinf([low, high]).all():
            return values * (np.sqrt(middle) / self._level)
        # Tabulate the mean of the transformed data: finely in the range, and coarsely far outside.
        far = np.geomspace(1.01, 1e4, 300)
        x = self._span * np.concatenate([-far[::-1], np.linspace(-1, 1, 1025), far])
        if gain > 0:
            low = max(low, -middle / gain)
            x = np.union1d(x, (gain**2 * np.geomspace(1e-3, 30, 100) - middle) / gain)
        ends = [limit for limit in (low, high) if np.isfinite(limit)]
        x = np.union1d(x[(low < x) & (x < high)], ends)
        variances = (gain * x + middle).clip(0)
        cut = np.array(self._model.clip) - self._centre
        means = self._anscombe(
            (x[:, None] + np.sqrt(variances)[:, None] * _NODES).clip(*cut), c
        ).mean(1)
        if gain > 0:  # With few photons, a Gaussian will not do.
            photons, few = np.arange(80), variances < 30 * gain**2
            chances = scipy.stats.poisson.pmf(photons, variances[few, None] / gain**2)
            means[few] = chances @ self._anscombe((gain * photons - middle / gain).clip(*cut), c)
        return np.interp(values, np.maximum.accumulate(means), x)

    def _filter(self, image: Array, power: int) -> Array:
        """Multiply each plane's spectrum by this power of the noise's."""
        spectrum = self._model.spectrum
        if spectrum is None:
            return image
        planes, axes = to_planes(image), in_plane_axes(image.shape[:-1])
        lines = [
            np.arange(n) / (2 * n) if axis in axes else np.zeros(1)
            for axis, n in enumerate(planes.shape[1:])
        ]
        radii = np.sqrt(sum(line**2 for line in np.ix_(*lines)))
        for plane, levels in zip(planes, spectrum, strict=True):
            levels = levels.clip(max(levels.max() / _MOST_LIFT, spectrum.max() / _MOST_PLANE_LIFT))
            response = (np.interp(radii, FREQUENCIES, levels) / spectrum[0, 0]) ** power
            plane[...] = scipy.fft.idctn(scipy.fft.dctn(plane, axes=axes) * response, axes=axes)
        return from_planes(planes)


def in_plane_axes(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return the axes of an image, or of a volume's slices."""
    return tuple(range(len(shape)))[-2:]
