"""A noise model from one noisy image, read on the blocks with the least texture."""

import numpy as np
import scipy.fft
from numpy.typing import ArrayLike

from patchops._runtime import threads
from patchops._runtime.checks import Array, number, one_of
from patchops.noise.level import white_level
from patchops.noise.model import KINDS, Kind, NoiseModel
from patchops.noise.samples import observed, sample_patches
from patchops.noise.spectrum import (
    BLOCK,
    floor_spread,
    is_white,
    levelled,
    mean_power,
    plain_spectrum,
)
from patchops.noise.stabilisation import Stabiliser
from patchops.operators.channels import to_planes
from patchops.operators.intensity import intensity_bounds

_SMALLEST_SIDE = 48
# If plain blocks differ in energy by more than this, what they hold is texture and not noise.
_MOST_SPREAD = 3.0
# Texture alone moves these ratios a little, so the simpler model stands until they are passed.
_VARIANCE_RATIO, _CHANNEL_RATIO = 2.0, 1.15


def estimate_noise(
    image: ArrayLike,
    *,
    channel_axis: int | None = None,
    kind: Kind | None = None,
    scale: float = 1.0,
) -> NoiseModel:
    """Estimate the noise's level in each channel, growth with intensity, spectrum and clipping.

    Each part is kept only if the image clearly shows it. A signal, or an image under 48 pixels a
    side, gets white noise. An image that is fine random texture all over can be mistaken for noise.

    Parameters
    ----------
    image : array_like
        A signal, image or volume. A volume's correlation is measured within its slices.
    channel_axis : int, optional
        The axis of channels, if there is one.

    Returns
    -------
    NoiseModel

    Examples
    --------
    >>> counts = np.random.default_rng(0).poisson(np.linspace(5, 100, 256), (256, 256))
    >>> po.estimate_noise(3 * counts).gain.round()
    array([3.])
    """
    one_of(kind, "kind", (None, *KINDS))
    pixels, scale = observed(image, channel_axis), number(scale, "scale", allow_zero=True)
    plain = kind == "white" or np.isnan(pixels).any()
    return (_white(pixels) if plain else _estimate(pixels)).scaled(scale)


def _estimate(pixels: Array) -> NoiseModel:
    channels, (low, high) = pixels.shape[-1], intensity_bounds(pixels)
    with threads.using():
        if pixels.ndim < 3 or min(pixels.shape[-3:-1]) < _SMALLEST_SIDE or low == high:
            return _white(pixels)
        clip = _clipping(pixels)
        extent = (1,) * (pixels.ndim - 3) + (BLOCK, BLOCK, channels)
        blocks = sample_patches(pixels, extent, 8000).reshape(-1, BLOCK, BLOCK, channels)
        lines = np.array([_variance_line(blocks[..., c], clip) for c in range(channels)])
        if not lines[:, 2].all():
            return _white(pixels, clip)
        blocks = blocks[_unclipped(blocks, clip)]

        def evened(model: NoiseModel) -> tuple[NoiseModel, Array, Array]:
            stabiliser = Stabiliser(model, channels, (low + high) / 2, high - low)
            planes = to_planes(stabiliser.forward(blocks) / stabiliser.sigma)
            return model, planes, scipy.fft.dctn(planes, axes=(2, 3), norm="ortho") ** 2

        steady = evened(NoiseModel(offset=lines[:, 2], clip=clip))
        growing = evened(NoiseModel(gain=lines[:, 0], offset=lines[:, 1], clip=clip))
        if lines[:, 0].any() and _is_photon_noise(*growing):
            return growing[0]
        model, _, squares = min(steady, growing, key=lambda fit: floor_spread(fit[2]))
        plain = plain_spectrum(squares)
        spectrum = levelled(plain, squares)
        power = mean_power(spectrum)
        loudness = np.sqrt(mean_power(plain)) * model.sigma((low + high) / 2).mean() / (high - low)
        # The louder true noise is, the more it levels the blocks; loud texture stays uneven.
        most_spread = min(_MOST_SPREAD, 1.1 + 0.03 / (loudness + 1e-9))
        if is_white(spectrum) or floor_spread(squares) > most_spread:
            return _white(pixels, clip)

    gain, offset = power * model.gain, power * model.offset
    return NoiseModel(gain=gain, offset=offset, spectrum=spectrum / np.sqrt(power), clip=clip)


