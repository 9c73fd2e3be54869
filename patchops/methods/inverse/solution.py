"""From a problem to the caller's image: solving, conserving the flux, and checking."""

import numpy as np

from patchops._runtime.checks import Array
from patchops.methods.inverse import diagnosis
from patchops.methods.inverse.options import Options
from patchops.methods.inverse.problem import Problem
from patchops.methods.inverse.reconstruction import reconstruct
from patchops.methods.inverse.smooth_problem import SmoothProblem

# A floor this many ranges below mid-grey is no level of darkness.
_FAR = 3.0


def checked_solution(
    problem: Problem | SmoothProblem, options: Options, weight: float, suspects: str
) -> Array:
    """Return the picture in the caller's units and within its limits, with channels last."""
    u = reconstruct(problem, options, weight)
    diagnosis.check_fit(problem, u, suspects, options.denoiser is not None or weight != 1)
    return callers_picture(problem, u)


def callers_picture(problem: Problem | SmoothProblem, u: Array) -> Array:
    """Return the picture of u in the caller's units and within its limits, with channels last."""
    if np.iscomplexobj(u):
        return problem.scale.from_unit(u)
    u = u.clip(*map(problem.scale.to_unit, problem.limits))
    if isinstance(problem, Problem):
        u = _with_flux_conserved(problem, u)
    return problem.scale.from_unit(u).clip(*problem.limits)[problem.picture]


def _with_flux_conserved(problem: Problem, u: Array) -> Array:
    """Scale the image about its floor so that it gives as many counts in all as were measured.

    Weights that follow the prediction favour dark measurements, and a floor adds light.
    """
    data, floor = problem.data, problem.scale.to_unit(problem.limits[0])
    if not (data.counts_everything and (floor > -_FAR).all()):
        return u
    darkness = problem.measured(np.broadcast_to(floor, u.shape))
    seen, given = (
        np.sum(data.known * (m - darkness), dtype=np.float64)
        for m in (data.values, problem.measured(u))
    )
    return floor + (u - floor) * float(np.clip(seen / given, 0.5, 2)) if given > 0 else u
