"""What one channel shows of its noise: the law of its variance, and whether it was clipped."""

import math

import numpy as np

from patchops._runtime.checks import Array
from patchops.noise import rice
from patchops.noise.curve import Curve, measure_curve
from patchops.noise.laws import Law, best_law, fit_law, law_from_zero, priced
from patchops.noise.level import white_level
from patchops.noise.model import NoiseModel
from patchops.noise.samples import Clip, levels_in_use, sample_patches, telling

_MOST_BLOCKS = 12_000
# Where few blocks are clear of clipping, the others must serve.
_LEAST_CLEAR = 0.02
# Chance and faint texture tilt white noise by up to this.
WHITE_TILT = 1.2


class Channel:
    """The small blocks of one channel, whose pixels pile up at the ends `piles`."""

    def __init__(self, plane: Array, piles: Clip) -> None:
        self.plane, self.levels = plane, levels_in_use(plane)
        longest = np.argsort(plane.shape, kind="stable")[-2:]
        for side in 8, 4:  # Scattered holes leave only small blocks whole.
            sides = [side**2 // 2] if plane.ndim == 1 else [side] * 2
            extent = np.ones(plane.ndim, int)
            extent[longest] = np.minimum(sides, np.take(plane.shape, longest))
            self._patches = sample_patches(plane, tuple(extent), _MOST_BLOCKS)
            if len(self._patches) > 200:
                break
        self._extent = tuple(extent[extent > 1])
        self._overlap = self._patches.size / max(int(np.count_nonzero(plane == plane)), 1)
        self._piles, self.true_zero = piles, False

    def curve(self, clip: Clip, smooth: bool = False) -> Curve:
        """Return the curve of the blocks clear of `clip`."""
        if self._patches.shape[1] < 16:
            return measure_curve(self._patches[:0], 1.0)
        blocks = self._patches[telling(self._patches, clip)].reshape(-1, *self._extent)
        return measure_curve(blocks, self._overlap, smooth)

    def law(self, kind: str | None) -> tuple[Law, float]:
        """Return the law of that kind, or the best one; and the tilt of the curve that shows it."""
        low, high = self._piles
        curve = clear = self.curve(self._piles)
        law = None
        if math.isfinite(low) and len(self.levels) > 1 and kind != "rician":
            whole, step = self.curve((-math.inf, high)), float(np.diff(self.levels).min())
            law = law_from_zero(whole, curve, low, step)
            if law and kind in (None, law.kind):
                self.true_zero, curve = True, whole
            elif curve.counts.sum() < _LEAST_CLEAR * whole.counts.sum():
                curve = whole
        if not len(curve.means):
            curve = self._one_point()
            if not curve.variances[0]:
                return Law("white", NoiseModel(), 0.0), 1.0
        if law is None or not self.true_zero:
            law = fit_law(curve, kind) if kind else self._best_law(curve)
        if kind is None:
            law = self._rician(clear, law) or law
        return self._from_background(law) if law.kind == "rician" else law, curve.tilt

    def _best_law(self, curve: Curve) -> Law:
        """Choose a law. Unless the plainest blocks are white, the lower octave must bear it out."""
        witness = None if curve.tilt < WHITE_TILT else self.curve(self._piles, smooth=True)
        return best_law(curve, self.levels[0] >= 0, witness)

    def _rician(self, curve: Curve, rival: Law) -> Law | None:
        """Return the Rician law, if dark parts come near zero but neither pass it nor pile up on it."""
        if self.levels[0] < 0 or len(curve.means) < 3:
            return None
        law = fit_law(curve, "rician")
        sigma = float(law.model.sigma(0)[0])
        # With its fine detail unknown, smooth noise must show the floor itself.
        dark = self._dark((2.5 if curve.tilt < WHITE_TILT else 1.5) * sigma)
        if len(dark) < 0.02 * len(self._patches) or np.mean(dark == 0) > 0.02:
            return None
        if law.misfit < priced(rival) + 2:
            return law
        # Texture can hide the noise in all the tissue. Only speckle has such a background too.
        brightest = curve.means[-1]
        unlike_speckle = rival.model.sigma(brightest)[0] < 0.25 * brightest
        fits = law.misfit < 2 * len(curve.means) and self._has_rayleigh_background(sigma)
        return law if fits and unlike_speckle else None

    def _has_rayleigh_background(self, sigma: float) -> bool:
        dark = self._dark(1.3 * rice.FLOOR * sigma)
        if len(dark) < 0.2 * len(self._patches) or sigma < 4 * np.diff(self.levels).min():
            return False
        chances = np.array([0.05, 0.25, 0.75, 0.95])
        expected = np.sqrt(np.log1p(-chances) / np.log(0.5))
        return bool(np.abs(np.quantile(dark, chances) / np.median(dark) - expected).max() < 0.1)

    def _dark(self, limit: float) -> Array:
        """Return the blocks with a mean below `limit`, save those that were partly blanked."""
        patches = self._patches
        return patches[(patches.mean(1) < limit) & (np.mean(patches == 0, axis=1) < 0.5)]

    def _from_background(self, law: Law) -> Law:
        """Read a Rician level from the mean of an empty background, which is far more precise."""
        sigma = float(law.model.sigma(0)[0])
        dark = self._dark(1.2 * rice.FLOOR * sigma)
        if len(dark) > 0.2 * len(self._patches):
            level = float(np.median(dark.mean(1))) / rice.FLOOR
            if abs(level / sigma - 1) < 0.15:
                return law._replace(model=NoiseModel(offset=level**2, rician=True))
        return law

    def _one_point(self) -> Curve:
        """Return all that an image too small or too holed for blocks can show."""
        mean = np.nanmean(self.plane, dtype=float) if len(self.levels) else 0.0
        point = [mean, white_level(self.plane) ** 2, 1.0, 0.0, 0.0, 1.0]
        return Curve._make([*np.array(point)[:, None], 1.0])
