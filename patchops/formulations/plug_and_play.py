"""Plug-and-play: a denoiser in the place of the prior's prox, and the schedule that drives it."""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from patchops._runtime import threads
from patchops._runtime.checks import Array, Seed
from patchops.denoisers.base import Denoiser, DenoiserContext, run
from patchops.formulations.plan import with_view
from patchops.formulations.problem import Problem
from patchops.formulations.x_steps import x_step
from patchops.solvers import (
    ADMM,
    HQS,
    AnyArray,
    Iterate,
    Linear,
    Result,
    Status,
    Term,
    cast,
    is_complex,
    is_tensor,
    norm,
    placed,
    prox_of,
)

# Past its planned steps, a level falls by the first factor a step while the denoiser removes less than the
# share _SPARSE of it, and else by the second.
_SLOWLY, _QUICKLY, _SPARSE = 0.92, 0.6, 0.55


@dataclass
class Schedule:
    """The `levels` of noise at which the prior denoises, with ``ρ = strength / level²``.

    They go on falling as far as `least`. A `patient` schedule falls slowly while the prior explains the
    iterate well.
    """

    levels: list[Any]
    least: Any
    strength: float
    relaxation: float
    effort: int
    denoisers: list[Denoiser] = field(repr=False)
    patient: bool

    def __call__(self, index: int) -> float:
        """Return ρ."""
        return self.strength / self.levels[min(index, len(self.levels) - 1)] ** 2

    def has_ended(self, steps: int, removed: float) -> bool:
        """Tell whether that was the last step, in which the denoiser `removed` this much; or add one."""
        last = self.levels[-1]
        if steps == len(self.levels) and _SLOWLY * last > self.least:
            pace = _SLOWLY if self.patient and removed < _SPARSE * last else _QUICKLY
            self.levels.append(max(pace * last, self.least))
        return steps == len(self.levels)


def solve_plug_and_play(
    problem: Problem,
    schedule: Schedule,
    weight: float,
    solver: Any = None,
    terms: Sequence[Term] = (),
    multipliers: Result | None = None,
    start: AnyArray = None,
) -> Result:
    """Solve in unit scale, from `start` or the problem's.

    A caller's `solver` and `terms` are in their units. The schedule fills in what that solver leaves open.
    """
    span, last = float(problem.scale.span), itertools.repeat(schedule.denoisers[-1])
    prox = DenoisingProx(problem, itertools.chain(schedule.denoisers, last))
    solver = solver or ADMM(progress=threads.shows_progress())
    solver = with_view(solver, lambda state: _in_callers_units(problem, state))
    watch, ended, splits = solver.callback, list[bool](), isinstance(solver, ADMM | HQS)

    def follow(state: Iterate) -> bool:
        ended[:] = [schedule.has_ended(state.iteration, prox.removed)]
        return bool(watch and watch(state)) or ended[0]

    if not splits and not problem.likelihood.is_quadratic and problem.is_linear:
        raise ValueError(f"{type(solver).__name__} needs white Gaussian noise; use ADMM or HQS.")
    if splits:
        solver = replace(solver, step=solver.step or x_step(problem, schedule.effort, bool(terms)))
    if splits and solver.rho is None:
        solver = replace(solver, rho=schedule, callback=follow, tol=solver.tol or 0)
        if isinstance(solver, ADMM):
            solver = replace(solver, relaxation=solver.relaxation or schedule.relaxation)
        weight = weight * schedule.strength
    elif splits:
        rho = solver.rho
        solver = replace(solver, rho=_scaled(rho, span**2))
    x0: Any = problem.operand(problem.placed(problem.start) if start is None else start)
    x0 = x0 if multipliers is None else replace(multipliers, x=x0)
    terms = [Term(prox, weight=weight), *(_in_unit_scale(problem, term) for term in terms)]
    result = replace(solver, track_objective=False).solve(
        problem.lifted(problem.data_term()), terms, x0=x0
    )
    result.history.rho[:] = [rho / span**2 for rho in result.history.rho]
    return replace(result, status=Status.SCHEDULE_ENDED) if any(ended) else result


def _scaled(rho: Any, factor: float) -> Any:
    if callable(rho):
        return lambda k: factor * rho(k)
    return [factor * each for each in rho] if isinstance(rho, Sequence) else factor * rho


def _in_callers_units(problem: Problem, state: Iterate) -> Iterate:
    image = problem.operand(problem.scale.from_unit(problem.image(state.x)))
    return replace(state, x=image, image=image.reshape(problem.shape))


def _in_unit_scale(problem: Problem, term: Term) -> Term:
    offset = Linear(term.operator).forward(
        problem.placed(np.full(problem.start.size, problem.scale.centre))
    )
    function = _Rescaled(term.function, offset, problem.scale.span)
    return Term(function, term.operator, weight=term.weight, penalty=term.penalty)


@dataclass(frozen=True)
class _Rescaled:
    """``g(offset + scale · z)``."""

    function: Any
    offset: Array
    scale: float

    def prox(self, z: Array, tau: float) -> Array:
        found = prox_of(self.function, self.offset + self.scale * z, self.scale**2 * tau)
        return (placed(found, z).ravel() - self.offset) / self.scale


class DenoisingProx:
    """At each call the next denoiser, and then the bounds, on a problem's operand.

    The two parts of a complex image are denoised apart. `removed` is the size of the last change.
    """

    def __init__(self, problem: Problem, denoisers: Iterable[Denoiser], seed: Seed = 0) -> None:
        self._problem, self._denoisers, self.removed = problem, iter(denoisers), math.inf
        self._context = DenoiserContext(
            rng=np.random.default_rng(seed),
            units=(problem.scale.centre, problem.scale.span),
            channel_axis=problem.channel_axis,
        )

    def prox(self, x: Array, tau: float) -> Array:
        """Denoise an iterate."""
        problem, denoiser, parts = self._problem, next(self._denoisers), []
        for part in (x.real, x.imag) if is_complex(x) else (x,):
            image = problem.image(part)
            image = image if is_tensor(x) else np.ascontiguousarray(image, np.float32)
            denoised = run(denoiser, image, tau**0.5, self._context)
            parts.append(
                problem.operand(denoised.clip(*(cast(limit, image) for limit in problem.bounds)))
            )
        result = parts[0] + 1j * parts[1] if len(parts) > 1 else parts[0]
        self.removed = norm(x - result) / math.sqrt(len(x) * len(parts))
        return result
