"""The patch-analysis criterion."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from patchops._runtime import memory, threads
from patchops._runtime.checks import Array, finite, floating, scalar
from patchops.denoisers.averaging import PatchAverage
from patchops.formulations.criterion import (
    Criterion,
    for_data,
    problem_as_stated,
    scale_of,
    shape_of_parts,
)
from patchops.formulations.distributions import NoiseKind
from patchops.formulations.estimate import Estimate, resumed
from patchops.formulations.plan import make_plan
from patchops.formulations.weight import Weight
from patchops.noise.model import NoiseModel
from patchops.operators.extraction import PatchExtraction
from patchops.priors.base import PatchPrior
from patchops.solvers import (
    ADMM,
    HQS,
    AcceleratedGradient,
    PrimalDual,
    SmoothFunction,
    Term,
    copied,
    detached,
    is_tensor,
)


def analysis_map(
    y: ArrayLike | SmoothFunction,
    sigma: ArrayLike | NoiseModel | None,
    prior: Any,
    P: Any,
    operator: Any = None,
    weight: Weight = 1.0,
    solver: ADMM | HQS | PrimalDual | AcceleratedGradient | None = None,
    *,
    terms: Sequence[Term] = (),
    x0: ArrayLike | Estimate | None = None,
    complex_image: bool = False,
    workers: int | None = None,
    noise: NoiseKind = "gaussian",
    data_range: float | None = None,
) -> Estimate:
    """Solve ``x̂ = argmin_x |A x - y|² / 2σ² + weight · Σ_m φ(P_m x)``.

    Each pixel counts once for every patch that holds it. A weight near ``1 / P.counts.mean()`` counts it
    once in all.

    Parameters
    ----------
    y : array_like or SmoothFunction
        The data, without its NaN and masked entries. float64 is solved in double precision, and the
        rest in single. A tensor is solved on its device, with gradients. Or a smooth function of A x
        as the whole data term, with None as `sigma`.
    sigma : float, array_like or NoiseModel
        The noise's standard deviation: one number, or one for each entry of `y`. A model must be
        white and even, and may be Rician or clipped.
    prior : PatchPrior or pyproximal.ProxOperator
        φ. If `P` extracts patches, a prox that is no `PatchPrior` gets the flat stack of them all; or
        chunks of it, if its attribute ``separable`` is True.
    P : PatchExtraction, linear operator or None
        The patches. Any other operator F, such as a wavelet frame, gives the classical
        ``weight · φ(F x)``, and None gives ``weight · φ(x)``.
    operator : matrix, linear operator or ForwardModel, optional
        A, as for `restore`. The default is the identity.
    weight : float or "auto"
        The prior's weight. "auto" takes `choose_weight`'s, which costs 20 to 30 solves.
    solver : ADMM, HQS, PrimalDual or AcceleratedGradient, optional
        The default follows from what the penalties declare. Convex ones are solved to a duality gap of
        1e-4: by conjugate gradients if they are quadratic, by L-BFGS if smooth, and else by `ADMM`. Other
        smooth ones get `AcceleratedGradient`. The rest get ADMM on a rising schedule, and end `SETTLED`.
    terms : sequence of Term
        More penalties on the image, such as a prior on other patches, or a constraint.
    x0 : array_like or Estimate, optional
        The image to start from. The default is `y`, or zero under an operator; but it is a rough
        fit to `y` for the default schedule, and for a data term that is not quadratic.
    complex_image : bool
        Let x be complex. Otherwise it is real, even when A and y are not. A patch prior meets the two parts
        apart, unless it `takes_complex`.
    workers : int, optional
        Threads; by default one a core. The result does not depend on it.
    noise : {"gaussian", "poisson", "l1", "huber"} or NoiseDistribution
        The data term, in place of the square. "poisson" is ``Σ A x - (y + σ²) log(A x + σ²)`` with
        ``x ≥ 0``, for photon counts `y` and Gaussian noise `sigma` on top, or 0. With d for
        ``|A x - y| / σ``, "huber" is ``d² / 2`` up to 1.345 and then a line, and "l1" is d, rounded
        below 0.1.
    data_range : float, optional
        The image's span from black to white, to which a prior with an `intensity_range`, such as a mixture,
        is scaled. By default it is measured, but a quarter to twice the prior's own leaves that as it is.

    Returns
    -------
    Estimate

    Raises
    ------
    MemoryError
        At once, if ADMM's arrays of patches cannot fit.

    Notes
    -----
    The rising schedule follows from the data, so units do not matter. At the usual weight, the
    prox's noise level falls from the image's standard deviation to a hundredth of the noise.

    With ``P=None`` a patch prior is refused, unless the image is a stack of its patches:
    ``(m, *patch_shape)``, or ``(m, patch_size)`` if that is not square.

    Examples
    --------
    >>> prior, P = po.TransformPrior(2), po.PatchExtraction(4, 2)
    >>> po.analysis_map([0.0, 1.0, 0.0, 1.0], 1.0, prior, P).image.round(2)
    array([0.5, 0.5, 0.5, 0.5])
    """
    with threads.using(workers):
        problem = problem_as_stated(y, sigma, operator, P, prior, x0, complex_image, noise, weight)
        criterion = Criterion.of(problem, Term(prior, P), terms, solver, data_range)
        return criterion.solved(_solve, weight, x0)


def _solve(criterion: Criterion, x0: Any) -> Estimate:
    problem, penalties, solver = criterion.problem, criterion.penalties, criterion.solver
    if solver is None or isinstance(solver, ADMM | PrimalDual):
        values = sum(
            t.operator.shape[0] for t in penalties if isinstance(t.operator, PatchExtraction)
        )
        remedy = "Use a larger stride, solver=HQS(), which keeps no patches, or solve tile by tile."
        size = 3 * values * problem.likelihood.values.itemsize
        memory.require(size, "The solver's state for each patch", remedy)
    plan, weight = make_plan(problem, penalties, solver), penalties[0].weight

    def image_of(x: Array) -> Array:
        return plan.feasible(x).reshape(problem.shape)

    start = plan.start if x0 is None or not problem.is_linear else getattr(x0, "image", x0)
    start, terms = resumed(x0, problem.placed(start), weight), [*penalties, *plan.terms]
    result = plan.run(plan.f, terms, start, lambda state: replace(state, image=image_of(state.x)))
    image = image_of(result.x)
    patches = functools.partial(penalties[0]._split_variable, image.ravel())
    return Estimate._of(result, image, patches, weight)


def average_patches(
    y: ArrayLike,
    sigma: float,
    prior: PatchPrior,
    P: PatchExtraction,
    *,
    weight: float = 1.0,
    workers: int | None = None,
    data_range: float | None = None,
) -> Array:
    """Denoise each patch once and average: ``Q prox(P y; weight · σ²)``.

    This older estimate minimises no criterion on the image. It is the baseline for the two that do.

    Parameters
    ----------
    y : array_like
        The noisy image.
    sigma, prior, P, weight, workers, data_range
        As for `analysis_map`. Here a weight of 1 counts each pixel once.

    Returns
    -------
    ndarray
        Of the shape of `y`.

    Examples
    --------
    >>> po.average_patches([2.0, 4.0, 6.0], 1.0, po.GaussianPrior(2, np.eye(2)), po.PatchExtraction(3, 2))
    array([1., 2., 3.])
    """
    values = floating(finite(detached(y), "y", allow_complex=True))
    image = floating(y) if is_tensor(y) else values
    shape_of_parts(values, None, P, prior)
    variance = scalar(weight, "weight") * scalar(sigma, "sigma", allow_zero=True) ** 2
    if isinstance(prior, PatchPrior):
        prior = for_data(prior, functools.cache(lambda: scale_of(values, data_range)), False)
    with threads.using(workers):
        return PatchAverage(prior, P).prox(image, variance) if variance else copied(image)
