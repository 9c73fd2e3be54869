"""Filling in missing pixels."""

from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from patchops._frontend.denoising import Sigma
from patchops._frontend.front_end import FrontEnd
from patchops._frontend.task import Piece
from patchops._frontend.tiles import inside, windows_around
from patchops._runtime.checks import Array, one_of
from patchops.formulations.distributions import NoiseKind
from patchops.formulations.scale import result_dtype
from patchops.formulations.weight import Weight
from patchops.methods import tuned
from patchops.methods.inverse.large_holes import filled_from_patches, wide_holes
from patchops.methods.inverse.options import Options
from patchops.methods.inverse.task import InverseTask
from patchops.methods.tuned import Quality
from patchops.noise.model import NoiseModel


def inpaint(
    image: ArrayLike,
    mask: ArrayLike | None,
    sigma: Sigma = 0.0,
    *,
    large_holes: Literal["auto", "patches", "prior"] = "auto",
    prior: Any = None,
    weight: Weight = 1.0,
    quality: Quality = "balanced",
    noise: NoiseKind = "gaussian",
    noise_scale: float = 1.0,
    bounds: tuple[float | None, float | None] | None = None,
    missing: float | None = None,
    slicewise: bool = False,
    channel_axis: int | None = None,
    data_range: float | None = None,
    workers: int | None = None,
    progress: bool = False,
) -> Array:
    """Fill in scattered pixels, scratches, text and holes.

    Parameters
    ----------
    image : array_like
        A signal, image or volume. What the holes hold does not matter. NaN and masked entries are
        holes too. A Dask array gives a lazy Dask array.
    mask : array_like or None
        True, or any non-zero value, marks what is missing. It has the image's shape, with or without
        the channel axis; a mask for each channel gives demosaicking.
    sigma : float, array_like, NoiseModel, str or None
        The noise on the known pixels, as for `denoise`; None estimates it. With 0 and Gaussian
        noise they are kept exactly.
    large_holes : {"auto", "patches", "prior"}
        What fills the holes that are over 12 pixels wide: the image's own patches, which continue
        edges and texture, or the prior, which is smooth there. "auto" takes the patches for images and
        volumes, unless a `prior` is given.
    prior, weight, quality, noise, bounds
        As for `restore`.
    missing : float, optional
        A value that marks holes too, as zero does in a depth map.
    noise_scale, slicewise, channel_axis, data_range, workers, progress
        As for `denoise`.

    Returns
    -------
    ndarray
        Of the image's shape and units.

    Examples
    --------
    >>> ramp = np.arange(16.0) + np.zeros((16, 1))
    >>> round(float(po.inpaint(ramp, np.eye(16))[8, 8]))
    8
    """
    options = Options.of(prior, quality, noise, bounds, sigma, noise_scale)
    front_end = FrontEnd(
        channel_axis, data_range, workers, progress, slicewise, stays_lazy=True, missing=missing
    )
    mask = None if mask is np.ma.nomask else mask
    return front_end.run(Filling(options, large_holes), image, options.stated(sigma), weight, mask)


class Filling(InverseTask):
    """The prior fills what is narrow, and the image's own patches may fill what is wide."""

    fills_holes, meets_padding = True, False

    def __init__(self, options: Options, large_holes: str) -> None:
        super().__init__(options)
        one_of(large_holes, "large_holes", ("auto", "patches", "prior"))
        self._large_holes = large_holes

    def restore(self, piece: Piece, weight: float) -> Array:
        """Fill the holes, and keep what is known exactly."""
        exact = np.zeros(piece.pixels.shape, bool)
        if self.options.noise == "gaussian" and not isinstance(piece.noise, NoiseModel):
            exact = exact | (piece.noise == 0)
            exact = exact if piece.missing is None else exact & ~piece.missing
        given = piece.pixels.astype(result_dtype(piece.pixels)).clip(*self.options.limits)

        def by_prior() -> Array:
            result, halo = given.copy(), self.halo and self.halo // 2
            for box in windows_around(np.any(~exact, axis=-1), halo):
                # A box of few known pixels would say less of them than the whole image does.
                box = box if exact[box].mean() > 0.5 else (slice(None),) * len(box)
                kept, found = (
                    inside(box, result.shape, halo),
                    InverseTask.restore(self, piece[box], weight),
                )
                np.copyto(result[box][kept], found[kept], where=~exact[box][kept])
                if result[box].shape == result.shape:
                    break
            return result

        if piece.missing is None or not self._copies_patches(piece):
            return by_prior()
        wide = wide_holes(np.asarray(piece.missing.all(-1)))
        if not wide.any():
            return by_prior()
        needs_prior = not (exact | wide[..., None]).all()
        result = by_prior() if needs_prior else given
        count = tuned.HOLES_GUESSES[self.options.quality]
        filled, left = filled_from_patches(piece.scale.to_unit(result, 16), wide, count)
        if left.any() and not needs_prior:
            result = by_prior()
        done = wide & ~left
        result[done] = piece.scale.from_unit(filled[done])
        return result.clip(*self.options.limits)

    def _copies_patches(self, piece: Piece) -> bool:
        # A caller's prior is never replaced unasked.
        by_default = self.options.denoiser is None and piece.pixels.ndim > 2
        return self._large_holes == "patches" or (self._large_holes == "auto" and by_default)
