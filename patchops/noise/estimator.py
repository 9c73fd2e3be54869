"""The trained estimator: from an image's blocks, through the network, to a noise model."""

import functools
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import scipy.special

from patchops._runtime import storage
from patchops._runtime.checks import Array, finite
from patchops.noise.blocks import Blocks
from patchops.noise.features import CHANNEL, FIRST_SOURCE, GREY, Features, features, frequencies
from patchops.noise.laws import fit_law
from patchops.noise.model import Kind, NoiseModel
from patchops.noise.network import HINTS, LAWS, Reading, forward, layers
from patchops.noise.terms import joined, with_spectrum
from patchops.operators.spectrum import NoiseSpectrum

# The laws that each named kind allows.
KIND_LAWS = {
    "white": ("even",),
    "poisson": ("line", "counts"),
    "speckle": ("speckle",),
    "rician": ("rician",),
    "curved": ("curved",),
}
# The geometric mean of a white spectrum is at least this share of its arithmetic mean.
_LEAST_FLATNESS = 0.75


class NoiseEstimator:
    """A small network that reads an image's noise, trained on simulated instruments.

    `estimate_noise` uses the shipped one, unless it is given another. ``patchops train --model noise``
    trains one further, or anew.

    Examples
    --------
    >>> noise = 3 * np.random.default_rng(0).standard_normal((64, 64))
    >>> po.estimate_noise(noise, estimator=po.NoiseEstimator.natural()).sigma(0).round()
    array([3.])
    """

    def __init__(self, *, _weights: Mapping[str, Array] | None = None) -> None:
        if _weights is None:
            raise TypeError("Get a NoiseEstimator from its natural or load.")
        self._weights = dict(_weights)

    @classmethod
    def natural(cls) -> "NoiseEstimator":
        """Return the shipped estimator."""
        return _shipped()

    def save(self, path: storage.PathLike) -> None:
        """Write the estimator to exactly `path`, as a versioned ``.npz`` with no pickle."""
        storage.write(path, "NoiseEstimator", self._weights)

    @classmethod
    def load(cls, path: storage.PathLike, *, max_bytes: int = storage.MAX_BYTES) -> Self:
        """Read an estimator that `save` wrote, unless its arrays declare more than `max_bytes`."""
        stored = storage.read(path, "NoiseEstimator", tuple(layers()), max_bytes)
        with storage.blaming(path):
            if any(stored[name].shape != (n + 1, m) for name, (n, m) in layers().items()):
                raise ValueError("the shapes of its weights do not agree.")
            weights = {name: finite(stored[name], name).astype(np.float32) for name in layers()}
        return cls(_weights=weights)


@functools.cache
def _shipped() -> NoiseEstimator:
    return storage.shipped(NoiseEstimator, "noise-estimator")


def estimate(
    estimator: NoiseEstimator,
    blocks: Blocks,
    kind: Kind | None,
    blurred: bool,
    may_be_coloured: bool = True,
) -> NoiseModel:
    """Read each channel's noise level function, and then the spectrum of each source."""
    hints = np.isin(HINTS, [str(kind), "blurred" * blurred])
    planes = features(blocks, GREY if len(blocks.values) == 1 else CHANNEL)
    reading = read(estimator, blocks, planes, hints)
    model = level_function(blocks, planes, reading, kind)
    if kind != "correlated" and (kind in ("white", "poisson") or not may_be_coloured):
        return _with_shared_level(model)
    seems_white = kind != "correlated" and reading.flags[blocks.varies, 0].mean() > 0
    if len(planes) == 1:
        log_psd, mixing = reading.psd, None
    else:
        sources, mixing = blocks.sources(block_deviations(model, blocks, planes))
        planes = features(sources, FIRST_SOURCE)
        reading = read(estimator, sources, planes, hints)
        levels = (reading.occupancy * reading.levels[:, :-1]).sum(1)
        levels += np.log([plane.reference for plane in planes])
        log_psd = reading.psd + levels[:, None]
    power = np.exp(log_psd.T[frequencies(blocks.shape).cells].astype(float))
    # Channels read one by one cannot show that they share their noise, so the sources must agree.
    if seems_white and np.exp(np.log(power).mean()) > _LEAST_FLATNESS * power.mean():
        return _with_shared_level(model)
    spectrum = NoiseSpectrum(power.reshape(*blocks.extent, -1), mixing)
    if model.rician:  # Its level is tied to the background's mean, so this gives only a shape.
        spectrum = spectrum.mixed(np.diag(spectrum.variances**-0.5))
    return replace(with_spectrum(model, spectrum), uncertainty=math.exp(reading.error[0]))


