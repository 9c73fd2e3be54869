"""The solver behind `restore`, `deblur`, `inpaint` and `upscale`: plug-and-play ADMM.

The prior denoises at a level that falls from a share of the image's range toward the noise, so coarse
structure settles first. All of it is in unit scale, where one schedule suits every operator.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from patchops import _threads
from patchops._checks import Array, one_of
from patchops.methods.blur_step import ValidBlurStep
from patchops.methods.data_terms import (
    NOISE_KINDS,
    NoiseKind,
    ReweightedStep,
    Reweighting,
    poisson_weights,
    robust_weights,
)
from patchops.methods.frame import Scale, caller_axes
from patchops.methods.image_priors import NaturalPrior, UnitProx, users_prox
from patchops.methods.refinement import Quality
from solvers import ADMM, ConjugateGradientStep, LeastSquares, QuadraticStep, Term
from solvers.linear import Linear, squared_norm
from solvers.steps import automatic_step

# Steps in all, steps before groups join the mixture, the patch stride, and preconditioned CG steps.
_EFFORT = {"fast": (16, 16, 4, 4), "balanced": (32, 16, 4, 10), "best": (64, 20, 3, 16)}
# Noiseless data still gets this level, which keeps the x-step well conditioned.
_LEAST_NOISE = 1e-3
# The prior's first and last noise levels, and how much of the data's noise adds to the last.
_FIRST_LEVEL, _LAST_LEVEL, _NOISE_SHARE = 0.3, 0.022, 0.4
_PRIOR_WEIGHT = 0.55
# How far the prior carries a pixel's influence, for tiles.
HALO = 32
# Stars and beads lie far outside the range of their background. Data is clipped only this far out.
BRIGHTEST = 1e4


@dataclass(frozen=True)
class Options:
    """The choices that every inverse problem shares, in the caller's units."""

    prior: Any = None
    quality: Quality = "balanced"
    noise: NoiseKind = "gaussian"
    bounds: tuple[float | None, float | None] | None = None
    channel_axis: int | None = None

    def __post_init__(self) -> None:
        one_of(self.quality, "quality", _EFFORT)
        one_of(self.noise, "noise", NOISE_KINDS)
        if self.bounds is not None and (
            np.array(self.bounds).shape != (2,) or not self.limits[0] <= self.limits[1]
        ):
            raise ValueError(
                f"bounds must be (low, high), with None for no limit; not {self.bounds!r}."
            )

    @property
    def limits(self) -> tuple[float, float]:
        """The bounds, with infinities for none. Counts cannot be negative."""
        low, high = (None, None) if self.bounds is None else self.bounds
        lowest = 0.0 if self.noise == "poisson" else -math.inf
        return lowest if low is None else low, math.inf if high is None else high


@dataclass(frozen=True)
class Problem:
    """``data = A u + noise``, for the image u in unit scale.

    `sigma` is in the units of `data`, and is infinite for a missing measurement. `start` has its
    channels last, and `channel_axis` says where A expects them.
    """

    data: Array
    operator: Any
    sigma: Any
    start: Array
    scale: Scale
    channel_axis: int | None = -1


def reconstruct(problem: Problem, options: Options) -> Array:
    """Return u, shaped like the start."""
    x0 = np.ascontiguousarray(caller_axes(problem.start, problem.channel_axis))
    f, level, reweighting = _data_term(problem, options, x0)
    steps, groups_from, stride, inner_steps = _EFFORT[options.quality]
    last = math.hypot(_LAST_LEVEL, _NOISE_SHARE * min(level, 0.2))
    levels = np.geomspace(max(_FIRST_LEVEL, 1.5 * last), last, steps)

    def make_prox() -> UnitProx:
        if options.prior is None:
            return NaturalPrior(problem.start.shape, groups_from, stride)
        return users_prox(options.prior, problem.start.shape, problem.scale, options.channel_axis)

    parts = [make_prox() for _ in range(1 + np.iscomplexobj(x0))]
    low, high = ((limit - problem.scale.centre) / problem.scale.span for limit in options.limits)
    prior = _ImagePrior(parts, x0.shape, problem.channel_axis, (low, high))
    solver = ADMM(
        rho=_PRIOR_WEIGHT / levels**2,
        tol=0,
        step=_x_step(f, reweighting, inner_steps),
        track_objective=False,
        progress=_threads.shows_progress(),
    )
    x = solver.solve(f, [Term(prior, weight=_PRIOR_WEIGHT)], x0=x0).x.reshape(x0.shape)
    return (
        x[..., None] if problem.channel_axis is None else np.moveaxis(x, problem.channel_axis, -1)
    )


