"""NL-Bayes and BM3D: filter groups of the noisy image, then filter again with that as the pilot."""

from typing import Any

from numpy.typing import ArrayLike

from patchops._frontend.denoising import Denoising, Recipe, Sigma
from patchops._frontend.front_end import FrontEnd
from patchops._runtime.checks import Array, covering_stride, whole_number
from patchops.denoisers.averaging import PatchAverage
from patchops.methods import tuned
from patchops.operators.grouping import Grouping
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

    It departs from Lebrun, Buades and Morel (2013) as follows. Groups have a fixed size, 90 and then
    40, with no threshold on distance, and the first search favours near patches. The first step runs
    at 1.3 σ². Flat areas get no special rule. Every reference on the grid is filtered, though an
    earlier group may hold it. Estimates are averaged with weights and a window. Both steps model all
    channels in one patch.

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
        basic = _step(LocalGaussianPrior, first, noisy, tuned.NL_BAYES_FIRST_STRENGTH * level**2)
        return _step(LocalGaussianPrior, second, noisy, level**2, basic)

    front_end = FrontEnd(channel_axis, data_range, workers, progress)
    return front_end.run(Denoising(Recipe(run, halo)), image, sigma)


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

    It departs from Dabov, Foi, Katkovnik and Egiazarian (2007) as follows. Groups have a fixed size,
    16 and then 32, with no threshold on distance, and the first search favours near patches and never
    prefilters. Both steps use the DCT, where the paper's first uses a wavelet. A group's mean is left
    free. The Wiener step runs at 0.7 σ². References are 2 pixels apart, not 3, and the window is
    Gaussian, not Kaiser's. No setting changes at a low SNR.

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
        return _step(
            CollaborativePrior, second, noisy, tuned.BM3D_SECOND_STRENGTH * level**2, basic
        )

    front_end = FrontEnd(channel_axis, data_range, workers, progress)
    return front_end.run(Denoising(Recipe(run, halo)), image, sigma)


def _step(
    Prior: Any, grouping: Grouping, noisy: Array, variance: float, pilot: Array | None = None
) -> Array:
    # Noise alone makes some distant patches look alike, so near ones are favoured.
    G = grouping.match(
        noisy if pilot is None else pilot,
        locality=tuned.TWO_STEP_LOCALITY * variance * (pilot is None),
    )
    return PatchAverage(Prior(G, pilot=pilot), G, weighted=True, taper=tuned.TWO_STEP_TAPER).prox(
        noisy, variance
    )


def _halo(patch_size: int | None, search_radius: int, stride: int) -> int:
    side = 8 if patch_size is None else whole_number(patch_size, "patch_size")
    covering_stride(stride, max(side, 3))
    return 2 * (side + whole_number(search_radius, "search_radius"))
