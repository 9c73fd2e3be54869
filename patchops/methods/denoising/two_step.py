"""NL-Bayes and BM3D: filter groups of the noisy image, then filter again with that as the pilot."""

from typing import Any

from numpy.typing import ArrayLike

from patchops._frame.denoising import Denoiser, Sigma
from patchops._runtime.checks import Array, covering_stride, whole_number
from patchops.denoisers.averaging import PatchAverage
from patchops.denoisers.grouping import Grouping
from patchops.priors.collaborative import CollaborativePrior
from patchops.priors.local_gaussian import LocalGaussianPrior


def nl_bayes(
    image: ArrayLike,
    sigma: Sigma = None,
    *,
    patch_size: int | None = None,
    search_radius: int = 18,
    stride: int = 3,
    channel_axis: int | None = None,
    data_range: float | None = None,
    workers: int | None = None,
    progress: bool = False,
) -> Array:
    """Denoise by the two steps of NL-Bayes; `LocalGaussianPrior` has their formulas.

    Parameters
    ----------
    image, sigma, channel_axis, data_range, workers, progress
        As for `denoise`. A patch spans all channels.
    patch_size : int, optional
        Pixels a side. The default follows the noise level.
    search_radius : int
        How far a match may lie from its reference.
    stride : int
        The step between references.

    Returns
    -------
    ndarray
        Of the image's shape and units.

    Examples
    --------
    >>> noisy = 10 * np.random.default_rng(0).standard_normal((32, 32))
    >>> bool(po.nl_bayes(noisy, 10).std() < 3)
    True
    """
    halo = _halo(patch_size, search_radius, stride)

    def run(noisy: Array, level: float) -> Array:
        grey = noisy.shape[-1] == 1
        side = patch_size or (5 if level < 0.08 else 6 if level < 0.18 else 7) - 2 * (not grey)
        first, second = (Grouping(side, count, search_radius, stride) for count in (90, 40))
        basic = _step(LocalGaussianPrior, first, noisy, 1.3 * level**2)
        return _step(LocalGaussianPrior, second, noisy, level**2, basic)

    return Denoiser(run, 1, halo)(image, sigma, channel_axis, data_range, workers, progress)


def bm3d(
    image: ArrayLike,
    sigma: Sigma = None,
    *,
    patch_size: int = 8,
    search_radius: int = 19,
    stride: int = 2,
    channel_axis: int | None = None,
    data_range: float | None = None,
    workers: int | None = None,
    progress: bool = False,
) -> Array:
    """Denoise by the two steps of BM3D; `CollaborativePrior` has their formulas.

    Groups have a fixed size: 16 patches for the hard threshold, and 32 for the Wiener filter.

    Parameters
    ----------
    image, sigma, channel_axis, data_range, workers, progress
        As for `denoise`. Channels are decorrelated, and share their matches.
    patch_size, search_radius, stride
        As for `nl_bayes`.

    Returns
    -------
    ndarray
        Of the image's shape and units.

    Examples
    --------
    >>> noisy = 10 * np.random.default_rng(0).standard_normal((32, 32))
    >>> bool(po.bm3d(noisy, 10).std() < 3)
    True
    """
    halo = _halo(patch_size, search_radius, stride)
    first, second = (Grouping(patch_size, count, search_radius, stride) for count in (16, 32))

    def run(noisy: Array, level: float) -> Array:
        basic = _step(CollaborativePrior, first, noisy, level**2)
        return _step(CollaborativePrior, second, noisy, 0.7 * level**2, basic)

    return Denoiser(run, 1, halo)(image, sigma, channel_axis, data_range, workers, progress)


def _step(
    Prior: Any, grouping: Grouping, noisy: Array, variance: float, pilot: Array | None = None
) -> Array:
    # Noise alone makes some distant patches look alike, so near ones are favoured.
    G = grouping.match(
        noisy if pilot is None else pilot, locality=1e-4 * variance * (pilot is None)
    )
    return PatchAverage(Prior(G, pilot=pilot), G, weighted=True, taper=0.4).prox(noisy, variance)


def _halo(patch_size: int | None, search_radius: int, stride: int) -> int:
    side = 8 if patch_size is None else whole_number(patch_size, "patch_size")
    covering_stride(stride, max(side, 3))
    return 2 * (side + whole_number(search_radius, "search_radius"))
