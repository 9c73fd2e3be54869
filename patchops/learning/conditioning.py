"""How a cascade's step adapts to coloured noise. It all folds into the weights, once an image.

With Σ the covariance of the noise in a patch, and H = ε (Σ + ε)⁻¹ its quiet directions::

    w ← w + p H w,   d ← d + q H d       each atom leans toward those directions, or away
    s² = wᵀ Σ w / wᵀ w                   the atom's share of the noise
    W ← W / s,   D ← s D,   a ← a + U log s,   b ← b + V log s
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from patchops._runtime.checks import Array, finite
from patchops.learning.gated_step import GatedStep
from patchops.operators.spectrum import NoiseSpectrum

# As shares of the noise's variance: ε above, and the least that an atom is taken to hold.
_QUIET, _LEAST_VARIANCE = 0.1, 1e-3


class PatchNoise(NamedTuple):
    """Σ, and H within the patches of zero mean."""

    covariance: Array
    quiet: Array

    @classmethod
    def of(cls, spectrum: NoiseSpectrum, extent: tuple[int, ...], block: int, dtype: Any) -> Self:
        """Return the noise in patches of means over blocks of this side."""
        covariance = spectrum.patch_covariance(extent, block).astype(dtype)
        size, channels = math.prod(extent), len(spectrum.mixing)
        quiet = np.linalg.inv(covariance / _QUIET + np.eye(size * channels, dtype=dtype))
        split = quiet.reshape(size, channels, size, channels)
        split -= split.mean(0)
        split -= split.mean(2, keepdims=True)
        return cls(covariance, quiet)


class Conditioning(NamedTuple):
    """The weights by which one step reads the spectrum."""

    U: Array
    V: Array
    p: Array
    q: Array

    @classmethod
    def initial(cls, step: GatedStep) -> Self:
        """Return weights that leave the step as it is in white noise."""
        width = len(step.b)
        return cls(*(np.zeros(n, np.float32) for n in (step.A.shape, (width, width), width, width)))

    @classmethod
    def checked(cls, arrays: list[Any], step: GatedStep) -> Self:
        """Return these weights, if they are finite and fit `step`."""
        found = cls(*(finite(a, "Each weight").astype(np.float32) for a in arrays))
        if [a.shape for a in found] != [a.shape for a in cls.initial(step)]:
            raise ValueError("the shapes of a round's weights do not agree.")
        return found

    def fold(
        self, step: GatedStep, noise: PatchNoise
    ) -> tuple[GatedStep, Callable[[GatedStep], tuple[GatedStep, "Conditioning"]]]:
        """Return the step for this noise, and the map from a gradient in it to those in the weights."""

        def times(matrix: Array, atoms: Array) -> Array:
            return (matrix @ atoms.reshape(-1, len(matrix), atoms.shape[1])).reshape(atoms.shape)

        quiet_W, quiet_D = times(noise.quiet, step.W), step.D @ noise.quiet
        W, D = step.W + self.p * quiet_W, step.D + self.q[:, None] * quiet_D
        noisy_W, norms = times(noise.covariance, W), _dots(W, W)
        shares = _dots(W, noisy_W) / norms
        s = np.sqrt(shares.clip(0) + _LEAST_VARIANCE)
        logs = np.log(s)
        folded = step._replace(
            W=W / s, a=step.a + logs @ self.U, b=step.b + logs @ self.V, D=D * s[:, None]
        )

        def backward(g: GatedStep) -> tuple[GatedStep, Conditioning]:
            in_logs = _dots(g.D.T, folded.D.T) - _dots(g.W, folded.W) + self.U @ g.a + self.V @ g.b
            in_W = g.W / s + in_logs / (s**2 * norms) * (noisy_W - shares * W)
            in_D = g.D * s[:, None]
            in_step = g._replace(
                W=in_W + self.p * times(noise.quiet, in_W),
                D=in_D + self.q[:, None] * (in_D @ noise.quiet),
            )
            U, V = np.outer(logs, g.a), np.outer(logs, g.b)
            return in_step, Conditioning(U, V, _dots(in_W, quiet_W), _dots(in_D.T, quiet_D.T))

        return folded, backward


class ConditionedStep:
    """A step in training, on the patches of several crops, each in its own noise.

    It has the methods of a `GatedStep`, and its gradient is a step and a `Conditioning`.
    """

    def __init__(
        self, step: GatedStep, conditioning: Conditioning, noises: Sequence[PatchNoise]
    ) -> None:
        self._steps, self._unfolds = zip(*(conditioning.fold(step, n) for n in noises), strict=True)

    def forward(
        self,
        patches: Array,
        differences: list[Array],
        channels: int,
        sigma: float,
        carried: Array | None,
    ) -> tuple[Array, Any]:
        """Return the change to each patch, over σ."""
        crops = zip(self._steps, *map(self._by_crop, (carried, patches, *differences)), strict=True)
        found = [
            step.forward(own, others, channels, sigma, more) for step, more, own, *others in crops
        ]
        return np.concatenate([change for change, _ in found]), [kept for _, kept in found]

    def backward(
        self, kept: Any, upstream: Array, later: Array | None
    ) -> tuple[tuple[GatedStep, Conditioning], Any, Array]:
        """Return the gradients in the weights, in each crop's c, and in what was carried."""
        crops = map(GatedStep.backward, self._steps, kept, *map(self._by_crop, (upstream, later)))
        in_steps, in_c, in_hidden = zip(*crops, strict=True)
        first, *others = (unfold(g) for unfold, g in zip(self._unfolds, in_steps, strict=True))
        for other in others:
            for total, part in zip(itertools.chain(*first), itertools.chain(*other), strict=True):
                total += part
        return first, in_c, np.concatenate(in_hidden)

    @staticmethod
    def hidden(kept: Any) -> Array:
        """Return the gate's hidden units."""
        return np.concatenate([crop.hidden for crop in kept])

    def in_estimate(self, in_c: Any) -> Array:
        """Return the gradient in the estimate's patches."""
        return np.concatenate(list(map(GatedStep.in_estimate, self._steps, in_c)))

    def _by_crop(self, rows: Array | None) -> Any:
        count = len(self._steps)
        return [None] * count if rows is None else rows.reshape(count, -1, rows.shape[1])


def _dots(a: Array, b: Array) -> Array:
    return np.einsum("ij,ij->j", a, b)