def _x_step(f: LeastSquares, reweighting: Reweighting | None, iterations: int) -> QuadraticStep:
    if reweighting is None and ValidBlurStep.fits(f):
        return ValidBlurStep(iterations / 16)
    most = iterations if f._linear.offers("precondition_shifted") else 30
    inner = ConjugateGradientStep(tol=1e-2, max_iter=most)
    step = functools.partial(automatic_step, otherwise=inner)
    return step if reweighting is None else ReweightedStep(step, reweighting)


def _data_term(
    problem: Problem, options: Options, x0: Array
) -> tuple[LeastSquares, float, Reweighting | None]:
    """Return the quadratic term, the noise level that it implies in the image, and any reweighting."""
    A, scale, sigma, reweighting = Linear(problem.operator), problem.scale, problem.sigma, None
    if options.noise == "poisson":
        offset = scale.centre * A.forward(np.ones(x0.size))

        def counts(predicted: Array) -> Array:
            return scale.span * predicted + offset

        known = np.broadcast_to(np.isfinite(sigma), problem.data.shape).ravel()
        seen = counts(problem.data.ravel())[known]
        if (
            seen.min() < -1e-3 * scale.span * max(offset.max() / abs(scale.centre or 1), 1)
            and not np.ravel(sigma)[np.isfinite(np.ravel(sigma))].any()
        ):
            raise ValueError(
                'noise="poisson" needs counts of zero or more; for read noise on top, pass sigma.'
            )
        mean = max(float(seen.mean()), 1e-3)
        reweighting = poisson_weights(
            counts, scale.span, np.ravel(sigma * scale.span) ** 2, 0.1 * mean
        )
        sigma = np.sqrt(sigma**2 + mean / scale.span**2)
    elif options.noise != "gaussian":
        reweighting = robust_weights(options.noise)
    gain = operator_gain(A, x0)
    least = _LEAST_NOISE if options.noise in ("gaussian", "poisson") else 30 * _LEAST_NOISE
    sigma = np.maximum(sigma, least * gain)
    level = float(np.median(sigma[np.isfinite(sigma)])) / gain
    return (
        LeastSquares(
            problem.data, problem.operator, weight=sigma**-2, real=not np.iscomplexobj(x0)
        ),
        level,
        reweighting,
    )


def operator_gain(A: Linear, like: ArrayLike) -> float:
    """Return a typical large singular value of A, by two power steps."""
    x = (
        np.random.default_rng(0)
        .standard_normal(np.size(like))
        .astype(np.result_type(like, np.float64))
    )
    for _ in range(2):
        x = A.adjoint(A.forward(x / math.sqrt(squared_norm(x))), real=not np.iscomplexobj(x))
        if not x.any():
            raise ValueError("The operator is zero, so the data says nothing about the image.")
    return squared_norm(x) ** 0.25


@dataclass(frozen=True)
class _ImagePrior:
    """The prox of a prior and the bounds, for a flat x. A complex image has a prior for each part."""

    parts: list[UnitProx]
    shape: tuple[int, ...]
    channel_axis: int | None
    limits: tuple[float, float]

    def prox(self, x: Array, tau: float) -> Array:
        if len(self.parts) == 2:
            return self._real(self.parts[0], x.real, tau) + 1j * self._real(
                self.parts[1], x.imag, tau
            )
        return self._real(self.parts[0], x, tau).clip(*self.limits)

    def _real(self, prox: UnitProx, x: Array, tau: float) -> Array:
        image = x.reshape(self.shape)
        image = (
            image[..., None]
            if self.channel_axis is None
            else np.moveaxis(image, self.channel_axis, -1)
        )
        return caller_axes(
            prox(np.ascontiguousarray(image, np.float32), tau), self.channel_axis
        ).ravel()
