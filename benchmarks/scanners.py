"""Simulated CT and MRI, and a total-variation baseline from PyProximal."""

import numpy as np
import pylops
import pyproximal
import scipy.sparse
import scipy.sparse.linalg
from pyproximal.optimization.primaldual import PrimalDual

import patchops as po


def projection_matrix(side, n_views):
    """Return parallel-beam projection as a sparse matrix, so that its adjoint is exact.

    Each pixel is shared between the two detector bins nearest to its shadow.
    """
    n_bins = int(side * 2**0.5) + 3
    down, right = np.indices((side, side)).reshape(2, -1) - (side - 1) / 2
    angles = np.linspace(0, np.pi, n_views, endpoint=False)[:, None]
    shadow = right * np.cos(angles) + down * np.sin(angles) + (n_bins - 1) / 2
    rows = (shadow.astype(int) + n_bins * np.arange(n_views)[:, None]).ravel()
    columns, share = np.tile(np.arange(side**2), 2 * n_views), shadow.ravel() % 1
    entries = np.concatenate([1 - share, share]), (np.concatenate([rows, rows + 1]), columns)
    return scipy.sparse.csr_array(entries, (n_views * n_bins, side**2), np.float32)


def projector(side, n_views):
    """Return `ParallelBeam`; or the matrix, in a release that has none."""
    if hasattr(po, "ParallelBeam"):
        return po.ParallelBeam((side, side), n_views)
    return projection_matrix(side, n_views)


def undersampled_fourier(side, acceleration):
    """Return Cartesian MRI that keeps the central rows of k-space, and others at random."""
    frequency = np.abs(np.fft.fftfreq(side))
    order = np.argsort(
        np.where(frequency <= 0.04, 0, frequency * np.random.default_rng(0).exponential(size=side))
    )
    sampled = np.zeros((side, side), bool)
    sampled[order[: side // acceleration]] = True
    return po.FourierSampling(sampled)


def measure(A, image, sigma, seed=0):
    exact, rng = A @ image.ravel(), np.random.default_rng(seed)
    noise = rng.standard_normal((2, exact.size))
    return exact + sigma * (noise[0] + 1j * noise[1] if np.iscomplexobj(exact) else noise[0])


def total_variation(data, A, shape, weight, iterations):
    """Minimise ``½ |A x - data|² + weight · TV(x)`` over real x, with A scaled to a norm of 3."""
    A = scipy.sparse.linalg.aslinearoperator(A)
    if np.iscomplexobj(data):  # As real numbers, each measurement is two.
        B, data = A, data.view(float)
        A = scipy.sparse.linalg.LinearOperator(
            (len(data), B.shape[1]),
            lambda x: B.matvec(x).view(float),
            lambda y: B.rmatvec(y.copy().view(complex)).real,
            dtype=float,
        )
    x = np.ones(A.shape[1])
    for _ in range(10):
        x = A.rmatvec(A.matvec(x / np.linalg.norm(x)))
    gain = np.linalg.norm(x) ** 0.5 / 3
    K = pylops.VStack(
        [pylops.aslinearoperator(A) * (1 / gain), pylops.Gradient(shape, kind="forward")]
    )
    g = pyproximal.VStack(
        [pyproximal.L2(b=data / gain), pyproximal.L21(len(shape), weight)],
        nn=[len(data), len(shape) * x.size],
    )
    step = 0.05 / weight**0.5  # A small weight needs long primal steps.
    return PrimalDual(
        pyproximal.Box(), g, K, 0 * x, step, 1 / ((9.5 + 4 * len(shape)) * step), niter=iterations
    ).reshape(shape)


def best_total_variation(clean, data, A, iterations=600):
    """Return the total-variation estimate at the weight that is best, found with the truth in hand."""
    results = {}

    def error(rung):
        if rung not in results:
            results[rung] = total_variation(data, A, clean.shape, 2.0**rung, iterations)
        return np.mean((results[rung].clip(0, 1) - clean) ** 2)

    rung = -9
    while (better := min((rung, max(rung - 1, -16), rung + 1), key=error)) != rung:
        rung = better
    return results[rung]
