"""Non-linear forward models with default arguments, beside total variation at its best weight."""

import functools

import numpy as np
import scipy.optimize
import scipy.special

import patchops as po
from benchmarks.protocol import psnr, table


def transmission(x, rng):
    """Poisson counts of 10,000 photons a ray, in 45 views."""
    A = 4 / len(x) * po.ParallelBeam(x.shape, 45)

    def counts(u):
        return 1e4 * np.exp(-(A @ u.ravel()))

    model = po.ForwardModel(counts, lambda u, r: -A.rmatvec(counts(u) * r), x.shape)
    y = rng.poisson(counts(x)).astype(float)

    def misfit(u):
        m = counts(u)
        return scipy.special.kl_div(y, m).sum(), A.rmatvec(y - m)

    return po.restore(y, model, None, noise="poisson"), misfit


def diffraction(x, rng, sigma=0.04):
    """The magnitudes of two coded diffraction patterns."""
    masks = np.exp(2j * np.pi * rng.random((2, *x.shape)))

    def field(u):
        return np.fft.fft2(masks * u.reshape(x.shape), norm="ortho")

    def adjoint(u, r):
        back = np.fft.ifft2(r * np.exp(1j * np.angle(field(u))), norm="ortho")
        return (masks.conj() * back).sum(0).real

    y = np.abs(field(x)) + sigma * rng.standard_normal(masks.shape)

    def misfit(u):
        residual = (np.abs(field(u)) - y) / sigma
        return np.sum(residual**2) / 2, adjoint(u, residual / sigma).ravel()

    return po.restore(
        y, po.ForwardModel(lambda u: np.abs(field(u)), adjoint, x.shape), sigma
    ), misfit


def total_variation(misfit, shape, weight):
    """Minimise the misfit plus total variation, rounded within 0.001, by SciPy's L-BFGS."""

    def criterion(u):
        image = u.reshape(shape)
        slopes = np.stack([np.diff(image, axis=a, append=image.take([-1], a)) for a in (0, 1)])
        sizes = np.sqrt((slopes**2).sum(0) + 1e-6)
        pull = sum(np.diff(slopes[a] / sizes, axis=a, prepend=0) for a in (0, 1))
        value, gradient = misfit(u)
        return value + weight * sizes.sum(), gradient - weight * pull.ravel()

    start, options = np.full(np.prod(shape), 0.5), {"maxiter": 300, "maxcor": 5}
    found = scipy.optimize.minimize(criterion, start, jac=True, method="L-BFGS-B", options=options)
    return found.x.reshape(shape)


def best_psnr(x, misfit):
    quality = functools.cache(lambda k: psnr(x, total_variation(misfit, x.shape, 2 ** (k / 2))))
    rung = 7
    while (better := max((rung, rung - 1, rung + 1), key=quality)) != rung:
        rung = better
    return quality(rung)


def nonlinear(run):
    images = [x[64:192, 64:192] for x in run.images("Set12")[:7]]

    def row(name, problem):
        pairs = [(x, *problem(x, np.random.default_rng(i))) for i, x in enumerate(images)]
        scores = [(psnr(x, ours), best_psnr(x, misfit)) for x, ours, misfit in pairs]
        return name, *np.mean(scores, 0)

    problems = {"transmission CT": transmission, "phase retrieval": diffraction}
    header = ["problem", "`restore`", "total variation, best weight"]
    table("Non-linear models: PSNR", header, (row(*item) for item in problems.items()))
