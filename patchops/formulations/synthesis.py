"""The patch-synthesis criterion of Figueiredo, *Synthesis versus analysis in patch-based image priors*."""

import copy
import dataclasses
import functools
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from patchops._runtime import memory, threads
from patchops._runtime.checks import Array, RestorationWarning, Seed, finite
from patchops.formulations.criterion import Criterion, problem_as_stated, remade
from patchops.formulations.distributions import NoiseKind
from patchops.formulations.estimate import Estimate, resumed
from patchops.formulations.plan import Plan, make_plan
from patchops.formulations.problem import Problem
from patchops.formulations.weight import Weight
from patchops.noise.model import NoiseModel
from patchops.operators.extraction import PatchExtraction
from patchops.operators.patch_means import BalancedSynthesis
from patchops.operators.synthesis import PatchSynthesis
from patchops.priors.base import check_fit
from patchops.solvers import (
    ADMM,
    HQS,
    AcceleratedGradient,
    Functions,
    Iterate,
    LeastSquares,
    Linear,
    NormalEquations,
    ProximalMultipliers,
    QuadraticStep,
    SmoothFunction,
    Status,
    Term,
    automatic_step,
    detached,
    eps_of,
    on_host,
    size_of,
)

# Arrays as large as P x that either solver holds at its peak.
_PATCH_ARRAYS = 7


def synthesis_map(
    y: ArrayLike | SmoothFunction,
    sigma: ArrayLike | NoiseModel | None,
    prior: Any,
    P: Any,
    operator: Any = None,
    weight: Weight = 1.0,
    solver: ADMM | HQS | AcceleratedGradient | ProximalMultipliers | None = None,
    *,
    terms: Sequence[Term] = (),
    x0: ArrayLike | Estimate | None = None,
    complex_image: bool = False,
    workers: int | None = None,
    noise: NoiseKind = "gaussian",
    data_range: float | None = None,
) -> Estimate:
    """Solve ``ẑ = argmin_z |A Q z - y|² / 2σ² + weight · Σ_m φ(z_m)``, and return ``x̂ = Q ẑ``.

    With a prior that leaves patch means free, the overlapping means fit the noise: see
    `synthesis_denoise` for a set-up that does not.

    ADMM's dual step is ``d ← d - (z - u)``, with the prox taken at ``z - d``. The paper prints the
    opposite sign, with which the iteration diverges.

    Parameters
    ----------
    y, sigma, prior, operator, weight, complex_image, workers, noise, data_range
        As for `analysis_map`.
    solver : ADMM, HQS, AcceleratedGradient or ProximalMultipliers, optional
        The default is `ProximalMultipliers` for a convex prior, Gaussian noise, a linear A and no
        `terms`; and else as for `analysis_map`. Under that solver, means that the prior leaves free are
        solved for in an orthonormal basis, and the result's patches are in double precision.
    P : PatchExtraction, PatchSynthesis or linear operator
        The patches, from which Q follows; or Q itself. For any other operator F, such as a wavelet frame,
        the image is ``Fᴴ z``.
    terms : sequence of Term
        More penalties on the image Q z, such as a constraint.
    x0 : array_like or Estimate, optional
        Where to start: an image, which stands for ``P x0``, or the patches of an earlier result.

    Returns
    -------
    Estimate

    Warns
    -----
    RestorationWarning
        If the default solver runs out of steps.

    Raises
    ------
    MemoryError
        At once, if the patches cannot fit.

    Examples
    --------
    >>> prior, P = po.GaussianPrior(2, np.eye(2)), po.PatchExtraction(4, 2, boundary="periodic")
    >>> po.synthesis_map([3.0, 6.0, 3.0, 0.0], 1.0, prior, P).image.round(2)
    array([1., 2., 1., 0.])
    """
    if P is None:
        raise TypeError("Synthesis needs P; for a prior on the image itself, use analysis_map.")
    Q = P if isinstance(P, PatchSynthesis) else None
    P = Q._extraction if Q else P
    with threads.using(workers):
        problem = problem_as_stated(y, sigma, operator, P, prior, x0, complex_image, noise, weight)
        criterion = Criterion.of(problem, Term(prior, P), terms, solver, data_range, synthesis=True)
        result = criterion.solved(functools.partial(_solve, Q), weight, x0)
    # Unlike analysis, synthesis can be far from its optimum when the steps run out.
    if solver is None and result.status == Status.MAX_ITER:
        warnings.warn(
            f"The solve has not converged in {len(result.history)} steps. Pass a solver with a "
            "larger max_iter, or the result as x0.",
            RestorationWarning,
            stacklevel=2,
        )
    return result


