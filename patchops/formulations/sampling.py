"""Drawing from ``exp(-f - φ)`` with nothing but the proxes of f and of φ.

The implicit midpoint rule for Langevin's diffusion (Klatzer et al., 2024) is::

    x ← 2 · prox of δ (f + φ) at (x + √δ ξ) - x,    ξ ~ N(0, I)

It keeps a Gaussian law exactly, at any δ, and forgets at once the detail whose variance is δ. So one
sweep of δ from large to small turns the mode into a sample. Each prox takes a few steps of ADMM.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from types import SimpleNamespace

import numpy as np

from patchops._runtime.checks import Array
from patchops.formulations.distributions import white_noise
from patchops.solvers import ADMM, NormalEquations, Term, squared_norm

# The values of √δ for an image of unit range. The schedule grows at either end to span the posterior.
_STEP_SIZES, _RATIO, _MOST_ADDED = (0.08, 0.032, 0.0125, 0.005), 2.5, 6
# A prox keeps the share s / (s + δ) of a kick along a line of variance s.
_TELLING_SHARE = 0.15
_MODE_STEPS, _RELAXATION = 40, 1.8


@dataclass(frozen=True)
class Sampler:
    """``data_prox(v, τ, guess)`` and ``prior_prox(v, τ)``, on flat vectors.

    `tau` is the inverse penalty at which ADMM works best, and `steps` its steps for each prox of the sum.
    The schedule reaches the posterior's typical width; with `powers` steps of the power method, its widest.
    """

    data_prox: Callable[[Array, float, Array], Array]
    prior_prox: Callable[[Array, float], Array]
    tau: float
    steps: int
    powers: int = 0

    def draws(self, start: Array, rng: np.random.Generator) -> tuple[Array, Iterator[Array]]:
        """Return the mode that lies near `start`, and endless samples less that mode."""
        mode, gradient = self._mode(start)
        return mode, self._deviations(mode, gradient, rng)

    def _deviations(
        self, mode: Array, gradient: Array, rng: np.random.Generator
    ) -> Iterator[Array]:
        def kept_share(step_size: float, powers: int = 0) -> float:
            moved = white_noise(rng, mode)
            for _ in range(1 + powers):
                kick = moved * step_size * (moved.size / (squared_norm(moved) or 1)) ** 0.5
                moved = self._prox(mode, gradient, mode + kick, step_size**2) - mode
            return float(np.vdot(kick, moved).real) / (squared_norm(kick) or 1)

        step_sizes = list(_STEP_SIZES)
        for _ in range(_MOST_ADDED):
            if kept_share(step_sizes[0], self.powers) > (0.5 if self.powers else _TELLING_SHARE):
                step_sizes.insert(0, step_sizes[0] * _RATIO)
            elif kept_share(step_sizes[-1]) < _TELLING_SHARE:
                step_sizes.append(step_sizes[-1] / _RATIO)
            else:
                break

        while True:
            x = mode  # So samples are independent, and an inexact prox cannot make them drift.
            for step_size in step_sizes:
                x = (
                    2
                    * self._prox(mode, gradient, x + step_size * white_noise(rng, x), step_size**2)
                    - x
                )
            yield x - mode

    def _mode(self, start: Array) -> tuple[Array, Array]:
        """Return a minimiser of f + φ, and the gradient of φ there."""
        gradient = np.zeros_like(start)

        def step(system: NormalEquations, x: Array) -> Array:
            x = self.data_prox(system.pull, 1 / system.rho, x)
            gradient[:] = system.rho * (x - system.pull)  # At the minimum it balances that of f.
            return x

        solver = ADMM(rho=1 / np.geomspace(1 / 4, self.tau, _MODE_STEPS), step=step)
        return _run(solver, self.prior_prox, start), gradient

    def _prox(self, mode: Array, gradient: Array, v: Array, delta: float) -> Array:
        """Return the minimiser of ``f + φ + |x - v|² / 2δ``.

        Moving the mode's gradient from φ to f starts the multiplier there, and changes no sum.
        """
        tau = min(max(self.tau, delta / 4), delta / 2)
        both = 1 / (1 / tau + 1 / delta)

        def toward(z: Array, x: Array) -> Array:
            return self.data_prox(both * (z / tau - gradient + v / delta), both, x)

        solver = ADMM(
            rho=[1 / tau] * self.steps,
            relaxation=_RELAXATION,
            step=lambda system, x: toward(system.pull, x),
        )
        return _run(solver, lambda z, t: self.prior_prox(z + t * gradient, t), toward(mode, mode))


def _run(solver: ADMM, prox: Callable[[Array, float], Array], start: Array) -> Array:
    """Run the whole schedule. The solver's step holds the data term."""
    solver = replace(solver, tol=0, track_objective=False)
    return solver.solve(None, [Term(SimpleNamespace(prox=prox))], x0=start).x
