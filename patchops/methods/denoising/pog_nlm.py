"""PoG-NLM: weighted least squares under a product-of-Gaussians prior."""

import functools
from typing import Any

from numpy.typing import ArrayLike

from patchops._frontend.denoising import Denoising, Recipe
from patchops._frontend.front_end import FrontEnd
from patchops._runtime import threads
from patchops._runtime.checks import Array, number, whole_number
from patchops.noise.level import estimate_sigma
from patchops.priors.pog import PoGPrior


def pog_nlm(
    image: ArrayLike,
    sigma: Any = None,
    *,
    patch_size: int = 5,
    h_space: float = 10.0,
    n_clusters: int | None = None,
    lam: float | None = None,
    return_prior: bool = False,
    channel_axis: int | None = None,
    data_range: float | None = None,
    workers: int | None = None,
    progress: bool = False,
) -> Any:
    """Denoise by PoG-NLM: ``argmin_z λ |z - y|² + Σ_j Σ_i γ_ij |P_j z - μ_i|²``.

    Parameters
    ----------
    image, sigma, channel_axis, data_range, workers, progress
        As for `denoise`. Signals work too.
    patch_size, h_space, n_clusters
        As for `PoGPrior`. An image above 2.5 megapixels is done in tiles of `n_clusters` each.
    lam : float, optional
        λ. The default minimises Stein's unbiased risk estimate.
    return_prior : bool
        Also return the `PoGPrior`, which holds k, λ and the search. The image is then not tiled.

    Returns
    -------
    ndarray, or (ndarray, PoGPrior)
        The image has the input's shape and units.

    Examples
    --------
    >>> noisy = 10 * np.random.default_rng(0).standard_normal((32, 32))
    >>> restored, prior = po.pog_nlm(noisy, 10, n_clusters=4, return_prior=True)
    >>> bool(restored.std() < 3), prior.n_clusters
    (True, 4)
    """
    fit = functools.partial(PoGPrior, patch_size=patch_size, h_space=h_space, n_clusters=n_clusters)
    if return_prior:
        with threads.using(workers, progress):
            level = estimate_sigma(image, channel_axis=channel_axis) if sigma is None else sigma
            prior = fit(image, level, channel_axis=channel_axis)
            return prior.estimate(lam), prior

    def run(noisy: Array, level: float) -> Array:
        return fit(noisy, level, channel_axis=-1).estimate(lam)

    halo = round(3 * number(h_space, "h_space"))
    recipe = Recipe(run, halo, whole_number(patch_size, "patch_size"), pad_depth=True)
    return FrontEnd(channel_axis, data_range, workers, progress).run(
        Denoising(recipe), image, sigma
    )
