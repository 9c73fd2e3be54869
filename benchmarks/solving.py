"""Our ADMM beside PyProximal's solvers, and synthesis beside analysis, on one l1-DCT problem."""

import time

import numpy as np
import pylops
import pyproximal
from pyproximal.optimization.primal import ADMML2, LinearizedADMM
from pyproximal.optimization.primaldual import PrimalDual

import patchops as po
from benchmarks.protocol import add_noise, table

SIGMA, WEIGHT, GAP = 25 / 255, 1 / 64, 1e-4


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


def solvers(run):
    side = 96 if run.quick else 256
    y = add_noise(run.images("Set12")[0][:side, :side], 25, 0)
    P, prior = po.PatchExtraction(y.shape, 8), po.TransformPrior((8, 8), 0.6 / SIGMA)

    def objective(x):
        return np.sum((x - y.ravel()) ** 2) / (2 * SIGMA**2) + WEIGHT * prior(P @ x)

    def ours(formulation=po.analysis_map, **options):
        return formulation(
            y, SIGMA, prior, P, weight=WEIGHT, solver=po.ADMM(track_objective=False, **options)
        )

    optimum = objective(ours(tol=1e-6, relaxation=1.7, max_iter=400).image.ravel())
    watch = _Stopwatch(objective, optimum, patience=60)
    times = {
        "patchops ADMM, defaults": watch.time(
            lambda stop: ours(callback=lambda state: stop(state.x))
        )
    }
    times["patchops ADMM, relaxation=1.7"] = watch.time(
        lambda stop: ours(relaxation=1.7, callback=lambda state: stop(state.x))
    )

    # The peers get our fast P and prox, and their best step of several. Scaling by σ² keeps the minimiser.
    x0, f = y.ravel(), pyproximal.L2(b=y.ravel())
    g = po.TransformPrior((8, 8), 0.6 * SIGMA * WEIGHT)
    peers = {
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
        "LinearizedADMM": lambda s, stop: LinearizedADMM(
            f, g, P, x0.copy(), tau=s, mu=s / 64.5, niter=9999, callback=stop
        ),
        "PrimalDual": lambda s, stop: PrimalDual(
            f, g, P, x0.copy(), tau=s / 64.5, mu=1 / s, niter=9999, callback=stop
        ),
    }
    for name, solve in peers.items():
        watch.patience = 30 * times["patchops ADMM, defaults"]
        for step in (16.0, 8.0, 32.0):
            took = watch.time(lambda stop, solve=solve, step=step: solve(step, stop))
            times[name] = min(times.get(name, np.inf), took)
            watch.patience = min(watch.patience, took)
    rows = ([name, t, t / times["patchops ADMM, defaults"]] for name, t in times.items())
    table(
        f"Time to a relative gap of {GAP:g}, {side}²", ["solver", "seconds", "ratio to ours"], rows
    )

    def iteration(formulation):
        return float(np.median(np.diff(ours(formulation, max_iter=20, tol=0).history.seconds)))

    analysis, synthesis = iteration(po.analysis_map), iteration(po.synthesis_map)
    table(
        "One ADMM iteration",
        ["analysis, ms", "synthesis, ms", "ratio"],
        [[1e3 * analysis, 1e3 * synthesis, synthesis / analysis]],
    )
