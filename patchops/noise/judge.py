"""The choice of a noise model, by the expected loss in dB of the image that is denoised with it.

Leaving noise in costs a few dB, and erasing a pattern costs thirty. So the estimator's reading has
rivals, and small networks predict how far each would fall short of the best.
"""

import functools
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np

from patchops._runtime import storage
from patchops._runtime.checks import Array
from patchops.noise.blocks import Blocks
from patchops.noise.model import KINDS, Kind, NoiseModel
from patchops.noise.symptoms import symptoms
from patchops.noise.terms import depends_on_signal, of_channel

# The reading; two shares of it; the most even noise and the most photon noise that the image can
# hold; and no noise.
CHOICES = ("reading", "most", "some", "white", "poisson", "none")
_MOST, _SOME = 0.7, 0.35
_BLOCKS, _WIDE_BLOCKS, _WIDE_SIDES = 48, 9, {1: 1024, 2: 64, 3: 16}
# A rival must promise so many dB more, since the reading is the best account of the noise itself.
_MARGIN = 0.25


class Judge:
    """The `weights` of a few networks, stacked. The last row of each layer is its bias."""

    def __init__(self, weights: Mapping[str, Any]) -> None:
        self.weights = dict(weights)

    @classmethod
    def load(cls, path: storage.PathLike) -> Self:
        """Read the weights that the recipe wrote."""
        names = "first", "second", "last"
        stored = storage.read(path, "NoiseJudge", names, storage.MAX_BYTES)
        return cls({name: stored[name].astype(np.float32) for name in names})

    def log_regrets(self, features: Any) -> Any:
        """Return each network's log expected loss of each choice, for rows of arrays or tensors."""

        def layer(name: str, x: Any) -> Any:
            return x @ self.weights[name][..., :-1, :] + self.weights[name][..., -1:, :]

        hidden = layer("first", features).clip(0)
        return layer("last", hidden + layer("second", hidden).clip(0))

    def choose(self, features: Array, allowed: Array) -> Any:
        """Return for each row the index of the best choice that is `allowed`."""
        regrets = np.exp(self.log_regrets(features).clip(None, 3)).mean(0)
        regrets[..., 0] -= _MARGIN
        return np.where(allowed, regrets, math.inf).argmin(-1)


@functools.cache
def shipped() -> Judge:
    """Return the judge in the package."""
    return storage.shipped(Judge, "noise-judge")


def judged(pixels: Array, reading: NoiseModel, kind: Kind | None, blurred: bool) -> NoiseModel:
    """Return the reading of an image with channels last, or the rival that should lose less."""
    if (case := rivals(pixels, reading, kind, blurred)) is None:
        return reading
    models, features, allowed = case
    return models[shipped().choose(features[None], allowed)[0]]


def rivals(
    pixels: Array, reading: NoiseModel, kind: Kind | None, blurred: bool
) -> tuple[list[NoiseModel], Array, Array] | None:
    """Return a model for each of `CHOICES`, the judge's input, and which the caller's hints allow."""
    count = pixels.shape[-1]
    if (blocks := Blocks.of(pixels, _BLOCKS if count < 3 else _BLOCKS // 2)) is None:
        return None
    if not (varying := np.flatnonzero(blocks.low < blocks.high)).size:
        return None
    wide = Blocks.of(pixels, _WIDE_BLOCKS, _WIDE_SIDES) or blocks
    found = [symptoms(blocks, wide, c, of_channel(reading, c)) for c in varying.tolist()]
    variances, gains = np.zeros((2, count))
    features, variances[varying], gains[varying] = zip(*found, strict=True)
    sure = NoiseModel(clip=reading.clip, uncertainty=reading.uncertainty)
    models = [
        *(reading.scaled(share) for share in (1, _MOST, _SOME)),
        replace(sure, offset=variances),
        replace(sure, gain=gains, offset=-gains * blocks.low),
        NoiseModel(),
    ]
    allowed = [kind in (None, name) or name not in KINDS for name in CHOICES]
    if blurred:  # Deblurring multiplies the noise that is left, so it must not be understated.
        allowed[CHOICES.index("some")] = allowed[CHOICES.index("none")] = False
    hints = [*(kind == name for name in KINDS), blurred, *np.eye(3)[blocks.ndim - 1], count > 1]
    hints += [depends_on_signal(reading), reading.rician, *np.isfinite(reading.clip)]
    hints += [
        math.log(x) / 2 for x in (10 * reading.uncertainty + 0.01, blocks.values[0].size / 1e4)
    ]
    hints += [math.log(_independence(reading)) / 4, np.std(features, 0).mean()]
    return models, np.append(np.mean(features, 0), hints).astype(np.float32), np.array(allowed)


def _independence(model: NoiseModel) -> float:
    """Return the power of the noise's weakest source over that of its strongest."""
    if model.mixing is None:
        return 1.0
    powers = np.sum(model.mixing**2, 0) * model.psd.reshape(-1, model.psd.shape[-1]).mean(0)
    return float(powers.min() / powers.max()) + 1e-5
