"""Laws of variance against intensity, fitted to one channel's `Curve`, and the choice among them."""

from typing import NamedTuple

import numpy as np

from patchops._runtime.checks import Array
from patchops.noise import rice
from patchops.noise.curve import Curve
from patchops.noise.model import NoiseModel

# What each kind must gain in misfit, and by what ratio its variance must vary, to displace white noise.
_PRICES = {"poisson": 6.0, "speckle": 4.0, "curved": 16.0}
_LEAST_RATIOS = {"poisson": 1.6, "speckle": 1.6, "curved": 2.0}
# Points with more doubt than this are texture, and prove no change of variance.
_TRUSTED = 0.3
# A little under the curvature of amplitudes with 16 looks.
_LEAST_SPECKLE = 0.012


class Law(NamedTuple):
    """A kind of noise, its model for one channel, and how badly that fits."""

    kind: str
    model: NoiseModel
    misfit: float


def misfit(curve: Curve, predicted: Array) -> float:
    """Return a robust sum of squared errors: about 1 a point for the true law."""
    errors = np.log(curve.variances / predicted.clip(1e-3 * curve.variances))
    errors /= _doubts(curve, errors)
    return float(4 * np.log1p(errors**2 / 4).sum())


def _doubts(curve: Curve, errors: Array) -> Array:
    """Return each point's doubt. A textured one says little more than that the noise is not above it."""
    return np.hypot(curve.doubts, np.where(errors > 0, 10 * curve.textures**2, 0))


def fit_law(curve: Curve, kind: str, zero: float | None = None) -> Law:
    """Fit one kind. Given the intensity `zero`, the variance vanishes there."""
    if kind == "rician":
        return _rician(curve)
    powers = {"white": [0], "poisson": [0, 1], "speckle": [2], "curved": [0, 1, 2]}[kind]
    if zero is not None:
        powers = [power for power in powers if power]
    elif len(curve.means) <= len(powers):  # Too few points to show an offset.
        powers, zero = [1] if kind == "poisson" else powers[:1], 0.0
    origin = zero if zero is not None else 0.0 if kind == "speckle" else curve.means[0]
    unit = np.abs(curve.means - origin).max() or 1.0
    basis = ((curve.means - origin) / unit)[:, None] ** np.array(powers)
    predicted, weights = curve.variances, 1 / curve.doubts
    for _ in range(10):
        scaled = weights / np.sqrt(predicted * curve.variances)
        found = np.linalg.lstsq(basis * scaled[:, None], curve.variances * scaled)[0]
        predicted = (basis @ found).clip(0.1 * curve.variances)
        errors = np.log(curve.variances / predicted)
        weights = 1 / np.hypot(_doubts(curve, errors), errors / 2)
    terms = np.zeros(3)
    terms[powers] = found / unit ** np.array(powers)
    at_origin, slope, bend = terms
    model = NoiseModel(
        curvature=bend,
        gain=slope - 2 * bend * origin,
        offset=at_origin + (bend * origin - slope) * origin,
    )
    return Law(kind, model, misfit(curve, basis @ found))


def best_law(curve: Curve, positive: bool, witness: Curve | None = None) -> Law:
    """Return white noise, unless another law is clearly better. Only `positive` data can be speckle.

    Texture can mimic a law at one frequency, so a `witness` from another must show the same shape.
    """
    white = fit_law(curve, "white")
    trusted = curve.means[curve.doubts < _TRUSTED]
    if len(trusted) < 3:
        return white

    wary = curve._replace(textures=curve.suspicions)

    def is_plausible(law: Law) -> bool:
        variances = law.model.variance(trusted)
        varies = variances.max() > _LEAST_RATIOS[law.kind] * variances.min()
        rises = law.kind != "poisson" or law.model.gain[0] > 0
        if not (varies and rises and variances.min() > 0 and law.misfit < 0.6 * white.misfit):
            return False
        if law.kind == "speckle" and law.model.curvature[0] < _LEAST_SPECKLE:
            return False
        # Texture seldom mimics a variance in proportion to the intensity.
        at_zero = abs(law.model.offset[0]) / variances.min()
        proportional = law.kind == "poisson" and at_zero < 0.3 and np.ptp(trusted) > trusted[0] > 0
        gained = fit_law(wary, "white").misfit - fit_law(wary, law.kind).misfit
        if gained < _PRICES[law.kind] and not proportional:
            return False
        if witness is None or not len(witness.means):
            return True
        if law.kind == "curved" and law.model.curvature[0] > 0:  # Tone curves bend the other way.
            return False
        shape = law.model.variance(witness.means).clip(variances.min())
        flattened = witness._replace(variances=witness.variances / shape)
        return fit_law(flattened, "white").misfit < 0.8 * fit_law(witness, "white").misfit

    laws = [fit_law(curve, kind) for kind in _PRICES if positive or kind != "speckle"]
    return min([white, *filter(is_plausible, laws)], key=priced)


def priced(law: Law) -> float:
    """Return the misfit, plus a price for the law's freedom."""
    return law.misfit + _PRICES.get(law.kind, 0.0)


def law_from_zero(curve: Curve, unclipped: Curve, zero: float, step: float) -> Law | None:
    """Return the law by which pixels pile up at `zero` for want of light, or None if they were clipped.

    `curve` is of all blocks, and `unclipped` of those clear of the pile. Values lie `step` apart.
    """
    if not len(curve.means):
        return None
    counts = NoiseModel(gain=step, offset=-step * zero)
    laws = [fit_law(curve, kind, zero) for kind in ("poisson", "speckle")]
    laws.append(Law("poisson", counts, misfit(curve, counts.variance(curve.means)) - 8))
    law = min(laws, key=lambda law: law.misfit)
    if law.misfit > 3 * len(curve.means):
        return None
    if len(unclipped.means) < 3:
        return law
    rival = best_law(unclipped, False).misfit + 8 + len(unclipped.means)
    return law if misfit(unclipped, law.model.variance(unclipped.means)) < rival else None


def _rician(curve: Curve) -> Law:
    def cost(sigma: float) -> float:
        # No mean lies much below that of noise alone, and within that floor, chance acts like speckle.
        ratios = curve.means / sigma
        below = (0.8 - ratios / rice.FLOOR).clip(0) / 0.03
        variances = rice.variance_at_mean(ratios) * (ratios / rice.FLOOR).clip(0.1, 1) ** 2
        fit = min(misfit(curve, share * sigma**2 * variances) for share in shares)
        return fit + float(np.log1p(below**2).sum())

    # Smooth noise has less than its share of the variance in the finest detail.
    shares = curve.tilt ** -np.arange(0, 2.1, 0.5) if curve.tilt > 1.1 else np.ones(1)
    level = np.sqrt(fit_law(curve, "white").model.offset[0])
    sigma = min(level * np.geomspace(0.8, 1.8 / np.sqrt(shares[-1]), 82), key=cost)
    return Law("rician", NoiseModel(offset=sigma**2, rician=True), cost(sigma))
