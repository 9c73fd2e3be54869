"""The patch-synthesis criterion of Figueiredo, *Synthesis versus analysis in patch-based image priors*."""

import dataclasses
import functools
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse.linalg
from numpy.typing import ArrayLike

from patchops._runtime import memory, threads
from patchops._runtime.checks import Array, RestorationWarning, Seed, finite
from patchops.formulations.criterion import (
    Estimate,
    at_weight,
    criterion_of,
    penalties_of,
)
from patchops.formulations.distributions import NoiseKind
from patchops.formulations.plan import make_plan
from patchops.formulations.problem import Problem
from patchops.formulations.weight import Weight
from patchops.noise.model import NoiseModel
from patchops.operators.extraction import PatchExtraction
from patchops.operators.patch_means import BalancedSynthesis
from patchops.operators.synthesis import PatchSynthesis
from patchops.priors.base import check_fit
from solvers import (
    ADMM,
    HQS,
    AcceleratedGradient,
    LeastSquares,
    NormalEquations,
    ProximalMultipliers,
    QuadraticStep,
    SmoothFunction,
    Status,
    Term,
)
from solvers.linear import Linear
from solvers.steps import automatic_step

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
    x0: ArrayLike | None = None,
    complex_image: bool = False,
    workers: int | None = None,
    noise: NoiseKind = "gaussian",
) -> Estimate:
    """Solve ``ẑ = argmin_z |A Q z - y|² / 2σ² + weight · Σ_m φ(z_m)``, and return ``x̂ = Q ẑ``.

    The criterion is taken literally. With a prior that leaves patch means free, the overlapping
    means fit the noise: see `synthesis_denoise` for a set-up that does not.

    ADMM's dual step is ``d ← d - (z - u)``, with the prox taken at ``z - d``. The paper prints the
    opposite sign, with which the iteration diverges.

    Parameters
    ----------
    y, sigma, prior, operator, weight, complex_image, workers, noise
        As for `analysis_map`.
    solver : ADMM, HQS, AcceleratedGradient or ProximalMultipliers, optional
        The default is `ProximalMultipliers` for a convex prior, Gaussian noise, a linear A and no
        `terms`; and else as for `analysis_map`. Under that solver, means that the prior leaves free are
        solved for in an orthonormal basis, and the result's patches are in double precision.
    P : PatchExtraction or linear operator
        The patches, from which Q follows. For any other operator F, such as a wavelet frame, the
        image is ``Fᴴ z``.
    terms : sequence of Term
        More penalties on the image Q z, such as a constraint.
    x0 : array_like, optional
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
    problem = criterion_of(y, sigma, operator, P, prior, x0, complex_image, noise)
    solve = functools.partial(_solved, prior, P, terms, solver, x0)
    with threads.using(workers):
        result = at_weight(solve, problem, weight)
    # Unlike analysis, synthesis can be far from its optimum when the steps run out.
    if solver is None and getattr(result, "status", None) == Status.MAX_ITER:
        warnings.warn(
            f"The solve has not converged in {len(result.history)} steps. Pass a solver with a "
            "larger max_iter, or the result's patches as x0.",
            RestorationWarning,
            stacklevel=2,
        )
    return result


def _solved(
    prior: Any, P: Any, terms: Sequence[Term], solver: Any, x0: Any, problem: Problem, weight: float
) -> Estimate:
    first, *terms = on_image = penalties_of(prior, P, weight, terms, problem.shape)
    prior, P, on_patches = first.function, first.operator, isinstance(P, PatchExtraction)
    if on_patches:
        remedy = "Use a larger stride, analysis_map with solver=HQS(), or solve tile by tile."
        size = _PATCH_ARRAYS * P.shape[0] * problem.likelihood.values.itemsize
        memory.require(size, "Synthesis", remedy)
    plan = make_plan(problem, on_image, solver, x0, frame_synthesis=not on_patches)
    f, terms, x0 = plan.f, [*terms, *plan.terms], plan.x0
    # Without a schedule, the default has found the criterion convex.
    dual = solver is None and plan.still is None and isinstance(f, LeastSquares) and not terms
    solver = ProximalMultipliers() if dual else plan.solver
    Q = (
        PatchSynthesis(P)
        if on_patches
        else scipy.sparse.linalg.aslinearoperator(Linear(P).operator).H
    )
    if on_patches and isinstance(solver, ADMM | HQS):
        plain = isinstance(f, LeastSquares) and f.operator is None and not terms
        if not (plain and solver.step is None):
            step = _ImageStep(f, [Term(prior, P), *terms], Q, solver.step or automatic_step)
            solver = dataclasses.replace(solver, step=step)

    if x0 is None and problem.operator is None:
        x0 = f.data
    if x0 is not None:
        least = f.data.real if isinstance(f, LeastSquares) else np.float64
        are_patches = np.shape(x0) == getattr(P, "dimsd", None) != problem.shape
        x0 = finite(x0, "x0", allow_complex=True).astype(np.result_type(x0, least)).ravel()
        x0 = Linear(P).forward(x0) if x0.size == Q.shape[0] and not are_patches else x0
    balanced = None
    if on_patches and isinstance(solver, ProximalMultipliers) and _ignores_means(prior, P, problem):
        balanced = BalancedSynthesis.of(P)
        x0 = x0 if balanced is None or x0 is None else balanced.patches(x0, 1)
    B = Q if balanced is None else balanced
    if isinstance(f, LeastSquares):
        f = LeastSquares(f.data, _after(f.operator, B), weight=f.weight, real=f.real)
    else:
        f = f._after(B)
    lifted = [
        Term(t.function, _after(t.operator, B), weight=t.weight, penalty=t.penalty) for t in terms
    ]
    result = plan.run(solver, f, [Term(prior, weight=weight), *lifted], x0)
    image = plan.feasible(Linear(B).forward(result.x)).reshape(problem.shape)

    def patches() -> Array:
        z = result.x if balanced is None else balanced.patches(result.x)
        return z.reshape(getattr(P, "dimsd", -1))

    image = image if np.iscomplexobj(problem.start) else image.real
    return Estimate(image, result.status, result.history, patches)


def _ignores_means(prior: Any, P: PatchExtraction, problem: Problem) -> bool:
    """Tell whether the prox commutes with a shift of each patch's level, at a small τ and a large."""
    rng, level = np.random.default_rng(0), problem.likelihood.level
    count = P.n_patches if prior.n_rows or not prior.separable else 16
    patches, shifts = (level * rng.standard_normal((count, n)) for n in (P.patch_size, 1))
    return all(
        np.allclose(
            prior.prox(patches + shifts, tau) - shifts, prior.prox(patches, tau), 0, 1e-7 * level
        )
        for tau in (level**2, 1e6 * level**2)
    )


def _after(outer: Any, Q: Any) -> Any:
    """Return the operator ``outer · Q``."""
    if outer is None:
        return Q
    first, second = Linear(Q), Linear(outer)
    return scipy.sparse.linalg.LinearOperator(
        (second.operator.shape[0], Q.shape[1]),
        lambda z: second.forward(first.forward(z)),
        lambda y: first.adjoint(second.adjoint(y)),
        dtype=Q.dtype,
    )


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
