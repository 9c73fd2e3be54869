"""The plug-and-play formulation: ADMM, with a denoiser in the place of the prior's prox."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from patchops._runtime import threads
from patchops._runtime.checks import Array, Seed
from patchops.denoisers.base import Denoiser, DenoiserContext, run
from patchops.formulations.problem import Problem
from patchops.formulations.x_steps import x_step
from solvers import ADMM, Term


def plug_and_play(
    problem: Problem,
    denoisers: Sequence[Denoiser],
    sigmas: Array,
    rho: Array,
    effort: int,
    relaxation: float,
) -> Array:
    """Return u after one step for each denoiser, at its noise level and its penalty parameter."""
    solver = ADMM(
        rho=rho,
        tol=0,
        relaxation=relaxation,
        step=x_step(problem, effort),
        track_objective=False,
        progress=threads.shows_progress(),
    )
    prior = Term(DenoisingProx(problem, denoisers, sigmas))
    x0 = problem.operand(problem.start)
    return problem.image(solver.solve(problem.data_term(), [prior], x0=x0).x)


class DenoisingProx:
    """At each call the next denoiser, and then the bounds, on a problem's operand.

    A schedule of `sigmas` takes the place of τ. The two parts of a complex image are denoised apart.
    """

    def __init__(
        self,
        problem: Problem,
        denoisers: Iterable[Denoiser],
        sigmas: Iterable[float] = (),
        seed: Seed = 0,
    ) -> None:
        self._problem, self._denoisers, self._sigmas = problem, iter(denoisers), iter(sigmas)
        self._context = DenoiserContext(
            rng=np.random.default_rng(seed),
            units=(problem.scale.centre, problem.scale.span),
            channel_axis=problem.channel_axis,
        )

    def prox(self, x: Array, tau: float) -> Array:
        """Denoise an iterate."""
        problem, denoiser, parts = self._problem, next(self._denoisers), []
        sigma = float(next(self._sigmas, math.sqrt(tau)))
        for part in (x.real, x.imag) if np.iscomplexobj(x) else (x,):
            image = np.ascontiguousarray(problem.image(part), np.float32)
            denoised = run(denoiser, image, sigma, self._context)
            parts.append(problem.operand(denoised.clip(*problem.bounds)))
        return parts[0] + 1j * parts[1] if len(parts) > 1 else parts[0]