def _white(pixels: Array, clip: tuple[float, float] = (-np.inf, np.inf)) -> NoiseModel:
    levels = [white_level(pixels[..., c], clip) for c in range(pixels.shape[-1])]
    variances = np.square(levels)
    alike = max(levels) <= _CHANNEL_RATIO * min(levels)
    return NoiseModel(offset=variances.mean() if alike else variances, clip=clip)


def _clipping(pixels: Array) -> tuple[float, float]:
    """Return the extreme values if pixels pile up on them, and else infinities."""
    ends = []
    for value, none in (pixels.min(), -np.inf), (pixels.max(), np.inf):
        ends.append(
            float(value) if np.count_nonzero(pixels == value) > 8 + 5e-4 * pixels.size else none
        )
    return ends[0], ends[1]


def _unclipped(blocks: Array, clip: tuple[float, float]) -> Array:
    """Return which blocks clipping leaves alone; or, if those are few, which are not blank."""
    flat = blocks.reshape(len(blocks), -1)
    share = ((flat <= clip[0]) | (flat >= clip[1])).mean(1)
    alive = np.ptp(blocks, axis=(1, 2)).reshape(len(blocks), -1).all(1)
    usable = alive & (share < 0.04)
    return usable if usable.mean() > 0.15 else alive if alive.any() else ~alive


def _variance_line(blocks: Array, clip: tuple[float, float]) -> tuple[float, float, float]:
    """Fit gain and offset to the fine detail at each intensity; also return its typical variance."""
    blocks = blocks[_unclipped(blocks, clip)]
    energies, means = scipy.fft.dctn(blocks, axes=(1, 2), norm="ortho") ** 2, blocks.mean((1, 2))
    radii = np.hypot(*np.indices((BLOCK, BLOCK)))
    coarse, fine = (
        energies[:, (radii >= 2) & (radii < 10)].mean(1),
        energies[:, radii >= 10].mean(1),
    )
    if np.median(fine) <= 1e-24 * np.mean(means**2):
        return 0.0, 0.0, 0.0
    # Noise has one spectrum at every strength, so this ratio finds plain blocks, dark or bright.
    ratios = coarse / np.maximum(fine, 1e-6 * np.median(fine))
    plain = ratios <= 1.45 * np.quantile(ratios, 0.05)
    # Half of the bins hold equal counts, and half equal spans, which reach the rare bright parts.
    darkest, brightest = np.quantile(means, (0.002, 0.998))
    edges = np.union1d(np.quantile(means, np.linspace(0, 1, 7)), np.linspace(darkest, brightest, 9))
    bins = (plain & (np.searchsorted(edges, means) == index) for index in range(len(edges)))
    points = [(np.median(means[b]), np.median(fine[b]), b.sum()) for b in bins if b.sum() >= 12]
    x, variances, counts = np.reshape(points, (-1, 3)).T
    typical = float(np.median(fine[plain]))
    if len(x) < 3:
        return 0.0, typical, typical
    counts = counts.clip(max=200)  # Blocks overlap, and a line needs its ends.
    weights = np.sqrt(counts) / variances
    for _ in range(8):  # Least relative error, in the l1 sense.
        gain, middle = np.polyfit(x - x.mean(), variances, 1, w=weights)
        errors = np.abs(gain * (x - x.mean()) + middle - variances) / variances
        weights = np.sqrt(counts / errors.clip(0.03)) / variances
    ends = gain * (x[[0, -1]] - x.mean()) + middle
    steady = np.average(np.abs(np.median(variances) - variances) / variances, weights=counts)
    if (
        ends.max() < _VARIANCE_RATIO * ends.min()
        or np.average(errors, weights=counts) > 0.6 * steady
        or ends.min() <= 0 > gain
    ):
        return 0.0, typical, typical
    return gain, middle - gain * x.mean(), typical


def _is_photon_noise(model: NoiseModel, planes: Array, squares: Array) -> bool:
    """Tell whether a rising variance leaves white noise: an even floor, or at about the predicted level.

    Texture that mimics the rise leaves far less; a few photons a pixel leave somewhat less.
    """
    if model.gain.min() < 0 or not is_white(plain_spectrum(squares)):
        return False
    return floor_spread(squares) < _MOST_SPREAD or white_level(planes[0].reshape(-1, BLOCK)) > 0.6
