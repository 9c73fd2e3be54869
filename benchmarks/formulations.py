"""Formulation x prior x solver, each at the weight that is best on the tuning photographs."""

import functools
import time

import numpy as np
import scipy.ndimage

import patchops as po
from benchmarks.protocol import score, table
from patchops.methods.denoising.synthesis_setup import with_mean_penalty
from patchops.priors.mixture import shipped

SIGMA = 25 / 255


def priors(training):
    """Yield a name, the prior for analysis, and the same with its patch mean penalised."""
    gaussian = po.GaussianMixturePrior.fit(training, 8, n_components=1, n_patches=50_000, epochs=1)
    yield "Gaussian", gaussian, with_mean_penalty(gaussian)
    yield (
        "l1 DCT",
        po.TransformPrior((8, 8), 1 / SIGMA),
        po.TransformPrior((8, 8), np.full(64, 1 / SIGMA)),
    )
    learned = po.DictionaryPrior.fit(training, 8, n_atoms=128, iterations=8)
    atoms = np.column_stack([learned.dictionary, np.full(64, 1 / 8)])
    yield (
        "dictionary, OMP",
        learned,
        po.DictionaryPrior((8, 8), atoms, learned.weight, coding="omp"),
    )
    natural = po.GaussianMixturePrior.natural().with_options(shortlist=True)
    yield "mixture", natural, with_mean_penalty(natural)
    yield "mixture fitted for synthesis", None, shipped("synthesis").with_options(data_range=1)


def estimate(formulation, Solver, prior, steps, stride, weight, y, sigma):
    y = y.astype(np.float32)
    P = po.PatchExtraction(y.shape, 8, stride=stride)
    if formulation == "average":
        return po.average_patches(y, sigma, prior, P, weight=weight)
    share = stride**2 / 64
    rho = share * weight / (sigma**2 * np.repeat(np.geomspace(1, 0.01, steps // 4), 4))
    options = {"weight": share * weight, "solver": Solver(rho=rho, tol=0, track_objective=False)}
    if formulation == "analysis":
        return po.analysis_map(y, sigma, prior, P, **options).image
    low = scipy.ndimage.gaussian_filter(y, 3)
    return low + po.synthesis_map(y - low, sigma, prior, P, **options).image


def best_weight(method, images):
    """Climb a ladder of weights from 1, in coarse and then in fine steps."""
    quality = functools.cache(
        lambda rung: score(functools.partial(method, 2 ** (rung / 4)), images, 25)[0]
    )
    rung = 0
    for step in (2, 1):
        while (better := max((rung, rung - step, rung + step), key=quality)) != rung:
            rung = better
    return 2 ** (rung / 4)


def formulations(run):
    tuning = [image[64:192, 64:192] for image in run.tuning_images()]
    images = [image[:128, :128] if run.quick else image for image in run.images("Set12")]
    megapixels = sum(image.size for image in images) / 1e6

    def cell(formulation, Solver, prior, steps=24, stride=3):
        if prior is None:
            return ""
        method = functools.partial(
            estimate, formulation, Solver, prior, 8 if run.quick else steps, stride
        )
        weight = best_weight(method, tuning)
        began = time.perf_counter()
        quality = score(functools.partial(method, weight), images, 25)[0]
        return f"{quality:.2f} (w {weight:.2f}, {(time.perf_counter() - began) / megapixels:.1f} s)"

    def solved(free, tied, solvers=(po.ADMM, po.HQS), **options):
        return [
            cell(formulation, Solver, prior if Solver in solvers else None, **options)
            for formulation, prior in (("analysis", free), ("synthesis", tied))
            for Solver in (po.ADMM, po.HQS)
        ]

    def rows():
        for name, free, tied in priors(run.training_images()):
            yield name, cell("average", None, free), *solved(free, tied)
        if not run.quick:
            natural = po.GaussianMixturePrior.natural().with_options(shortlist=True)
            yield "mixtures, 96 steps", "", *solved(natural, tied, [po.ADMM], steps=96)
            yield "mixtures, stride 2", "", *solved(natural, tied, [po.HQS], stride=2)

    header = [
        "prior",
        "average",
        "analysis, ADMM",
        "analysis, HQS",
        "synthesis, ADMM",
        "synthesis, HQS",
    ]
    table("Set12, sigma 25: PSNR (weight, seconds a megapixel)", header, rows())
