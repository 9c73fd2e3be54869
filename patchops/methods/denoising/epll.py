"""EPLL: half-quadratic splitting with a patch prior, by default a Gaussian mixture."""

import functools
from collections.abc import Sequence
from typing import Any

from numpy.typing import ArrayLike

from patchops._frontend import tensors
from patchops._frontend.denoising import Denoising, Sigma
from patchops._frontend.front_end import FrontEnd
from patchops._runtime.checks import Array, covering_stride, number
from patchops.denoisers.base import Denoiser, DenoiserContext
from patchops.denoisers.from_prior import PriorDenoiser
from patchops.denoisers.functions import ImageDenoiserPrior
from patchops.methods import tuned
from patchops.priors.base import PatchPrior, check_is_prior
from patchops.priors.mixture import GaussianMixturePrior
from patchops.solvers import HQS, LeastSquares, Term, is_tensor

_TEXTBOOK_BETAS = (1, 4, 8, 16, 32)


def epll(
    image: ArrayLike,
    sigma: Sigma = None,
    *,
    prior: PatchPrior | None = None,
    stride: int | None = None,
    betas: Sequence[float] | None = None,
    textbook: bool = False,
    channel_axis: int | None = None,
    data_range: float | None = None,
    workers: int | None = None,
    progress: bool = False,
) -> Array:
    """Denoise by the expected patch log-likelihood of Zoran and Weiss (2011).

    From x = y, each β in turn gives ``x ← (y + β Q prox(P x; σ²/β)) / (1 + β)``: half-quadratic
    splitting on the analysis criterion, with every pixel's patches counted as one.

    Parameters
    ----------
    image : array_like
        An image or volume; a signal needs a 1-D `prior`.
    sigma : float, optional
        The noise's standard deviation in the image's units. By default it is estimated.
    prior : PatchPrior, optional
        The default is the shipped mixture. A mixture is rescaled to the image's range.
    stride : int, optional
        The step of the patch grid: 2 by default, and 1 for `textbook`.
    betas : sequence of float, optional
        The schedule, in place of the tuned one, or of (1, 4, 8, 16, 32) for `textbook`.
    textbook : bool
        Score every component and average plainly, on a fixed grid. By default the grid is jittered
        anew each round, components come from a shortlist, and averages are weighted.
    channel_axis, data_range, workers, progress
        As for `denoise`.

    Returns
    -------
    ndarray
        Of the image's shape and units.

    Examples
    --------
    >>> noisy = 10 * np.random.default_rng(0).standard_normal((32, 32))
    >>> bool(po.epll(noisy, 10, data_range=255).std() < 2)
    True
    """
    is_shipped, prior = prior is None, GaussianMixturePrior.natural() if prior is None else prior
    check_is_prior(prior)
    step = 1 if textbook else 2
    if stride is not None:
        step = covering_stride(stride, max(prior.patch_shape))
    if betas is not None:
        betas = [number(beta, "Each of betas") for beta in betas]
    strength = tuned.EPLL_STRENGTH if betas is None and not textbook else 1.0
    if betas is None:
        betas = _TEXTBOOK_BETAS if textbook else tuned.EPLL_BETAS
    patches = PriorDenoiser(prior, stride=step, taper=tuned.EPLL_TAPER, textbook=textbook)
    denoiser = _Epll(patches, betas, strength)
    front_end = FrontEnd(channel_axis, data_range, workers, progress)
    in_numpy = functools.partial(front_end.run, Denoising(denoiser))
    if not is_tensor(image):
        return in_numpy(image, sigma)
    shared: dict[str, Any] = {"channel_axis": channel_axis, "data_range": data_range}
    return tensors.denoised(in_numpy, denoiser, image, sigma, 1.0, is_shipped=is_shipped, **shared)


class _Epll(Denoiser):
    """Round t denoises patches at the variance ``strength · σ² / betas[t]``."""

    def __init__(self, patches: PriorDenoiser, betas: Sequence[float], strength: float) -> None:
        super().__init__()
        self._patches, self._betas, self._strength = patches, betas, strength
        self.shape = patches.shape
        self.halo = patches.halo and (max(patches.prior.patch_shape) - 1) * len(betas) + 1

    def denoise(self, image: Array, sigma: float, context: DenoiserContext) -> Array:
        prior = ImageDenoiserPrior(
            lambda x, s: self._patches.denoise(x, s, context), tuple(image.shape)
        )
        solver = HQS(rho=[beta / sigma**2 for beta in self._betas], track_objective=False)
        f = LeastSquares(image, weight=sigma**-2)
        return solver.solve(f, [Term(prior, weight=self._strength)]).x.reshape(image.shape)
