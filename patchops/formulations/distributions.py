"""How a measurement scatters about its prediction: Gaussian, Poisson, Rician, clipped or robust."""

import math
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
import scipy.special

from patchops._runtime.checks import Array, one_of

# Below this many counts, the logarithm goes on as a parabola, so that a step past zero is not lost.
_FEWEST_COUNTS = 1e-3
# A clipped value that the prediction passes by this many deviations says nothing more.
_SURELY_CLIPPED = 2.5
_PROX_STEPS = 100


class NoiseDistribution:
    """The law ``p(y | m)`` of one measurement y, given its prediction m. Pass one as `noise`.

    A subclass needs `value` and `gradient`. Each method works entry by entry, on arrays of the data's
    shape and units. `variance` is the square of the call's sigma, as a number or an array.

    Attributes
    ----------
    robust : bool
        Whether it allows for outliers. The solve then starts without them.
    convex : bool
        Whether `value` is convex in the prediction, so that a solve can end on a duality gap.

    Examples
    --------
    >>> class Cauchy(po.NoiseDistribution):
    ...     robust = True
    ...     def value(self, data, predicted, variance):
    ...         return np.log1p((predicted - data) ** 2 / (2 * variance))
    ...     def gradient(self, data, predicted, variance):
    ...         return (predicted - data) / (variance + (predicted - data) ** 2 / 2)
    >>> Cauchy().quadratic(np.zeros(2), np.array([0.0, 4.0]), 1.0)[1].round(2)
    array([1.  , 0.11])
    """

    robust = convex = False

    def value(self, data: Array, predicted: Array, variance: Any) -> Array:
        """Return ``-log p(data | predicted)``, up to a constant."""
        raise NotImplementedError(f"{type(self).__name__} must define value and gradient.")

    def gradient(self, data: Array, predicted: Array, variance: Any) -> Array:
        """Return the derivative of `value` by the prediction."""
        raise NotImplementedError(f"{type(self).__name__} must define value and gradient.")

    def variance(self, predicted: Array, stated: Any) -> Any:
        """Return the variance that the other methods get; by default, the `stated` one."""
        return stated

    def quadratic(self, data: Array, predicted: Array, variance: Any) -> tuple[Array, Any]:
        """Return t and w, for which ``w |m - t|² / 2`` has the true gradient at the prediction.

        The default is that of iteratively reweighted least squares.
        """
        gradient, residual = self.gradient(data, predicted, variance), predicted - data
        secant = np.divide(
            gradient * variance, residual, out=np.ones_like(residual), where=residual != 0
        )
        weights = np.abs(secant).clip(1e-9, 10) / variance
        return predicted - gradient / weights, weights

    def prox(self, data: Array, point: Array, tau: Any, variance: Any) -> Array:
        """Return the m that minimises ``value + |m - point|² / 2τ``; by default, through `quadratic`."""
        m = point
        for _ in range(_PROX_STEPS):
            target, weights = self.quadratic(data, m, variance)
            last, m = m, point + (target - point) * (tau * weights / (1 + tau * weights))
            if (np.abs(m - last) ** 2 <= 1e-12 * variance).all():
                break
        return m

    def draw(self, predicted: Array, variance: Any, rng: np.random.Generator) -> Array:
        """Return random data; by default Gaussian, as a robust law's inliers are."""
        return predicted + np.sqrt(variance) * white_noise(rng, predicted)


NoiseKind: TypeAlias = Literal["gaussian", "poisson", "l1", "huber"] | NoiseDistribution
NOISE_KINDS = ("gaussian", "poisson", "l1", "huber")


def white_noise(rng: np.random.Generator, like: Array) -> Array:
    """Return noise of this shape and type, with variance 1 in each real part."""
    noise = rng.standard_normal(like.shape)
    if np.iscomplexobj(like):
        return (noise + 1j * rng.standard_normal(like.shape)).astype(like.dtype)
    return noise.astype(like.dtype, copy=False)


def as_distribution(noise: NoiseKind, sigma: Any = 0.0) -> NoiseDistribution:
    """Return the distribution that a caller named or gave. For counts, `sigma` is the read noise."""
    if isinstance(noise, NoiseDistribution):
        return noise
    one_of(noise, "noise", NOISE_KINDS)
    if noise == "poisson":
        return Poisson(sigma**2)
    return {"gaussian": GAUSSIAN, "huber": Huber(1.345, 1), "l1": Huber(0.1, 10, 1 / 20)}[noise]


class Gaussian(NoiseDistribution):
    """``|m - y|² / 2σ²``."""

    convex = True

    def value(self, data: Array, predicted: Array, variance: Any) -> Array:
        return np.abs(predicted - data) ** 2 / (2 * variance)

    def gradient(self, data: Array, predicted: Array, variance: Any) -> Array:
        return (predicted - data) / variance

    def quadratic(self, data: Array, predicted: Array, variance: Any) -> tuple[Array, Any]:
        return data, 1 / variance


GAUSSIAN = Gaussian()


