"""The front door for denoising."""

from numpy.typing import ArrayLike

from patchops._checks import Array
from patchops.methods.refinement import Quality, quality_denoiser


def denoise(
    image: ArrayLike,
    sigma: float | None = None,
    *,
    quality: Quality = "balanced",
    channel_axis: int | None = None,
    data_range: float | None = None,
    workers: int | None = None,
    progress: bool = False,
) -> Array:
    """Remove Gaussian noise from an image or volume.

    Parameters
    ----------
    image : array_like
        Any real type. It is never changed, and never rescaled by its type.
    sigma : float, optional
        The noise's standard deviation in the image's units. By default it is estimated.
    quality : {"fast", "balanced", "best"}
        Trades time for quality.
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
    return quality_denoiser(quality)(image, sigma, channel_axis, data_range, workers, progress)
