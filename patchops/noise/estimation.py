"""A noise model from one noisy image, read on the blocks with the least texture."""

import math
import warnings
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from patchops._runtime import threads
from patchops._runtime.checks import Array, RestorationWarning, number, one_of
from patchops.denoisers.subspace import MANY_CHANNELS
from patchops.noise.bands import band_variances
from patchops.noise.channel import WHITE_TILT, Channel
from patchops.noise.correlation import large_blocks, measure_correlation
from patchops.noise.curve import pooled
from patchops.noise.laws import best_law, fit_law
from patchops.noise.level import white_level
from patchops.noise.means import local_mean
from patchops.noise.model import KINDS, Kind, NoiseModel
from patchops.noise.samples import UNCLIPPED, Clip, observed, piled_ends, without_padding
from patchops.noise.terms import depends_on_signal, joined

_SMALLEST_SIDE = 48
# Texture alone moves this ratio a little, so channels share one level until it is passed.
_CHANNEL_RATIO = 1.15
# Three channels whose variances differ by less than this are taken for the colours of one camera.
_COLOUR_RATIO = 2.0
# A true law leaves noise of 1 after division by its deviations, and that of a texture far less.
_LEAST_LEFT = 0.8


def estimate_noise(
    image: ArrayLike,
    *,
    channel_axis: int | None = None,
    kind: Kind | None = None,
    scale: float = 1.0,
) -> NoiseModel:
    """Estimate the noise's level in each channel, law of variance, spectrum and clipping.

    Each part is kept only if the image clearly shows it. Unless `kind` is named, a signal, or an image
    under 48 pixels a side, gets white noise. Fine random texture all over can be mistaken for noise.

    Parameters
    ----------
    image : array_like
        A signal, image or volume. A volume's correlation is measured within its slices. NaN and
        masked entries are missing, and are not read.
    channel_axis : int, optional
        The axis of channels, if there is one.
    kind : {"white", "poisson", "speckle", "rician", "correlated", "curved"}, optional
        Fit this kind, whatever the image shows. The variance is constant, a line, a multiple of x²,
        that of a magnitude, any of those with a spectrum, or a parabola. Speckle and curved noise
        still get a spectrum if they show one.
    scale : float
        Multiplies the estimated standard deviation.

    Returns
    -------
    NoiseModel

    Warns
    -----
    RestorationWarning
        If the image seems to hold correlated noise that could not be told from texture, and was left.

    Examples
    --------
    >>> counts = np.random.default_rng(0).poisson(np.linspace(5, 100, 256), (256, 256))
    >>> po.estimate_noise(3 * counts).gain.round()
    array([3.])
    """
    one_of(kind, "kind", (None, *KINDS))
    pixels, scale = observed(image, channel_axis), number(scale, "scale", allow_zero=True)
    with threads.using():
        return _estimate(without_padding(pixels), kind).scaled(scale)


