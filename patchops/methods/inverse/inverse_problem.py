"""An inverse problem in unit scale, the caller's choices for it, and its data term."""

import math
from dataclasses import dataclass
from typing import Any, get_args

import numpy as np
from numpy.typing import ArrayLike

from patchops._frame.scale import Scale
from patchops._runtime.checks import Array, one_of
from patchops.formulations.data_terms import (
    NOISE_KINDS,
    NoiseKind,
    Reweighting,
    poisson_weights,
    robust_weights,
)
from patchops.methods.denoising.refinement import Quality
from solvers import LeastSquares
from solvers.linear import Linear, squared_norm

# Noiseless data still gets this level, which keeps the x-step well conditioned.
_LEAST_NOISE = 1e-3


@dataclass(frozen=True)
class Options:
    """The choices that every inverse problem shares, in the caller's units."""

    prior: Any = None
    quality: Quality = "balanced"
    noise: NoiseKind = "gaussian"
    bounds: tuple[float | None, float | None] | None = None
    channel_axis: int | None = None

    def __post_init__(self) -> None:
        one_of(self.quality, "quality", get_args(Quality))
        one_of(self.noise, "noise", NOISE_KINDS)
        if self.bounds is not None and (
            np.array(self.bounds).shape != (2,) or not self.limits[0] <= self.limits[1]
        ):
            raise ValueError(
                f"bounds must be (low, high), with None for no limit; not {self.bounds!r}."
            )

    @property
    def for_pieces(self) -> dict[str, Any]:
        """The keyword arguments that each piece of an array shares with the whole."""
        return {name: getattr(self, name) for name in ("prior", "quality", "noise", "bounds")}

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


def quadratic_term(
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