def _solve(Q: Any, criterion: Criterion, earlier: Any) -> Estimate:
    problem, (first, *terms) = criterion.problem, criterion.penalties
    prior, P, on_patches = (
        first.function,
        first.operator,
        isinstance(first.operator, PatchExtraction),
    )
    if on_patches:
        remedy = "Use a larger stride, analysis_map with solver=HQS(), or solve tile by tile."
        size = _PATCH_ARRAYS * P.shape[0] * problem.likelihood.values.itemsize
        memory.require(size, "Synthesis", remedy)
    plan = make_plan(problem, criterion.penalties, criterion.solver, frame=not on_patches)
    f, terms, solver = plan.f, [*terms, *plan.terms], plan.solver
    Q = Q or (PatchSynthesis(P) if on_patches else _adjoint_of(Linear(P)))
    host = getattr(f, "_host", f)
    even = on_patches and Q._weights is None
    if even and isinstance(solver, ADMM | HQS):
        alone = isinstance(f, LeastSquares) and f.operator is None and not terms
        if not (alone and solver.step is None):
            step = _ImageStep(
                host, [Term(prior, P), *map(copy.copy, terms)], Q, solver.step or automatic_step
            )
            plan = dataclasses.replace(plan, solver=dataclasses.replace(solver, step=step))

    z0 = _first_patches(earlier, plan, problem, P)
    balanced = None
    if even and isinstance(solver, ProximalMultipliers) and _ignores_means(prior, P, problem):
        balanced = BalancedSynthesis.of(P)
        if balanced is not None and (f.operator is not None or np.ndim(host.weight)):
            balanced.balance_under(host)
        z0 = z0 if balanced is None or z0 is None else on_host(balanced.patches, z0, 1)
    B = Q if balanced is None else balanced
    if isinstance(f, LeastSquares):
        f = LeastSquares(f.data, _after(f.operator, B), weight=f.weight, real=f.real)
    else:
        f = f._after(B)

    def patches(z: Array) -> Array:
        why = "the free means of these patches are ill-determined; take the image's"
        z = z if balanced is None else on_host(balanced.patches, z, why=why)
        return z.reshape(getattr(P, "dimsd", -1))

    def image(z: Array) -> Array:
        x = plan.feasible(Linear(B).forward(z)).reshape(problem.shape)
        return x if np.iscomplexobj(problem.start) else x.real

    def shown(state: Iterate) -> Iterate:
        return dataclasses.replace(state, x=patches(state.x).ravel(), image=image(state.x))

    lifted = [remade(term, term.function, _after(term.operator, B)) for term in terms]
    z0 = resumed(earlier, z0, first.weight)
    result = plan.run(f, [remade(first, prior, None), *lifted], z0, shown)
    return Estimate._of(result, image(result.x), functools.partial(patches, result.x), first.weight)


def _first_patches(x0: Any, plan: Plan, problem: Problem, P: Any) -> Array | None:
    """Return the flat patches of a caller's image, patches or `Estimate`; or else of the plan's start."""
    if isinstance(x0, Estimate):
        x0 = x0.patches if size_of(x0.patches) == P.shape[0] else x0.image
    if x0 is None or not problem.is_linear:
        x0 = plan.f.data if plan.start is None and problem.operator is None else plan.start
    if x0 is None:
        return None
    are_patches = np.shape(x0) == getattr(P, "dimsd", None) != problem.shape
    values = finite(detached(x0), "x0", allow_complex=True)
    if problem.tensors is None:
        least = plan.f.data.real if isinstance(plan.f, LeastSquares) else np.float64
        x0 = values.astype(np.result_type(values, least))
    x0 = problem.placed(x0).ravel()
    x0 = x0 if np.iscomplexobj(problem.start) else x0.real
    return Linear(P).forward(x0) if len(x0) == P.shape[1] and not are_patches else x0


