"""Inverse problems with any operator."""

from typing import Any

from numpy.typing import ArrayLike

from patchops._runtime import threads
from patchops._runtime.checks import Array, Shape, caller_axes
from patchops.formulations.data_terms import NoiseKind
from patchops.formulations.smooth_terms import is_smooth
from patchops.formulations.weight import CURVE, Weight, checked_weight, is_sought, least_risk
from patchops.methods.inverse.arguments import image_dtype, problem_of
from patchops.methods.inverse.options import Options
from patchops.methods.inverse.risk import inverse_risk
from patchops.methods.inverse.solution import checked_solution
from patchops.methods.tuned import Quality
from patchops.noise.model import NoiseModel
from solvers import SmoothFunction


def restore(
    data: ArrayLike | SmoothFunction,
    operator: Any,
    sigma: ArrayLike | NoiseModel | None,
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
        A: dense, sparse, PyLops or SciPy, with its adjoint. One that only nearly matches, as a CT
        package's does, runs with a warning. A non-linear model needs `sigma` as numbers.
    sigma : float, array_like, NoiseModel or None
        The noise's standard deviation in the data's units: one number, or one a measurement. For
        complex data, that of each of its two parts. Or a model of the noise in the data. None finds
        the level of white noise from the fit, which takes a few quick solves.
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
    noise : {"gaussian", "poisson", "l1", "huber"}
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
        problem = problem_of(
            data, operator, sigma, options, shape, x0, complex_image, channel_axis, data_range
        )
        if is_sought(factor):
            choice = least_risk(inverse_risk(problem, options))
            if factor is CURVE:
                return choice  # type: ignore[return-value]
            factor = choice.weight
        image = checked_solution(problem, options, factor, "the operator")
    return caller_axes(image, channel_axis).astype(image_dtype(data, complex_image))
