"""The patch-analysis criterion."""

import functools
from collections.abc import Sequence
from typing import Any

from numpy.typing import ArrayLike

from patchops._runtime import memory, threads
from patchops._runtime.checks import Array, finite, floating, number
from patchops.denoisers.averaging import PatchAverage
from patchops.formulations.criterion import (
    Estimate,
    at_weight,
    criterion_of,
    penalties_of,
    shape_of_parts,
)
from patchops.formulations.distributions import NoiseKind
from patchops.formulations.plan import make_plan, rough_image
from patchops.formulations.problem import Problem
from patchops.formulations.weight import Weight
from patchops.noise.model import NoiseModel
from patchops.operators.extraction import PatchExtraction
from patchops.priors.base import PatchPrior
from solvers import ADMM, HQS, AcceleratedGradient, SmoothFunction, Term


def analysis_map(
    y: ArrayLike | SmoothFunction,
    sigma: ArrayLike | NoiseModel | None,
    prior: Any,
    P: Any,
    operator: Any = None,
    weight: Weight = 1.0,
    solver: ADMM | HQS | AcceleratedGradient | None = None,
    *,
    terms: Sequence[Term] = (),
    x0: ArrayLike | None = None,
    complex_image: bool = False,
    workers: int | None = None,
    noise: NoiseKind = "gaussian",
) -> Estimate:
    """Solve ``x̂ = argmin_x |A x - y|² / 2σ² + weight · Σ_m φ(P_m x)``.

    The criterion is taken literally: nothing is rescaled, and each pixel counts once for every
    patch that holds it. A weight near ``1 / P.counts.mean()`` counts it once in all.

    Parameters
    ----------
    y : array_like or SmoothFunction
        The data, without its NaN and masked entries. float64 is solved in double precision, and the
        rest in single. Or a smooth function of A x as the whole data term, with None as `sigma`.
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
    solver : ADMM, HQS or AcceleratedGradient, optional
        The default is ``ADMM()`` if every penalty is convex, and else ADMM on a rising schedule,
        which ends with `Status.SETTLED`. A prior tells which it is by its attribute ``convex``; if
        that is missing or None, its prox is tried near the data.
    terms : sequence of Term
        More penalties on the image, such as a prior on other patches, or a constraint.
    x0 : array_like, optional
        The image to start from. The default is `y`, or zero under an operator; but it is a rough
        fit to `y` for the default schedule, and for a data term that is not quadratic.
    complex_image : bool
        Let x be complex. Otherwise it is real, even when A and y are not.
    workers : int, optional
        Threads; by default one a core. The result does not depend on it.
    noise : {"gaussian", "poisson", "l1", "huber"} or NoiseDistribution
        The data term, in place of the square. "poisson" is ``Σ A x - (y + σ²) log(A x + σ²)`` with
        ``x ≥ 0``, for photon counts `y` and Gaussian noise `sigma` on top, or 0. With d for
        ``|A x - y| / σ``, "huber" is ``d² / 2`` up to 1.345 and then a line, and "l1" is d, rounded
        below 0.1.

    Returns
    -------
    Estimate

    Raises
    ------
    MemoryError
        At once, if ADMM's two arrays of patches cannot fit.

    Notes
    -----
    The rising schedule follows from the data, so units do not matter. At the usual weight, the
    prox's noise level falls from the image's standard deviation to a hundredth of the noise.

    The trial of convexity takes up to 14 proxes. If ``z = prox(v, τ)`` for a convex penalty, then
    ``prox(z + 4 (v - z), 4τ) = z``; mixtures, hard thresholds and most denoisers miss that by far.
    A mildly non-convex prior can pass, and a very inexact convex one can fail.

    With ``P=None`` a patch prior is refused, unless the image is a stack of its patches:
    ``(m, *patch_shape)``, or ``(m, patch_size)`` if that is not square.

    Examples
    --------
    >>> prior, P = po.TransformPrior(2), po.PatchExtraction(4, 2)
    >>> po.analysis_map([0.0, 1.0, 0.0, 1.0], 1.0, prior, P).image.round(2)
    array([0.5, 0.5, 0.5, 0.5])
    """
    problem = criterion_of(y, sigma, operator, P, prior, x0, complex_image, noise)
    solve = functools.partial(_solved, prior, P, terms, solver, x0)
    with threads.using(workers):
        return at_weight(solve, problem, weight)


def _solved(
    prior: Any, P: Any, terms: Sequence[Term], solver: Any, x0: Any, problem: Problem, weight: float
) -> Estimate:
    data, shape = problem.likelihood, problem.shape
    penalties = penalties_of(prior, P, weight, terms, shape)
    split = problem.is_linear and not data.is_quadratic
    if solver is None and not split and _suits_gradients(penalties):
        solver = AcceleratedGradient(tol=2e-3, max_iter=1000)
        if x0 is None and problem.operator is not None:
            x0 = rough_image(problem)  # Under an operator, the start may matter.
    if solver is None or isinstance(solver, ADMM):
        values = sum(
            t.operator.shape[0] for t in penalties if isinstance(t.operator, PatchExtraction)
        )
        remedy = "Use a larger stride, solver=HQS(), which keeps no patches, or solve tile by tile."
        memory.require(2 * values * data.values.itemsize, "ADMM's state for each patch", remedy)
    plan = make_plan(problem, penalties, solver, x0)
    result = plan.run(plan.solver, plan.f, [*penalties, *plan.terms], plan.x0)
    image = plan.feasible(result.x).reshape(shape)

    def patches() -> Array:
        return penalties[0]._split_variable(image.ravel())

    return Estimate(image, result.status, result.history, patches)


def _suits_gradients(penalties: list[Term]) -> bool:
    rough = [term.operator for term in penalties if not term._is_smooth]
    asked = getattr(penalties[0].function, "summed", False)
    return asked and len(rough) <= 1 and all(operator is None for operator in rough)


def average_patches(
    y: ArrayLike,
    sigma: float,
    prior: PatchPrior,
    P: PatchExtraction,
    *,
    weight: float = 1.0,
    workers: int | None = None,
) -> Array:
    """Denoise each patch once and average: ``Q prox(P y; weight · σ²)``.

    This older estimate minimises no criterion on the image. It is the baseline for the two that do.

    Parameters
    ----------
    y : array_like
        The noisy image.
    sigma, prior, P, weight, workers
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
    image = floating(finite(y, "y", allow_complex=True))
    shape_of_parts(image, None, P, prior)
    variance = number(weight, "weight") * number(sigma, "sigma", allow_zero=True) ** 2
    with threads.using(workers):
        return PatchAverage(prior, P).prox(image, variance) if variance else image.copy()
