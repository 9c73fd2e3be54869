"""Any noise, removed from one tile by a denoiser that knows only stationary noise in unit scale.

- Signal-dependent noise: integrating 1/σ gives the variance-stabilising transform. The inverse maps
  means back, which removes the bias of clipping and of Rician magnitudes. A true zero is not
  clipping.
- Few photons, or speckle: no transform makes these Gaussian. The data is mixed with a smooth
  estimate and denoised, twice. Under a photon a pixel, broad shapes come from a halved image.
- Unlike channels: if the denoiser suits `any_channels`, those whose noise or contrast differs
  threefold are denoised apart; eightfold, if there are three.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from patchops._frontend.outliers import without_spikes
from patchops._frontend.task import Piece
from patchops._frontend.tiles import inside, windows_around
from patchops._runtime.checks import Array
from patchops.denoisers.base import Denoiser, run
from patchops.formulations.scale import Scale
from patchops.noise.means import with_local_means
from patchops.noise.model import NoiseModel
from patchops.noise.pilot import data_shares, is_skewed, smooth_pilot
from patchops.noise.samples import UNCLIPPED
from patchops.noise.stabilisation import Stabiliser
from patchops.noise.terms import dark_point, depends_on_signal, of_channel, spectrum_of
from patchops.operators import pyramid
from patchops.operators.spectrum import NoiseSpectrum

# A noise level below this share of the range is lost in float32, so there is nothing to remove.
_NEGLIGIBLE = 1e-7
# A noise map is met by blending the results at levels this far apart.
_LEVEL_RATIO, _MOST_LEVELS = 1.4, 8
# Each level runs only where it has a share. That fades toward its edge, so a narrow halo serves.
_LEVEL_HALO = 8
# The share of the data in its first mixture, at about one photon a pixel.
_FAINT_SHARE = 0.46
# The stabilising transform is tabulated to at least this many ranges from mid-grey.
_TABULATED = 1e6


@dataclass(frozen=True)
class Removal:
    """Unless it says otherwise, each method returns what denoising adds to its pixels."""

    denoiser: Denoiser
    piece: Piece
    weight: float

    def change(self) -> Array:
        """Remove the piece's noise, which is a level, a map or a model."""
        pixels, noise, scale = self.piece.pixels, self.piece.noise, self.piece.scale
        if scale.apart:
            return np.concatenate([self._alone(c).change() for c in range(len(scale.apart))], -1)
        if isinstance(noise, NoiseModel):
            return self._modelled(pixels, noise)
        if np.ndim(noise):
            return self._mapped(pixels, noise)
        return self._stationary(pixels, noise, scale)

    def _alone(self, c: int) -> "Removal":
        """Return the removal for one channel."""
        piece, noise = self.piece, self.piece.noise
        if isinstance(noise, NoiseModel):
            noise = of_channel(noise, c)
        elif np.ndim(noise):
            noise = noise[..., [c]]
        alone = Piece(piece.pixels[..., [c]], noise, None, piece.scale.apart[c], None)
        return replace(self, piece=alone)

    def _stationary(
        self, pixels: Array, sigma: float, scale: Scale, spectrum: NoiseSpectrum | None = None
    ) -> Array:
        noisy = scale.to_unit(pixels)
        if sigma <= _NEGLIGIBLE * scale.span or (noisy == noisy[(0,) * (noisy.ndim - 1)]).all():
            return np.zeros_like(noisy)
        level = math.sqrt(self.weight) * sigma / scale.span
        restored = run(
            self.denoiser, noisy, level, replace(self.piece.context(), spectrum=spectrum)
        )
        # Of a pixel that it saw clipped, the denoiser can know nothing.
        return np.where(scale.is_clipped(noisy), 0, restored - noisy) * np.float64(scale.span)

    def _modelled(self, pixels: Array, model: NoiseModel) -> Array:
        data = self.piece.scale.without_outliers(pixels, _TABULATED)
        spikes = np.zeros(1, bool)
        if depends_on_signal(model):  # The steps below move light between neighbours.
            spikes, data = without_spikes(data, model)
        if is_skewed(model, self.piece.scale.centre) and np.ptp(data):
            estimate = self._skewed(data, model)
        else:
            estimate = self._stabilised(data, model)
        if estimate is not data and depends_on_signal(model):
            estimate = with_local_means(estimate, data, model).clip(*model.clip).clip(data.min())
        return np.where(spikes, 0, estimate - data)

    def _skewed(self, data: Array, model: NoiseModel) -> Array:
        """Return the estimate from data that is mixed with a smooth one, and so has milder noise."""
        estimate = smooth_pilot(data, model)
        shares = data_shares(model, estimate)
        for share in shares:
            mixed = estimate + share * (data - estimate)
            estimate = self._stabilised(mixed, replace(model.scaled(share), clip=UNCLIPPED))
        if self.denoiser.halo is None:  # It may be made for this one shape.
            return estimate
        if shares[0] > _FAINT_SHARE or not pyramid.can_halve(data):
            return estimate
        # A patch holds too few photons to show broad shapes.
        fewer = model.scaled(0.5 ** (len(pyramid.in_plane_axes(data.ndim - 1)) / 2))
        return pyramid.merge(estimate, self._skewed(pyramid.halve(data), fewer))

    def _stabilised(self, data: Array, model: NoiseModel) -> Array:
        """Return the estimate that is made where the noise is even; or `data`, if nothing changes."""
        scale = self.piece.scale
        stabiliser = Stabiliser.for_data(model, data, scale.centre, scale.span)
        if stabiliser.sigma <= _NEGLIGIBLE * scale.span:
            return data
        ends = scale.centre + scale.span * np.array([[-0.5], [0.5]]) * np.ones(data.shape[-1])
        ends = stabiliser.forward(np.maximum(ends, dark_point(model) + 2e-3 * scale.span))
        span = max(float(np.ptp(ends)), 0 if scale.stated else 2 * stabiliser.sigma)
        even, evened = stabiliser.forward(data), Scale((ends.min() + ends.max()) / 2, span)
        change = self._stationary(even, stabiliser.sigma, evened, spectrum_of(model, data.shape))
        return stabiliser.inverse(even + change, data.min()) if change.any() else data

    def _mapped(self, pixels: Array, levels: Array) -> Array:
        total, top = np.zeros(pixels.shape), float(levels.max())
        if top == 0:
            return total
        bottom = max(float(levels[levels > 0].min()), top / 100)
        count = min(math.ceil(math.log(top / bottom, _LEVEL_RATIO)) + 1, _MOST_LEVELS)
        nodes = np.append(0, np.geomspace(bottom, top, count))
        for node, tent in zip(nodes[1:], np.eye(count + 1)[1:], strict=True):
            shares, halo = np.interp(levels, nodes, tent), self.denoiser.halo and _LEVEL_HALO
            change = np.zeros(pixels.shape)
            for box in windows_around(shares.any(-1), halo) if shares.any() else ():
                kept = inside(box, pixels.shape, halo)
                change[box][kept] = self._stationary(pixels[box], node, self.piece.scale)[kept]
            total += shares * change
        return total
