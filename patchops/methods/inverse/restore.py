"""Inverse problems with any operator."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from patchops._runtime import threads
from patchops._runtime.checks import Array, Shape, caller_axes, channels_last
from patchops.formulations.arguments import (
    adapted,
    image_shape,
    is_smooth,
    problem_of,
    without_mask,
)
from patchops.formulations.distributions import NoiseKind
from patchops.formulations.problem import Problem
from patchops.formulations.scale import result_dtype
from patchops.formulations.weight import CURVE, Weight, checked_weight, is_sought, least_risk
from patchops.methods.inverse.building import prepared
from patchops.methods.inverse.diagnosis import check_fit
from patchops.methods.inverse.options import Options
from patchops.methods.inverse.reconstruction import callers_picture, reconstruct, risk_of
from patchops.methods.tuned import Quality
from patchops.noise.model import Kind, NoiseModel
from solvers import SmoothFunction
from solvers.linear import Linear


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
    """Recover x from ``data = A x + noise``, with no tuning.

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
    ndarray
        x, in double precision if the data is, and else in single.

    Notes
    -----
    An operator that keeps a constant and ramps, on a regular grid, makes the data itself an image.
    That then gives the noise model, the range and the start; otherwise a smooth fit gives them.
    Blur hides the contrast of thin lines, so if the result's range is over a quarter wider, the
    problem is solved again with that; `data_range` spares the repeat.

    The prior denoises at a level that falls from 20 to 55% of the range to about 3%, or more if the
    data is noisy. The qualities take 6 to 10 steps (with no groups), 16, and 40 to 48: more, and
    longer, as fewer pixels are measured. Noise that is not even and Gaussian takes 16, 32 and 64.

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
    options = Options.of(
        prior, quality, noise, bounds, sigma, noise_scale, is_smooth(data, operator)
    )
    factor = checked_weight(weight)
    with threads.using(workers, progress):
        problem, dtype = unit_problem(
            data, operator, sigma, options, shape, x0, complex_image, channel_axis, data_range
        )
        if is_sought(factor):
            choice = least_risk(risk_of(problem, options))
            if factor is CURVE:
                return choice  # type: ignore[return-value]
            factor = choice.weight
        u = reconstruct(problem, options, factor)
        check_fit(problem, u, "the operator", prior is not None or factor != 1)
        return caller_axes(callers_picture(problem, u), channel_axis).astype(dtype)


def unit_problem(
    data: Any,
    operator: Any,
    sigma: Any,
    options: Options,
    shape: Shape | None,
    x0: Any,
    complex_image: bool,
    channel_axis: int | None,
    data_range: float | None,
) -> tuple[Problem, Any]:
    """Check the arguments of these names. Return the problem in unit scale, and the result's type."""
    data, operator = adapted(
        data, operator, np.shape(x0) if shape is None and np.ndim(x0) > 1 else shape
    )
    smooth, sigma = is_smooth(data, operator), options.stated(sigma)
    if complex_image and np.isfinite(options.limits).any():
        raise ValueError('A complex image can have neither bounds nor noise="poisson".')
    if smooth and (options.noise_scale != 1 or options.kind):
        raise ValueError(
            "This data term takes no noise_scale and no named sigma; give it a number."
        )
    like = np.zeros(image_shape(data, operator, shape, x0), complex if complex_image else float)
    channels_last(like.real, channel_axis, "The image")
    given = data
    if not smooth:
        Linear(operator).check_adjoint(like.ravel())
        data, operator, sigma = without_mask(data, operator, sigma, like.size)
    problem = problem_of(
        data, operator, sigma, options.noise, like.shape, complex_image, channel_axis
    )
    real = np.float64 if isinstance(data, SmoothFunction) else result_dtype(np.ma.getdata(given))
    blind = sigma is None and options.noise != "poisson" and not smooth
    problem = prepared(problem, options, data_range=data_range, x0=x0, blind=blind)
    return problem, np.result_type(real, np.complex64 if complex_image else np.float32)
