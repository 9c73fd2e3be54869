"""Our default solves beside their peers: the time to come within 1e-4 of the same optimum.

Ours is timed as a whole call, to the end that its duality gap certifies. A peer gets the best of several
steps, and is stopped as soon as it is within that distance, which it could not know.
"""

import itertools
import math
import time

import numpy as np
import pylops
import pyproximal
import scipy.ndimage
import scipy.sparse.linalg
from pyproximal.optimization.primaldual import PrimalDual
from skimage.restoration import denoise_tv_chambolle

import patchops as po
from benchmarks.protocol import add_noise, race, table
from patchops.solvers import QuasiNewton

GAP, PATIENCE = 1e-4, 30


class _Finished(Exception):
    pass


def _time_to(objective, optimum, solves, patience):
    """Return the least time that any ``solve(callback)`` takes, without the callback's own."""

    def watch(x):
        nonlocal elapsed, resumed, best
        elapsed += time.perf_counter() - resumed
        if elapsed < best and objective(x) <= optimum * (1 + GAP):
            best = elapsed
        if elapsed >= min(best, patience):
            raise _Finished
        resumed = time.perf_counter()

    best = math.inf
    for solve in solves:
        elapsed, resumed = 0.0, time.perf_counter()
        try:
            solve(watch)
        except _Finished:
            continue
    return best


def tomography(x):
    A, sigma = po.ParallelBeam(x.shape, 30), 0.3
    y, G = np.random.default_rng(0).normal(A @ x, sigma), pylops.Gradient(x.shape, kind="forward")
    prior = pyproximal.L21(2, 10.0)

    def objective(v):
        return np.sum((A.matvec(v) - y.ravel()) ** 2) / (2 * sigma**2) + prior(G.matvec(v))

    def peer(ratio, scale):
        """Its two blocks are scaled to like norms, as an expert would."""
        factor = scale * math.sqrt(abs((A.H @ A).eigs(1)[0]) / 8)
        K = pylops.VStack([A, factor * G], forceflat=True)
        g = pyproximal.VStack(
            [pyproximal.L2(b=y.ravel(), sigma=sigma**-2), pyproximal.L21(2, 10 / factor)],
            nn=[y.size, 2 * x.size],
        )
        norm, free = factor * math.sqrt(8 + 8 / scale**2), pyproximal.Box()
        return lambda watch: PrimalDual(
            free,
            g,
            K,
            np.zeros(x.size),
            ratio / norm,
            1 / (ratio * norm),
            niter=10**5,
            callback=watch,
        )

    peers = [peer(*steps) for steps in itertools.product((0.03, 0.1, 0.3), (1, 0.3))]
    return po.analysis_map, (y, sigma, prior, G, A), objective, peers


def sparse_coding(x):
    """The 64 atoms of the DCT at every pixel, on the detail of an image."""
    from sporco.admm.cbpdn import ConvBPDN

    y, weight = x - scipy.ndimage.gaussian_filter(x, 4, mode="wrap"), 0.05
    P, prior = (
        po.PatchExtraction(x.shape, 8, boundary="periodic"),
        po.TransformPrior((8, 8), np.ones(64)),
    )
    atoms = prior.transform.T.reshape(8, 8, 64)

    def peer(watch):
        options = {"MaxMainIter": 10**4, "RelStopTol": 0, "FastSolve": True, "AuxVarObj": True}
        options |= {"Callback": lambda solver: watch(solver.Y), "Verbose": False}
        ConvBPDN(atoms, y, weight, ConvBPDN.Options(options)).solve()

    def objective(codes):
        patches = codes.reshape(-1, 64) @ prior.transform
        return np.sum((P.H @ patches - y) ** 2) / 2 + weight * np.abs(codes).sum()

    return po.synthesis_map, (y, 1.0, prior, P, None, weight / 64), objective, [peer]


def laplacian(x):
    y, weight = add_noise(x, 25, 0), 30.0
    prior = po.LaplacianPrior(po.SmoothingFilter(y, po.NLMKernel(h_range=0.5, h_space=3.0)))

    def objective(v):
        return np.sum((v - y.ravel()) ** 2) / 2 + weight * prior(v)

    system = scipy.sparse.linalg.LinearOperator(
        (y.size, y.size), lambda v: v + weight * prior.grad(v), dtype=float
    )
    peers = [
        lambda watch: scipy.sparse.linalg.cg(system, y.ravel(), y.ravel(), rtol=0, callback=watch)
    ]
    return po.analysis_map, (y, 1.0, prior, None, None, weight), objective, peers


def total_variation(x):
    y, G, prior = (
        add_noise(x, 25, 0),
        pylops.Gradient(x.shape, kind="forward"),
        pyproximal.L21(2, 0.1),
    )

    def objective(v):
        return np.sum((v.ravel() - y.ravel()) ** 2) / 2 + prior(G.matvec(v.ravel()))

    def peer(steps):
        return lambda watch: watch(denoise_tv_chambolle(y, 0.1, eps=0, max_num_iter=steps))

    return (
        po.analysis_map,
        (y, 1.0, prior, G),
        objective,
        [peer(round(1.5**k)) for k in range(12, 21)],
    )


PEERS = {
    "CT, total variation": (tomography, 128, "PyProximal's `PrimalDual`"),
    "convolutional sparse coding": (sparse_coding, 128, "SPORCO's `ConvBPDN`"),
    "an NLM Laplacian": (laplacian, 256, "SciPy's `cg`"),
    "total-variation denoising": (total_variation, 256, "scikit-image"),
}


def solvers(run, names=PEERS):
    def row(name):
        make, side, peer = PEERS[name]
        side = side // (2 if run.quick else 1)
        formulation, arguments, objective, peers = make(run.images("Set12")[0][:side, :side])
        result = formulation(*arguments)
        kind = {"A": po.ADMM, "P": po.ProximalMultipliers}.get(result.method[0], QuasiNewton)
        optimum = min(
            formulation(*arguments, solver=kind(gap=GAP / 5), x0=result).history.objective
        )
        ours = race({"ours": lambda: formulation(*arguments)}, run, 3)["ours"]
        theirs = _time_to(objective, optimum, peers, PATIENCE * ours)
        ratio = f"over {PATIENCE}" if theirs == math.inf else theirs / ours
        return f"{name}, {side}²", result.method, len(result.history), peer, ratio

    header = ["problem", "our default", "steps", "peer", "its time over ours"]
    table(f"To within {GAP:g} of the optimum", header, map(row, names))