def _ignores_means(prior: Any, P: PatchExtraction, problem: Problem) -> bool:
    """Tell whether the prox commutes with a shift of each patch's level, at a small τ and a large."""
    rng, level = np.random.default_rng(0), problem.likelihood.level
    count = P.n_patches if prior.n_rows or not prior.separable else 16
    patches, shifts = (
        problem.placed((level * rng.standard_normal((count, n))).astype(problem.start.dtype))
        for n in (P.patch_size, 1)
    )
    rounding = max(1e-7, 100 * eps_of(patches)) * level
    return all(
        abs(prior.prox(patches + shifts, tau) - shifts - prior.prox(patches, tau)).max() <= rounding
        for tau in (level**2, 1e6 * level**2)
    )


def _adjoint_of(F: Linear) -> Functions:
    return Functions(
        F.adjoint,
        F.forward,
        np.broadcast_to(np.zeros((), F.operator.dtype), F.operator.shape[::-1]),
    )


def _after(outer: Any, Q: Any) -> Any:
    """Return the operator ``outer · Q``."""
    if outer is None:
        return Q
    first, second = Linear(Q), Linear(outer)
    product = Functions(
        lambda z: second.forward(first.forward(z)),
        lambda y: first.adjoint(second.adjoint(y)),
        np.broadcast_to(np.zeros((), Q.dtype), (second.operator.shape[0], Q.shape[1])),
    )
    product.dimsd = getattr(outer, "dimsd", ())
    return product


@dataclasses.dataclass(frozen=True)
class _ImageStep:
    """The z-step for any A, solved at the size of the image.

    The nearest z to v with Q z = x is ``v + P (x - Q v)``, at distance ``|P (x - Q v)|``. So x
    solves the x-step of *analysis*, with the patches v as its target.
    """

    f: LeastSquares | SmoothFunction
    terms: Sequence[Term]
    Q: PatchSynthesis
    step: QuadraticStep

    def __call__(self, system: NormalEquations, x: Array) -> Array:
        P, v = self.terms[0].operator, system.pull
        for own, lifted in zip(self.terms, system.terms, strict=True):
            own.penalty = lifted.penalty  # The solver adapts them.
        rhs = P.rmatvec(v)
        image = self.step(NormalEquations(self.f, self.terms, system.rho, rhs), self.Q.matvec(x))
        return v + P.matvec((image - rhs / P.counts.ravel()).astype(v.dtype))


def sample_synthesis(prior: Any, P: PatchExtraction, *, seed: Seed | None = None) -> Array:
    """Draw an image from a synthesis prior: ``Q z``, with each patch z_m drawn independently.

    Parameters
    ----------
    prior : PatchPrior
        One with a method ``sample(count, seed=...)``, such as a Gaussian or a mixture.
    P : PatchExtraction
        The patches' places.
    seed : int or numpy.random.Generator, optional
        Makes the draw repeatable.

    Returns
    -------
    ndarray
        Of shape ``P.dims``.

    Examples
    --------
    >>> P = po.PatchExtraction((32, 32), 8, stride=4)
    >>> po.sample_synthesis(po.GaussianMixturePrior.natural(), P, seed=0).shape
    (32, 32)
    """
    check_fit(prior, P)
    if not hasattr(prior, "sample"):
        raise TypeError(
            f"{type(prior).__name__} cannot be sampled: give it sample(count, seed=None)."
        )
    return PatchSynthesis(P) @ prior.sample(P.n_patches, seed=seed)
