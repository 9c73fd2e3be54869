"""The random choices that scenes and instruments are made of."""

import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import scipy.fft

from patchops._runtime.checks import Array
from patchops.operators.spectrum import real_frequencies

Grid: TypeAlias = tuple[int, ...]


class Draws:
    """A generator, with the few distributions that the simulator uses."""

    def __init__(self, seed: Any) -> None:
        self.rng = np.random.default_rng(seed)

    def one_in(self, count: float) -> bool:
        """Return True once in `count` calls."""
        return bool(self.rng.random() * count < 1)

    def pick(self, choices: Sequence[Any]) -> Any:
        """Return one of `choices`."""
        return choices[int(self.rng.integers(len(choices)))]

    def uniform(self, low: float, high: float) -> float:
        """Return a number between the two."""
        return float(self.rng.uniform(low, high))

    def log(self, low: float, high: float) -> float:
        """Return a number whose logarithm is uniform."""
        return math.exp(self.uniform(math.log(low), math.log(high)))

    def white(self, shape: Grid) -> Array:
        """Return white Gaussian noise of deviation 1."""
        return self.rng.standard_normal(shape, np.float32)

    def coloured(self, amplitude: Array, shape: Grid) -> Array:
        """Return Gaussian noise of deviation 1, with this amplitude at `frequencies`."""
        noise = scipy.fft.irfftn(scipy.fft.rfftn(self.white(shape)) * amplitude, shape)
        return (noise / (np.sqrt(np.mean(noise**2)) + 1e-30)).astype(np.float32)

    def frequencies(self, shape: Grid) -> list[Array]:
        """Return the open grid of a real FFT's frequencies, in cycles a pixel."""
        return [line.astype(np.float32) for line in np.ix_(*real_frequencies(shape))]

    def turned_frequencies(self, shape: Grid) -> list[Array]:
        """Return `frequencies` along other axes: the image's own in any order, or oblique ones."""
        lines, ndim = self.frequencies(shape), len(shape)
        if self.one_in(3):
            rotation = np.linalg.qr(self.white((ndim, ndim)))[0]
            return list(np.tensordot(rotation, np.broadcast_arrays(*lines), 1))
        return [lines[axis] for axis in self.rng.permutation(ndim)]
