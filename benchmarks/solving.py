"""Our ADMM beside PyProximal's solvers, and synthesis beside analysis, on one l1-DCT problem.

The problem is well conditioned, so every solver needs few steps. PyProximal's solvers get their
best step of three. They run once on our threaded P and prox, and once on stock parts: a sparse
matrix, PyLops' DCT and PyProximal's L1.
"""

import functools
import time

import numpy as np
import pylops
import pyproximal
from pyproximal.optimization.primal import ADMML2, LinearizedADMM
from pyproximal.optimization.primaldual import PrimalDual

import patchops as po
from benchmarks.protocol import add_noise, in_new_process, table

SIGMA, STRENGTH, WEIGHT, GAP = 25 / 255, 0.6, 1 / 64, 1e-4


class _Finished(Exception):
    pass


class _Stopwatch:
    """A callback that stops a solver at the wanted gap, and does not count its own time."""

    def __init__(self, objective, optimum, patience):
        self.objective, self.optimum, self.patience = objective, optimum, patience

    def time(self, solve):
        self.elapsed, self.resumed = 0.0, time.perf_counter()
        try:
            solve(self)
        except _Finished:
            if self.gap <= GAP:
                return self.elapsed
        return np.inf

    def __call__(self, x):
        self.elapsed += time.perf_counter() - self.resumed
        self.gap = self.objective(x) / self.optimum - 1
        if self.gap <= GAP or self.elapsed > self.patience:
            raise _Finished
        self.resumed = time.perf_counter()


def ours(y, formulation=po.analysis_map, **options):
    P, prior = po.PatchExtraction(y.shape, 8), po.TransformPrior((8, 8), STRENGTH / SIGMA)
    solver = po.ADMM(track_objective=False, **options)
    return formulation(y, SIGMA, prior, P, weight=WEIGHT, solver=solver)


def _our_parts(y):
    """Return our P and prox. Scaling the objective by σ² keeps its minimiser."""
    return po.PatchExtraction(y.shape, 8), po.TransformPrior((8, 8), STRENGTH * SIGMA * WEIGHT)


def _stock_parts(y):
    """Return the same from a sparse matrix, PyLops' DCT and PyProximal's l1 norm."""
    P, prior = _our_parts(y)
    transform = pylops.signalprocessing.DCT((P.n_patches, 8, 8), axes=(1, 2), workers=-1)
    operator = transform @ pylops.MatrixMult(P.tosparse())
    operator.forceflat = True
    return operator, pyproximal.L1(np.tile(prior.weight, P.n_patches))


def contenders(y):
    """Return each solver's steps to try, and ``set_up()``, which gives ``solve(step, callback)``."""
    x0, f = y.ravel(), pyproximal.L2(b=y.ravel())

    def admm(relaxation):
        return lambda _, stop: ours(y, relaxation=relaxation, callback=lambda state: stop(state.x))

    def peer(name, parts):
        P, g = parts(y)
        return {
            "PrimalDual": lambda s, stop: PrimalDual(
                f, g, P, x0.copy(), tau=s / 64.5, mu=1 / s, niter=9999, callback=stop
            ),
            "LinearizedADMM": lambda s, stop: LinearizedADMM(
                f, g, P, x0.copy(), tau=s, mu=s / 64.5, niter=9999, callback=stop
            ),
            "ADMML2": lambda s, stop: ADMML2(
                g,
                pylops.Identity(y.size),
                x0,
                P,
                x0.copy(),
                tau=s,
                niter=9999,
                callback=stop,
                iter_lim=3,
            ),
        }[name]

    found = {f"`ADMM(relaxation={a})`": ([None], functools.partial(admm, a)) for a in (1, 1.7)}
    for label, parts in ("our P and prox", _our_parts), ("stock parts", _stock_parts):
        for name in "PrimalDual", "LinearizedADMM", "ADMML2":
            found[f"`{name}`, {label}"] = [16.0, 8.0, 32.0], functools.partial(peer, name, parts)
    return found


def take_three_steps(name, side):
    steps, set_up = contenders(add_noise(np.zeros((side, side)), 25, 0))[name]
    gaps = iter([2.0, 2.0, 1.0])
    _Stopwatch(lambda x: next(gaps), 1.0, np.inf).time(functools.partial(set_up(), steps[0]))


def solvers(run):
    side = 64 if run.quick else 256
    y = add_noise(run.images("Set12")[0][:side, :side], 25, 0)
    P, prior = _our_parts(y)

    def objective(x):
        return np.sum((x.ravel() - y.ravel()) ** 2) / 2 + prior(P @ x.ravel())

    optimum = objective(ours(y, tol=1e-6, relaxation=1.7, max_iter=400).image)
    ready = {name: (steps, set_up()) for name, (steps, set_up) in contenders(y).items()}
    times = dict.fromkeys(ready, np.inf)
    for _ in range(3):
        for name, (steps, solve) in ready.items():
            for step in list(steps):
                watch = _Stopwatch(objective, optimum, patience=min(times[name], 60))
                if (took := watch.time(functools.partial(solve, step))) < times[name]:
                    times[name], ready[name] = took, ([step], solve)

    def rows():
        for name, t in times.items():
            code = f"from benchmarks.solving import *; take_three_steps({name!r}, {side})"
            memory = "" if run.quick else round(in_new_process(code)[2])
            yield name, t, t / times["`ADMM(relaxation=1)`"], memory

    header = ["solver", "seconds", "ratio to the first", "peak MB"]
    table(f"Time to a relative gap of {GAP:g}, {side}²; the best of three runs", header, rows())

    def iteration(formulation):
        return float(np.median(np.diff(ours(y, formulation, max_iter=20, tol=0).history.seconds)))

    pairs = [(iteration(po.analysis_map), iteration(po.synthesis_map)) for _ in range(3)]
    analysis, synthesis = np.median(pairs, axis=0)
    table(
        "One ADMM iteration",
        ["analysis, ms", "synthesis, ms", "ratio"],
        [[1e3 * analysis, 1e3 * synthesis, synthesis / analysis]],
    )
