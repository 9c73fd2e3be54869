"""Inverse problems with any operator."""

from typing import Any

from numpy.typing import ArrayLike

from patchops._runtime.checks import Array, Shape
from patchops.formulations.distributions import NoiseKind
from patchops.formulations.weight import Weight
from patchops.methods.inverse.plug_and_play import plug_and_play
from patchops.methods.tuned import Quality
from patchops.noise.model import Kind, NoiseModel
from patchops.solvers import SmoothFunction


def restore(
    data: ArrayLike | SmoothFunction,
    operator: Any,
    sigma: ArrayLike | NoiseModel | Kind | None,
    *,
    shape: Shape | None = None,
    x0: ArrayLike | None = None,
    prior: Any = None,
    weight: Weight = 1.0,
    quality: Quality = "balanced",
    noise: NoiseKind = "gaussian",
    noise_scale: float = 1.0,
    bounds: tuple[float | None, float | None] | None = None,
    complex_image: bool = False,
    channel_axis: int | None = None,
    data_range: float | None = None,
    workers: int | None = None,
    progress: bool = False,
) -> Array:
    """Recover x from ``data = A x + noise``, with no tuning: the image of `plug_and_play`.

    The start, the intensity scale and the penalty schedule follow from the operator, the data and
    sigma, so scaling all three by one factor changes nothing.

    Parameters
    ----------
    data : array_like or SmoothFunction
        The measurements, real or complex, read in C order. NaN and masked ones are left out. Or
        minus the log-likelihood, as a smooth function of A x; then `sigma` is None, and A may be.
    operator : matrix, linear operator or ForwardModel
        A: dense, sparse, PyLops or SciPy; a pair of functions ``(forward, adjoint)``; a SigPy ``Linop``;
        or a deepinv physics. An adjoint that only nearly matches, as a CT package's does, runs with a
        warning. A non-linear model needs `sigma` as numbers.
    sigma : float, array_like, NoiseModel, str or None
        The noise's standard deviation in the data's units: one number, or one a measurement. For
        complex data, that of each of its two parts. Or a model of the noise in the data. None or a kind
        estimates it as `deblur` does, if the data is a blurred, masked or decimated image. In other
        data, None finds the levels of white noise from the fit, which takes a few quick solves.
    shape : tuple of int, optional
        The image's shape, unless the operator's ``dims`` give it.
    x0 : array_like, optional
        The image to start from, in place of a smooth fit. It matters for a non-linear model.
    prior : PatchPrior, Denoiser, proximal operator or callable, optional
        In place of the default; as for `denoise`.
    weight : float or "auto"
        The prior's weight: a factor on the variance of each prox. "auto" takes `choose_weight`'s.
    quality : {"fast", "balanced", "best"}
        Trades time for quality.
    noise : {"gaussian", "poisson", "l1", "huber"} or NoiseDistribution
        The data term. For "poisson", the data is photon counts, and `sigma` is any Gaussian noise on
        top, or 0. For the robust "l1" and "huber", `sigma` is the noise apart from the outliers.
    noise_scale : float
        A factor on the level that is found.
    bounds : (float or None, float or None), optional
        The least and greatest value of x. For "poisson" and a linear A, the least is 0 by default.
    complex_image : bool
        Let x be complex; its two parts share the prior. Otherwise x is real, whatever A is.
    channel_axis, data_range, workers, progress
        As for `denoise`, about x.

    Returns
    -------
    ndarray or tensor
        x, in double precision if the data is, and else in single. A tensor gives a tensor, whose gradient
        is that of the steps taken.

    Notes
    -----
    An operator that keeps a constant and ramps, on a regular grid, makes the data itself an image.
    That then gives the noise model, the range and the start; otherwise a smooth fit gives them.
    Blur hides the contrast of thin lines, so if the result's range is over a quarter wider, the
    problem is solved again with that; `data_range` spares the repeat.

    The prior denoises at a level that falls from 20 to 55% of the range to about 3%, or more if the
    data is noisy. The qualities take 6 to 10 steps (with no groups), 16, and 40 to 48: more, and
    longer, as fewer pixels are measured. Noise that is not even and Gaussian takes 16, 32 and 64.
    If the noise is under 0.8% of the range, all but "fast" go on toward 3.5 times it: in about 4
    steps under a blur, and up to 24 in CT or MRI, while the denoiser finds little to remove.

    - Variance that grows with intensity is taken at the prediction, and the total light is kept.
    - Correlated noise enters by its covariance, but no frequency is taken to hold under half of the
      mean power.
    - Clipped values are inequalities, so a saturated spot may come back brighter than the limit.
      Rician magnitudes lose their bias.
    - Channels whose ranges differ fourfold each get a scale, unless `data_range` is stated or the
      prior is a whole-image prox.
    - Under a blur, a star or a lamp is trusted to 3% only, starts by Richardson-Lucy, and cannot
      ring below the darkest value; each in proportion to its height. Holes and enlargements start
      from its logarithm.

    Examples
    --------
    >>> A = po.Blur((32, 32), np.ones((3, 3)) / 9)
    >>> image = np.kron(np.eye(2), np.ones((16, 16)))
    >>> bool(np.abs(po.restore(A @ image, A, 0.0) - image).mean() < 0.01)
    True
    """
    if operator is None and not isinstance(data, SmoothFunction):
        raise TypeError("operator is None; to remove noise alone, use denoise.")
    return plug_and_play(
        data,
        sigma,
        prior,
        operator,
        weight,
        x0=x0,
        shape=shape,
        quality=quality,
        noise=noise,
        noise_scale=noise_scale,
        bounds=bounds,
        complex_image=complex_image,
        channel_axis=channel_axis,
        data_range=data_range,
        workers=workers,
        progress=progress,
    ).image
