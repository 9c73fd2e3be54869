"""How well a kernel explains an image, with the sharp image integrated out: Whittle's likelihood.

The periodogram of the gradients is taken for exponential, with the mean::

    |K(f)|² S(f) + v N(f),    log S = a + b log |f| + c |f|² + harmonics of the direction

N is the noise's spectrum. The sharp image's S and the factor v are fitted to each kernel. Unlike the
misfit of a restored image, this does not favour the absence of blur.
"""

import numpy as np
import scipy.fft
import scipy.ndimage
import scipy.signal

from patchops._runtime.checks import Array
from patchops.methods import tuned

# A long straight edge is a narrow ray in the spectrum. With few harmonics, a kernel would mimic it.
_HARMONICS, _SCORING_STEPS, _WINDOWS = 16, 7, 5
# Frequencies in cycles a pixel. Below the first none counts; above the second, weights fall as 1 / f.
_LOWEST, _KNEE = 0.02, 0.05


class Evidence:
    """Judges kernels on a stack of regions, by windows of this `side`. `noise` is a draw of theirs."""

    def __init__(self, regions: Array, known: Array, noise: Array, side: int) -> None:
        self._side = side = min(side, min(regions.shape[:2]) - 1)
        taper = np.sin(np.pi * (np.arange(side) + 0.5) / side).astype(np.float32)
        down, right = np.meshgrid(np.fft.fftfreq(side), np.fft.rfftfreq(side), indexing="ij")
        self._counted = np.hypot(down, right) > _LOWEST
        radii, angles = (f(down, right)[self._counted] for f in (np.hypot, np.arctan2))
        pairs = known[1:, :-1] & known[:-1, 1:] & known[:-1, :-1]
        gradients = pairs * np.stack(
            [np.diff(regions, axis=0)[:, :-1], np.diff(regions, axis=1)[:-1]]
        )
        self._power = _periodogram(gradients, taper)[self._counted].clip(1e-12)
        floor = scipy.ndimage.gaussian_filter(
            _periodogram(noise[None], taper), 3, mode=("wrap", "reflect")
        )
        floor *= 4 * (np.sin(np.pi * down) ** 2 + np.sin(np.pi * right) ** 2)
        self._noise = floor[self._counted] + 1e-6 * self._power.mean() * radii**2
        self._lags = np.correlate(taper, taper, "full") / (taper @ taper)
        self._weights = 1 / np.maximum(radii, _KNEE) / np.sum(1 / np.maximum(radii, _KNEE))

        # c is scaled to be the variance of a Gaussian blur: the softness of a sharp picture.
        waves = [f(2 * k * angles) for k in range(1, _HARMONICS + 1) for f in (np.cos, np.sin)]
        self._basis = np.stack([radii**0, np.log(10 * radii), -((2 * np.pi * radii) ** 2), *waves])
        self._basis = self._basis.astype(np.float32)
        self._usual, self._precisions = np.zeros((2, len(self._basis) + 1))
        self._usual[1:3], self._precisions[1:3] = tuned.BLIND_USUAL, tuned.BLIND_PRECISIONS
        self._first = self._usual.copy()
        self._first[0] = np.log(np.median(self._power[radii <= max(_KNEE, radii.min())]))

    def cost(self, kernel: Array) -> float:
        """Return the deviance of the best fit, for each frequency; less is better."""
        response, theta = self._response(kernel), self._first.copy()
        slopes = np.empty((len(theta), len(response)), np.float32)
        weights = self._weights.astype(np.float32)
        for _ in range(_SCORING_STEPS):
            signal, noise = self._parts(response, theta)
            total = signal + noise
            np.multiply(self._basis, (signal / total).astype(np.float32), out=slopes[:-1])
            slopes[-1] = noise / total
            weighted = slopes * weights
            fisher = weighted @ slopes.T + np.diag(self._precisions + 1e-4)
            score = weighted @ np.minimum(self._power / total - 1, 10).astype(np.float32)
            score = score - self._precisions * (theta - self._usual)
            step = np.linalg.solve(fisher, score)
            theta += step / max(np.abs(step).max(), 1)
        ratios = self._power / sum(self._parts(response, theta))
        unusual = self._precisions @ (theta - self._usual) ** 2 / 2
        return float(self._weights @ (ratios - np.log(ratios) - 1) + unusual)

    def _parts(self, response: Array, theta: Array) -> tuple[Array, Array]:
        scene = np.exp(theta[:-1].astype(np.float32) @ self._basis)
        return response * scene, self._noise * np.exp(theta[-1])

    def _response(self, kernel: Array) -> Array:
        """Return |K|² as the taper smears it."""
        correlation = scipy.signal.fftconvolve(kernel, kernel[::-1, ::-1])
        lags = np.arange(1 - len(kernel), len(kernel))
        shares = np.interp(lags, np.arange(1 - self._side, self._side), self._lags, 0, 0)
        wrapped = np.zeros((self._side,) * 2)
        np.add.at(
            wrapped,
            np.ix_(lags % self._side, lags % self._side),
            correlation * np.outer(shares, shares),
        )
        return scipy.fft.rfft2(wrapped).real[self._counted].clip(1e-12)


def _periodogram(stacks: Array, taper: Array) -> Array:
    """Return Welch's estimate, summed over the first axis.

    Windows are averaged as cube roots, so that the spectral peak of one patterned part counts little.
    """
    side, window = len(taper), np.outer(taper, taper)[..., None]
    rows, columns = (
        np.unique(np.linspace(0, n - side, min(_WINDOWS, 3 * n // side - 1)).astype(int))
        for n in stacks.shape[1:3]
    )
    parts = [window * stacks[:, i : i + side, j : j + side] for i in rows for j in columns]
    powers = np.abs(scipy.fft.rfftn(np.array(parts), axes=(2, 3))) ** 2
    return np.cbrt(powers.sum(1)).mean((0, -1), float) ** 3 / np.sum(window**2)
