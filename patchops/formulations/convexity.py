"""Whether a penalty is convex: by its own word, or else by how its prox behaves."""

import copy
import functools

import numpy as np

from patchops._runtime.checks import Array
from solvers import Term
from solvers.linear import squared_norm
from solvers.terms import Block

_STRETCH = 4.0
# The miss, as a share of the stretch, that is put down to an inexact prox. Total variation by ten
# inner iterations misses by up to 0.15; mixtures, hard thresholds and denoisers by 0.6 or more.
_INEXACT = 0.3


def is_convex(term: Term, start: Array, deviation: float, levels: Array, taus: Array) -> bool:
    """Return the function's attribute `convex`; if it is missing or None, try the prox on the data.

    If ``z = prox(v, τ)`` for a convex g, then ``(v - z) / τ`` is a subgradient at z, and so
    ``prox(z + k (v - z), k τ) = z`` for every k. A prox that jumps between minima misses z for
    k > 1, as does a denoiser that is the prox of nothing. Passing is evidence, not proof.
    The data gives a `start`, with noise of `deviation`. Each of `taus` is tried with noise
    at the matching one of `levels`.
    """
    declared = getattr(term.function, "convex", None)
    if declared is not None:
        return bool(declared)
    term = copy.copy(term)
    term.function = copy.copy(term.function)  # Some operators count calls or keep a warm start.
    mean = start.mean()
    noise = np.random.default_rng(0).standard_normal(start.size, mean.real.dtype)
    # A miss far below the noise is an inner solver's tolerance, or rounding.
    rounding = 100 * float(np.finfo(mean.dtype).eps * np.abs(start).max())
    harmless = max(0.01 * deviation, rounding) ** 2
    for level, tau in zip(levels.tolist(), taus.tolist(), strict=True):
        # The data's own noise fades with the level, or the prox would have nothing to decide.
        x = mean + min(level / deviation, 1) * (start - mean) + level * noise
        miss, stretch, count = term._sweep(x, functools.partial(_stretch, tau / term.penalty))[1]
        if miss > _INEXACT**2 * stretch + harmless * count:
            return False
    return True


def _stretch(tau: float, block: Block) -> tuple[Array, Array]:
    """Return z, and the squared norms of the miss and of the stretch, with their length."""
    z = block.prox(block.values, tau)
    stretch = _STRETCH * (block.values - z)
    miss = block.prox(z + stretch, _STRETCH * tau) - z
    return z, np.array([squared_norm(miss), squared_norm(stretch), z.size])
