"""The third formulation, with the shipped denoiser as its default prior."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from patchops._runtime import threads
from patchops._runtime.checks import Shape, caller_axes, channels_last
from patchops.formulations.arguments import (
    adapted,
    image_shape,
    is_smooth,
    problem_of,
    without_mask,
)
from patchops.formulations.criterion import checked_terms, listed
from patchops.formulations.distributions import NoiseKind
from patchops.formulations.estimate import Estimate, resumed
from patchops.formulations.plan import check_solver
from patchops.formulations.problem import Problem
from patchops.formulations.scale import result_dtype
from patchops.formulations.tensors import Tensors
from patchops.formulations.weight import Weight, checked_weight, settled
from patchops.methods.inverse.building import prepared
from patchops.methods.inverse.diagnosis import check_fit
from patchops.methods.inverse.options import Options
from patchops.methods.inverse.reconstruction import callers_picture, risk_of, solved
from patchops.methods.tuned import Quality
from patchops.noise.model import Kind, NoiseModel
from patchops.solvers import (
    AnyArray,
    Linear,
    SmoothFunction,
    Term,
    cast,
    constant,
    copied,
    detached,
    is_tracked,
    plain,
)


def plug_and_play(
    y: ArrayLike | SmoothFunction,
    sigma: ArrayLike | NoiseModel | Kind | None,
    prior: Any = None,
    operator: Any = None,
    weight: Weight = 1.0,
    solver: Any = None,
    *,
    terms: Sequence[Term] = (),
    x0: ArrayLike | Estimate | None = None,
    shape: Shape | None = None,
    quality: Quality = "balanced",
    noise: NoiseKind = "gaussian",
    noise_scale: float = 1.0,
    bounds: tuple[float | None, float | None] | None = None,
    complex_image: bool = False,
    channel_axis: int | None = None,
    data_range: float | None = None,
    workers: int | None = None,
    progress: bool = False,
) -> Estimate:
    """Run a splitting solver with a denoiser D in the place of the prior's prox::

        z ← D(x + u, at the noise level √(weight / ρ))
        u ← u + x - z
        x ← argmin |A x - y|² / 2σ² + ρ/2 |x - (z - u)|²

    It minimises no criterion, so the result depends on the schedule of ρ. `restore` returns its image.

    Parameters
    ----------
    y, sigma, prior, operator, weight
        As `data` and the others are for `restore`. An operator of None is the identity.
    solver : ADMM, HQS or another solver, optional
        By default ADMM. One with no `rho` gets the schedule of `restore`, over its `max_iter` steps if it
        has that, and 0.55 times the weight. Its callback sees the caller's units.
    terms : sequence of Term
        More penalties on the image, such as a constraint. They need white noise.
    x0 : array_like or Estimate, optional
        Where to start. A solver with its own `rho` goes on from an estimate's multipliers.
    shape, quality, noise, noise_scale, bounds, complex_image
        As for `restore`.
    channel_axis, data_range, workers, progress
        As for `denoise`.

    Returns
    -------
    Estimate
        Its history has no objective, and its patches are the image.

    Examples
    --------
    >>> wiener = lambda image, sigma: image / (1 + sigma**2)  # The prox of |x|² / 2.
    >>> solver = po.ADMM(rho=1.0, tol=1e-5)
    >>> po.plug_and_play([2.0, 4.0, 8.0], 1.0, wiener, solver=solver).image.round(2)
    array([1., 2., 4.])
    """  # noqa: D400
    check_solver(solver)
    options = Options.of(prior, quality, noise, bounds, sigma, noise_scale, is_smooth(y, operator))
    options = replace(options, solver=solver, terms=listed(terms))
    start, weight = x0.image if isinstance(x0, Estimate) else x0, checked_weight(weight)
    tensors = Tensors.of(y, sigma, weight, start)
    with threads.using(workers, progress):
        problem, dtype = unit_problem(
            y,
            operator,
            plain(sigma),
            options,
            shape,
            detached(start),
            complex_image,
            channel_axis,
            data_range,
            tensors,
        )
        options = replace(options, terms=checked_terms(terms, problem))
        factor = settled(weight, lambda: risk_of(problem, options))
        goes_on = isinstance(x0, Estimate) and getattr(solver, "rho", None) is not None
        earlier = (
            _rescaled(resumed(x0, problem.start, factor), problem.scale.span) if goes_on else None
        )
        u, result = solved(problem, options, factor, earlier, _tracked_start(problem, start))
        check_fit(problem, detached(u), "the operator", prior is not None or plain(factor) != 1)
        image, data = caller_axes(callers_picture(problem, u), channel_axis), problem.likelihood
    if tensors is None:
        image = image.astype(dtype)
    elif not (problem.is_linear and data.is_quadratic) or data.is_correlated:
        why = (
            "that needs a linear operator, white Gaussian noise, and no peak far beyond data_range"
        )
        image = tensors.refusing(image, why, image)
    return Estimate._of(result, image, functools.partial(copied, image), factor)


def _tracked_start(problem: Problem, x0: Any) -> AnyArray:
    if not is_tracked(x0):
        return None
    start, change = problem.placed(problem.start), problem.image(x0 - constant(x0))
    return start + cast(change, start) / cast(problem.scale.spans, start)


def _rescaled(earlier: Any, span: float) -> Any:
    """A multiplier is a gradient, so in unit scale it is `span` times as large."""
    return replace(earlier, multipliers=[span * each for each in earlier.multipliers])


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
    tensors: Tensors | None = None,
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
        operator = Linear(operator).check_adjoint(like.ravel())
        data, operator, sigma = without_mask(
            data, operator, sigma, like.size, moves=tensors is None
        )
    problem = problem_of(
        data, operator, sigma, options.noise, like.shape, complex_image, channel_axis
    )
    real = np.float64 if isinstance(data, SmoothFunction) else result_dtype(np.ma.getdata(given))
    blind = sigma is None and options.noise != "poisson" and not smooth
    problem = prepared(
        replace(problem, tensors=tensors), options, data_range=data_range, x0=x0, blind=blind
    )
    return problem, np.result_type(real, np.complex64 if complex_image else np.float32)