def read(
    estimator: NoiseEstimator, blocks: Blocks, planes: list[Features], hints: Array
) -> Reading:
    """Run the network on these planes."""
    *inputs, summaries = (np.stack(parts) for parts in list(zip(*planes, strict=True))[:4])
    known = np.broadcast_to(hints, (len(planes), len(HINTS)))
    inputs.append(np.hstack([summaries, known], dtype=np.float32))
    present = np.zeros_like(inputs[2])
    reading = forward(estimator._weights, frequencies(blocks.shape), inputs, present)
    return reading._replace(
        levels=reading.levels.clip(-30, 30).astype(float), psd=reading.psd.clip(-30, 30)
    )


def level_function(
    blocks: Blocks, planes: list[Features], reading: Reading, kind: Any
) -> NoiseModel:
    """Return the white model of the likeliest law that the kind allows."""
    chances = dict(
        zip(LAWS, scipy.special.softmax(reading.laws[blocks.varies].mean(0)), strict=True)
    )
    # The channels share a law, but only some may be dark enough to show that it starts at zero.
    chances["line"] += chances.pop("counts")
    from_zero = reading.laws[:, LAWS.index("counts")] > reading.laws[:, LAWS.index("line")]
    variances = np.exp(reading.levels) * np.array([plane.reference for plane in planes])[:, None]
    errors = np.exp(reading.level_errors[:, :-1]) / (reading.occupancy + 1e-4) ** (1 / 4) / 2
    # Only a magnitude that was not shifted can lose its bias.
    chances["rician"] *= 0 <= blocks.low.min() < variances[:, -1].max() ** 0.5
    if _knots_differ(reading):
        chances["even"] = chances["rician"] = 0
    law = max(KIND_LAWS.get(kind, chances), key=lambda name: chances.get(name, 0))
    rician, models = law == "rician", []
    for c, plane in enumerate(planes):
        if blocks.low[c] == blocks.high[c]:
            models.append(NoiseModel(rician=rician))
        elif law in ("even", "rician"):
            models.append(NoiseModel(offset=variances[c, -1], rician=rician))
        else:
            shape = "counts" if law == "line" and from_zero[c] else law
            shape, darkest = ("square", 0.0) if kind == "speckle" else (shape, blocks.low[c])
            model = fit_law(shape, plane.knots, variances[c, :-1], errors[c], darkest)
            # Counts show their gain exactly, as the step between values, if the reading allows that.
            if shape == "counts" and abs(math.log(model.gain[0] / plane.step)) < 1 / 3:
                model = NoiseModel(gain=plane.step, offset=-plane.step * darkest)
            models.append(model)
    cut = (reading.flags[:, 1:] > 0) & (blocks.piles.sum(1) * blocks.values.shape[-1] > 2)
    cut[~blocks.varies] = False
    low = blocks.low.min() if cut[blocks.low == blocks.low.min(), 0].any() else -math.inf
    high = blocks.high.max() if cut[blocks.high == blocks.high.max(), 1].any() else math.inf
    model = joined(models, (float(low), float(high)))
    return replace(model, uncertainty=math.exp(reading.error[blocks.varies].mean()))


def _knots_differ(reading: Reading) -> bool:
    """Tell whether the variances at the knots spread three times as far as their expected error."""
    levels, shares = reading.levels[:, :-1], reading.occupancy
    spread = np.sqrt(np.sum(shares * (levels - np.sum(shares * levels, 1, keepdims=True)) ** 2, 1))
    return bool(spread.mean() > 3 * np.sum(shares * np.exp(reading.level_errors[:, :-1]), 1).mean())


def block_deviations(model: NoiseModel, blocks: Blocks, planes: list[Features]) -> Array:
    """Return the model's deviation in each channel of each block. None is near zero."""
    variances = model.variance(blocks.means.T).T
    least = np.median(variances, axis=1) / 100 + np.mean([p.reference for p in planes]) * 1e-6
    return np.sqrt(np.maximum(variances, least[:, None]))


def _with_shared_level(model: NoiseModel) -> NoiseModel:
    """Give even channels one level, unless they differ by more than the estimate's uncertainty."""
    if model.gain.any() or model.curvature.any() or not model.offset.all():
        return model
    alike = np.log(model.offset).std() / 2 < 2 * model.uncertainty
    return replace(model, offset=model.offset.mean()) if alike else model