@dataclass(frozen=True)
class Poisson(Gaussian):
    """``m - (y + σ²) log(m + σ²)`` for counts m ≥ 0, with read noise. Its quadratic is Fisher's."""

    read_variance: Any

    def variance(self, predicted: Array, stated: Any) -> Any:
        return predicted.clip(0) + stated

    def value(self, data: Array, predicted: Array, variance: Any) -> Array:
        counts, mean, safe = self._shifted(data, predicted)
        short = (mean - safe) / safe
        logarithm = np.log(safe) + short - short**2 / 2
        return predicted - counts * logarithm + mean.clip(None, 0) ** 2 / (2 * _FEWEST_COUNTS)

    def gradient(self, data: Array, predicted: Array, variance: Any) -> Array:
        counts, mean, safe = self._shifted(data, predicted)
        return 1 - counts * (2 - mean.clip(None, safe) / safe) / safe + mean.clip(None, 0) / safe

    def prox(self, data: Array, point: Array, tau: Any, variance: Any) -> Array:
        """Return the positive root of ``s² - b s - τ (y + σ²)``, less σ²."""
        counts, mean, _ = self._shifted(data, point)
        b, product = mean - tau, tau * counts
        larger = (np.abs(b) + np.sqrt(b**2 + 4 * product)) / 2
        # For negative b the textbook formula cancels, so divide by the other root.
        root = np.divide(product, larger, out=larger, where=b < 0)
        return np.maximum(root - self.read_variance, 0)

    def draw(self, predicted: Array, variance: Any, rng: np.random.Generator) -> Array:
        return rng.poisson(predicted.clip(0)) + super().draw(0 * predicted, self.read_variance, rng)

    def _shifted(self, data: Array, predicted: Array) -> tuple[Array, Array, Array]:
        mean = predicted + self.read_variance
        return (data + self.read_variance).clip(0), mean, mean.clip(_FEWEST_COUNTS)


@dataclass(frozen=True)
class Huber(NoiseDistribution):
    """``floor + factor · huber(|m - y| / σ)``: a square up to `corner`, and then a line."""

    corner: float
    factor: float
    floor: float = 0.0
    robust = convex = True

    def value(self, data: Array, predicted: Array, variance: Any) -> Array:
        deviations = np.abs(predicted - data) / np.sqrt(variance)
        return self.floor + self.factor * scipy.special.huber(self.corner, deviations)

    def gradient(self, data: Array, predicted: Array, variance: Any) -> Array:
        return self.quadratic(data, predicted, variance)[1] * (predicted - data)

    def quadratic(self, data: Array, predicted: Array, variance: Any) -> tuple[Array, Any]:
        corners = np.abs(predicted - data) / (self.corner * np.sqrt(variance))
        return data, self.factor / (variance * np.maximum(corners, 1))

    def prox(self, data: Array, point: Array, tau: Any, variance: Any) -> Array:
        """Shrink each residual by a share within the corner, and by a fixed length beyond it."""
        residual, corner = point - data, self.corner * np.sqrt(variance)
        length = tau * self.factor * corner / variance
        return point - residual * (length / np.maximum(np.abs(residual), corner + length))


class Rician(NoiseDistribution):
    """``(m² + y²) / 2σ² - log I₀(m y / σ²)``, for the magnitude y of m ≥ 0 in complex noise."""

    def value(self, data: Array, predicted: Array, variance: Any) -> Array:
        bessel = scipy.special.i0e(data * predicted / variance)
        return (np.abs(predicted) - np.abs(data)) ** 2 / (2 * variance) - np.log(bessel)

    def gradient(self, data: Array, predicted: Array, variance: Any) -> Array:
        target = self.quadratic(data, predicted, variance)[0]
        return (predicted - np.sign(predicted) * target) / variance

    def quadratic(self, data: Array, predicted: Array, variance: Any) -> tuple[Array, Any]:
        """The magnitude times the mean cosine of its unknown phase is unbiased."""
        snr = data * np.abs(predicted) / variance
        return data * scipy.special.i1e(snr) / scipy.special.i0e(snr), 1 / variance

    def draw(self, predicted: Array, variance: Any, rng: np.random.Generator) -> Array:
        return np.abs(super().draw(predicted + 0j, variance, rng))


class Clipped(NoiseDistribution):
    """`inner` between two limits. A value at one says only that it was passed: a Gaussian's tail."""

    def __init__(self, inner: NoiseDistribution, low: float, high: float, rounding: Any) -> None:
        self._inner, self._limits, self.robust = inner, (low, high), inner.robust
        self.convex = inner.convex
        self._low, self._high = low + rounding, high - rounding

    def value(self, data: Array, predicted: Array, variance: Any) -> Array:
        side, short, _ = self._tail(data, predicted, variance)
        inside = self._inner.value(data, predicted, variance)
        return np.where(side, -scipy.special.log_ndtr(-short), inside)

    def gradient(self, data: Array, predicted: Array, variance: Any) -> Array:
        side, _, mills = self._tail(data, predicted, variance)
        inside = self._inner.gradient(data, predicted, variance)
        return np.where(side, -side * mills / np.sqrt(variance), inside)

    def quadratic(self, data: Array, predicted: Array, variance: Any) -> tuple[Array, Any]:
        """On the tail this is Newton's step. A robust law also doubts that a value was clipped."""
        target, weights = self._inner.quadratic(data, predicted, variance)
        side, short, mills = self._tail(data, predicted, variance, -_SURELY_CLIPPED, 30)
        beyond = data + side * np.sqrt(variance) * (1 / (mills - short) - short)
        if self.robust:
            weights = np.where(side, self._inner.quadratic(beyond, predicted, variance)[1], weights)
        shares = mills * (mills - short) * (short > -_SURELY_CLIPPED)
        return np.where(side, beyond, target), weights * np.where(side, shares, 1)

    def draw(self, predicted: Array, variance: Any, rng: np.random.Generator) -> Array:
        return self._inner.draw(predicted, variance, rng).clip(*self._limits)

    def _tail(
        self, data: Array, predicted: Array, variance: Any, *reach: float
    ) -> tuple[Array, Array, Array]:
        """Return ±1 where clipped, the prediction's shortfall in σ, and its inverse Mills ratio."""
        side = (data >= self._high).astype(np.int8) - (data <= self._low)
        short = (side * (data - predicted) / np.sqrt(variance)).clip(*reach or (None, math.inf))
        return side, short, math.sqrt(2 / math.pi) / scipy.special.erfcx(short / math.sqrt(2))
