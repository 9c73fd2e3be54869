"""The front door for denoising."""

import functools

from numpy.typing import ArrayLike

from patchops._frame.denoising import Sigma
from patchops._frame.pieces import Pieces
from patchops._runtime.checks import Array
from patchops._runtime.lazy import is_lazy
from patchops.methods.denoising.refinement import Quality, quality_denoiser
from patchops.noise.estimation import estimate_noise


def denoise(
    image: ArrayLike,
    sigma: Sigma = None,
    *,
    quality: Quality = "balanced",
    slicewise: bool = False,
    channel_axis: int | None = None,
    data_range: float | None = None,
    workers: int | None = None,
    progress: bool = False,
) -> Array:
    """Remove noise from a signal, image or volume.

    Parameters
    ----------
    image : array_like
        Any real type. It is never changed, and never rescaled by its type. A Dask array gives a lazy
        Dask array, computed in overlapping tiles.
    sigma : float, array_like or NoiseModel, optional
        The standard deviation of white noise in the image's units: one number, one a channel, or a
        map. Or a model of real noise. The default is ``estimate_noise(image)``.
    quality : {"fast", "balanced", "best"}
        Trades time for quality.
    slicewise : bool
        Treat the slices along a volume's first axis as separate images, with one noise and scale.
    channel_axis : int, optional
        The axis of channels, if there is one.
    data_range : float, optional
        The span from black to white, which scales the learned prior. By default it is measured.
    workers : int, optional
        Threads; by default one a core. The result does not depend on it.
    progress : bool
        Show a progress bar when the work is long.

    Returns
    -------
    ndarray
        Of the image's shape and units, unclipped: float64 for float64 input, and else float32.

    Examples
    --------
    >>> clean = np.kron(np.eye(2), np.full((16, 16), 200))
    >>> noisy = clean + 20 * np.random.default_rng(0).standard_normal(clean.shape)
    >>> bool((po.denoise(noisy, 20) - clean).std() < 7)
    True
    """
    denoiser = quality_denoiser(quality)
    if slicewise or is_lazy(image):
        restore = functools.partial(denoise, quality=quality, progress=progress)
        pieces = Pieces(restore, estimate_noise, denoiser.halo, channel_axis, slicewise)
        return pieces(image, sigma, data_range, workers)
    noise = estimate_noise(image, channel_axis=channel_axis) if sigma is None else sigma
    return denoiser(image, noise, channel_axis, data_range, workers, progress)
