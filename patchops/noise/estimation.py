"""A noise model from one noisy image."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from patchops._runtime import threads
from patchops._runtime.checks import Array, number, one_of, time_first
from patchops._runtime.lazy import frames_end_to_end, is_lazy
from patchops.noise.bands import band_variances
from patchops.noise.blocks import Blocks
from patchops.noise.drawing import draw_noise
from patchops.noise.estimator import NoiseEstimator, estimate
from patchops.noise.judge import judged
from patchops.noise.level import white_level
from patchops.noise.model import KINDS, Kind, NoiseModel
from patchops.noise.samples import observed, padding_value
from patchops.noise.terms import depends_on_signal
from patchops.operators.channels import MANY_CHANNELS
from patchops.operators.membrane import filled

# Of many channels, so many tell the kind of noise; and each is then read on so many blocks.
_PROBES, _FEW_BLOCKS = 5, 150


def estimate_noise(
    image: ArrayLike,
    *,
    channel_axis: int | None = None,
    time_axis: int | None = None,
    kind: Kind | None = None,
    scale: float = 1.0,
    estimator: NoiseEstimator | None = None,
) -> NoiseModel:
    """Estimate the noise level function, the spectrum, the covariance between channels, and clipping.

    A small network, trained on simulated instruments, reads a few hundred blocks from all over the image.
    A judge keeps that reading, or takes a fainter model if the image should then lose less: a pattern
    that is read as noise would be erased. The result follows any scaling, offset, flip or permutation of
    the axes. Faint grain in a photograph counts as part of the picture, unless `kind` is named.

    Parameters
    ----------
    image : array_like
        A signal, image or volume. NaN and masked entries are missing, and are not read.
    channel_axis : int, optional
        The axis of channels, if there is one.
    time_axis : int, optional
        The axis of a series. The model is then that of one frame, and is read from many.
    kind : {"white", "poisson", "speckle", "rician", "correlated", "curved"}, optional
        Fit this kind, and no other. The variance is constant, a line, a multiple of x²,
        that of a magnitude, any of those with a spectrum, or a parabola. Speckle, Rician and curved
        noise still get a spectrum if they show one.
    scale : float
        Multiplies the estimated standard deviation.
    estimator : NoiseEstimator, optional
        In place of the shipped one.

    Returns
    -------
    NoiseModel

    Notes
    -----
    The network reads the periodograms of up to 450 blocks, of 64 samples, 16x16 pixels or 8x8x8
    voxels. Attention finds the plain ones at each of eight intensities. They give the noise level
    function, whose law and clipping a classifier chooses, and the `psd`. A second reading, on the
    noise's principal axes, gives `mixing`. With over 8 channels of even noise, each one's variance
    is what the others cannot predict.

    - Rician noise needs a true zero. It is recognised only by its dark parts, and only for one
      coil's magnitude.
    - In a signal, noise that rises with frequency is often taken for white.
    - The `psd` has the resolution of a block, so stripes and interference are removed only in part.
    - Where scattered holes leave no block whole, they are imputed first, and coloured noise is then
      read too low.
    - Over 8 channels, the reading is not judged.
    - An image with under six blocks of 4x4 pixels gets white noise.

    Examples
    --------
    >>> counts = np.random.default_rng(0).poisson(np.linspace(5, 100, 256), (256, 256))
    >>> po.estimate_noise(3 * counts).gain.round()
    array([3.])
    """
    one_of(kind, "kind", (None, *KINDS))
    if not isinstance(estimator, NoiseEstimator | None):
        raise TypeError(f"estimator must be a NoiseEstimator, not {estimator!r}; see its load.")
    if time_axis is not None:
        given: Any = image if is_lazy(image) else np.asanyarray(image)
        series, channel_axis = time_first(given, time_axis, channel_axis)
        if channel_axis is not None:
            series, channel_axis = np.moveaxis(series, channel_axis, -1), -1
        image = frames_end_to_end(series)
    pixels, scale = observed(image, channel_axis), number(scale, "scale", allow_zero=True)
    missing = np.isnan(pixels) if np.isnan(pixels.min()) else None
    if (padding := padding_value(pixels, missing)) is not None:
        pixels = np.where(pixels == padding, np.float32(np.nan), pixels)
    with threads.using():
        return noise_model(pixels, kind, estimator=estimator).scaled(scale)


def noise_model(
    pixels: Array, kind: Kind | None, blurred: bool = False, estimator: NoiseEstimator | None = None
) -> NoiseModel:
    """Return the model of an image with channels last. In a `blurred` one, even faint grain is noise."""
    estimator, count = estimator or NoiseEstimator.natural(), pixels.shape[-1]
    many = count > MANY_CHANNELS
    probes = np.linspace(0, count - 1, _PROBES + 2).astype(int)[1:-1] if many else slice(None)
    if (blocks := Blocks.of(pixels[..., probes])) is None:
        model, missing = _without_blocks(pixels, kind), np.isnan(pixels)
        if many or not missing.any():
            return model
        # Scattered holes leave no block whole. Imputed values let the network see the spectrum.
        least = np.nanmin(pixels)
        guess = filled(np.nan_to_num(pixels - least), missing) + least
        imputed = guess + draw_noise(model, guess, np.random.default_rng(0))
        if (blocks := Blocks.of(np.where(missing, imputed, pixels))) is None:
            return model
    model = estimate(estimator, blocks, kind, blurred)
    if many and (depends_on_signal(model) or model.rician or kind == "correlated"):
        if (blocks := Blocks.of(pixels, _FEW_BLOCKS)) is None:
            return _without_blocks(pixels, kind)
        model = estimate(estimator, blocks, kind, blurred, may_be_coloured=False)
    elif not many:
        model = judged(pixels, model, kind, blurred)
    else:  # Each channel is best judged by the others.
        return NoiseModel(offset=band_variances(pixels, model.clip), clip=model.clip)
    return model


def _without_blocks(pixels: Array, kind: Kind | None) -> NoiseModel:
    """Return all that a tiny, flat or riddled image can show: one variance for each channel."""
    if not (pixels > np.fmin.reduce(pixels, axis=None)).any():
        return NoiseModel()
    if kind == "correlated":
        raise ValueError(
            "Correlated noise is measured on whole blocks, and the image has too few; pass a "
            "NoiseModel, or name another kind."
        )
    planes = np.moveaxis(pixels, -1, 0)
    variances = np.square([white_level(plane) for plane in planes])
    means = np.array([np.nansum(p, dtype=float) / max(np.count_nonzero(p == p), 1) for p in planes])
    if kind == "poisson" and (means > 0).all():
        return NoiseModel(gain=variances / means)
    if kind == "speckle" and (means > 0).all():
        return NoiseModel(curvature=variances / means**2)
    return NoiseModel(offset=variances, rician=kind == "rician")