def _estimate(pixels: Array, kind: Kind | None) -> NoiseModel:
    count, small = pixels.shape[-1], pixels.ndim < 3 or min(pixels.shape[-3:-1]) < _SMALLEST_SIDE
    if not (pixels > np.fmin.reduce(pixels, axis=None)).any():
        return NoiseModel()
    if kind is None and small:
        return _white(pixels, UNCLIPPED)
    piles = piled_ends(pixels)
    if kind == "white" or (kind is None and count > MANY_CHANNELS and _is_steady(pixels, piles)):
        return _white(pixels, piles)

    channels = [Channel(pixels[..., c], piles) for c in range(count)]
    named = None if kind == "correlated" else kind
    laws, tilts = zip(*(channel.law(named) for channel in channels), strict=True)
    model = joined([law.model for law in laws], piles)
    if model.rician or any(channel.true_zero for channel in channels):
        model = replace(model, clip=(-math.inf, piles[1]))
    varies = model.rician or depends_on_signal(model)
    # Counts and magnitudes show their law by their floor; any other could be that of a texture.
    is_sure = kind or model.rician or any(channel.true_zero for channel in channels)

    def uncorrelated(law_fits: bool) -> NoiseModel:
        holds = law_fits and (is_sure or _leaves_its_level(pixels, model))
        return model if holds else _white(pixels, piles)

    # A camera's finest detail may be mere rounding, which is flat; so colour is always read further.
    is_flat = varies and max(tilts) < WHITE_TILT and kind != "correlated"
    if kind == "poisson" or (is_flat and (is_sure or (count != 3 and uncorrelated(True) is model))):
        return model

    blocks = large_blocks(pixels, model.clip)
    # A curved law may fall to zero at white.
    if blocks is None or not any(model.sigma(at).any() for at in (blocks.max(), blocks.mean())):
        if kind == "correlated" and blocks is None:
            raise ValueError(
                "Correlated noise is measured on whole 16x16 blocks, and the image has too few; "
                "pass a NoiseModel, or name another kind."
            )
        return uncorrelated(varies)
    first = measure_correlation(blocks, model)
    if first.is_white and kind != "correlated":
        return uncorrelated(bool(named) or (varies and first.is_floor))
    fits = [first]
    if not (named or model.rician):
        fits = [measure_correlation(blocks, each) for each in _smooth_laws(channels, model)] or fits
    best = min(fits, key=lambda fit: fit.spread * (1 + 0.03 * depends_on_signal(fit.model)))
    best = first if first.is_noise and not best.is_noise else best
    if kind == "correlated" or (best.is_noise and not best.is_white):
        # The level of Rician noise is fixed by the background's mean.
        return replace(model, spectrum=best.model.spectrum) if model.rician else best.model
    if named or model.rician:
        return model
    white = _white(pixels, piles)
    if best.may_be_noise:
        warnings.warn(
            f"The image seems to hold correlated noise of sigma {best.level:.3g}, which was left "
            "because it could not be told from texture. To remove it, name the kind: "
            'kind="correlated" in estimate_noise, sigma="correlated" in a denoiser, or '
            "--noise-kind correlated in the command.",
            RestorationWarning,
            stacklevel=3,
        )
    return white


def _white(pixels: Array, clip: Clip) -> NoiseModel:
    if pixels.shape[-1] > MANY_CHANNELS:
        variances = band_variances(pixels, clip)
    else:
        variances = np.square([white_level(plane, clip) for plane in np.moveaxis(pixels, -1, 0)])
    alike = variances.max() <= _CHANNEL_RATIO**2 * variances.min()
    return NoiseModel(offset=variances.mean() if alike else variances, clip=clip)


def _leaves_its_level(pixels: Array, model: NoiseModel) -> bool:
    """Tell whether the image, over the model's deviations, holds white noise of about 1."""
    smooth = local_mean(np.nan_to_num(pixels.astype(np.float32)), 2.0)
    deviations = np.sqrt(model.variance(smooth))
    # Near its dark point a law is least sure, and rounding hides the noise.
    broad = local_mean(smooth, 6.0)
    bright = broad >= np.quantile(broad, 0.4, axis=tuple(range(pixels.ndim - 1)))
    scaled = (pixels - smooth) / np.where(bright & (deviations > 0), deviations, np.nan)
    levels = [white_level(plane) for plane in np.moveaxis(scaled, -1, 0)[:3]]
    return max(levels) > _LEAST_LEFT


def _is_steady(pixels: Array, piles: Clip) -> bool:
    """Tell from a few of many channels whether their variance is the same at all intensities."""
    probes = np.linspace(0, pixels.shape[-1] - 1, 7).astype(int)[1:-1]
    found = [Channel(pixels[..., c], piles).law(None) for c in probes]
    return sum(law.kind != "white" and tilt < WHITE_TILT for law, tilt in found) < 3


def _smooth_laws(channels: list[Channel], model: NoiseModel) -> list[NoiseModel]:
    """Return the laws to try for correlated noise: an even one, and any that both octaves show."""
    fine, smooth = ([c.curve(model.clip, octave) for c in channels] for octave in (False, True))
    if not all(len(curve.means) for curve in fine + smooth):
        return []
    levels = np.array([fit_law(curve, "white").model.offset[0] for curve in fine])
    even = NoiseModel(offset=levels, clip=model.clip)
    if len(channels) == 3 and levels.max() < _COLOUR_RATIO * levels.min():
        model = replace(best_law(pooled(fine), False, pooled(smooth)).model, clip=model.clip)
    return [even, model] if depends_on_signal(model) else [even]
