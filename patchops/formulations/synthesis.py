"""The patch-synthesis criterion of Figueiredo, *Synthesis versus analysis in patch-based image priors*."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse.linalg
from numpy.typing import ArrayLike

from patchops._runtime import memory, threads
from patchops._runtime.checks import Array, Seed, finite
from patchops.formulations.criterion import (
    Estimate,
    check_penalties,
    criterion_of,
    further_terms,
)
from patchops.formulations.distributions import NoiseKind
from patchops.formulations.plan import make_plan
from patchops.noise.model import NoiseModel
from patchops.operators.extraction import PatchExtraction
from patchops.operators.synthesis import PatchSynthesis
from patchops.priors.base import check_fit
from solvers import (
    ADMM,
    HQS,
    AcceleratedGradient,
    LeastSquares,
    NormalEquations,
    QuadraticStep,
    SmoothFunction,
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
    weight: float = 1.0,
    solver: ADMM | HQS | AcceleratedGradient | None = None,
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
    y, sigma, prior, operator, weight, solver, complex_image, workers, noise
        As for `analysis_map`.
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
    data, shape = problem.likelihood, problem.shape
    analysis = Linear(P)
    on_image = [Term(prior, P, weight=weight), *further_terms(terms)]
    check_penalties(on_image, shape)
    if isinstance(P, PatchExtraction):
        remedy = "Use a larger stride, analysis_map with solver=HQS(), or solve tile by tile."
        memory.require(_PATCH_ARRAYS * P.shape[0] * data.values.itemsize, "Synthesis", remedy)
    with threads.using(workers):
        plan = make_plan(
            problem, on_image, solver, x0, frame_synthesis=not isinstance(P, PatchExtraction)
        )
    f, terms, solver, x0 = plan.f, [*on_image[1:], *plan.terms], plan.solver, plan.x0
    if isinstance(P, PatchExtraction):
        Q, penalty = PatchSynthesis(P), Term(prior, weight=weight)
        splits = not isinstance(solver, AcceleratedGradient)
        plain = isinstance(f, LeastSquares) and operator is None and not terms
        if splits and not (plain and solver.step is None):
            step = _ImageStep(f, [Term(prior, P), *terms], Q, solver.step or automatic_step)
            solver = dataclasses.replace(solver, step=step)
    else:
        Q, penalty = (
            scipy.sparse.linalg.aslinearoperator(analysis.operator).H,
            Term(prior, weight=weight),
        )

    if x0 is None and operator is None:
        x0 = f.data
    if x0 is not None:
        least = f.data.real if isinstance(f, LeastSquares) else np.float64
        x0 = finite(x0, "x0", allow_complex=True).astype(np.result_type(x0, least)).ravel()
        x0 = analysis.forward(x0) if x0.size == Q.shape[0] else x0
    on_patches = (
        LeastSquares(f.data, _after(f.operator, Q), weight=f.weight, real=f.real)
        if isinstance(f, LeastSquares)
        else f._after(Q)
    )
    lifted = [
        Term(t.function, _after(t.operator, Q), weight=t.weight, penalty=t.penalty) for t in terms
    ]
    with threads.using(workers):
        result = plan.run(solver, on_patches, [penalty, *lifted], x0)
    image = plan.feasible(Linear(Q).forward(result.x)).reshape(shape)
    z = result.x.reshape(getattr(P, "dimsd", -1))
    return Estimate(
        image if complex_image else image.real, result.status, result.history, lambda: z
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
