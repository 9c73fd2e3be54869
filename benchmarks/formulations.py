"""Formulation x prior x solver, each at the weight that is best on the tuning photographs."""

import dataclasses
import functools
import itertools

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


def estimate(formulation, Solver, prior, steps, stride, y, operator, sigma, weight):
    P = po.PatchExtraction(y.shape, 8, stride=stride, boundary="reflect")
    if formulation == "average":
        return po.average_patches(y, sigma, prior, P, weight=weight)
    share = stride**2 / 64
    rho = share * weight / (sigma**2 * np.repeat(np.geomspace(1, 0.01, steps // 4), 4))
    options = {"weight": share * weight, "solver": Solver(rho=rho, tol=0, track_objective=False)}
    if formulation == "analysis":
        return po.analysis_map(y, sigma, prior, P, **options).image
    low = scipy.ndimage.gaussian_filter(y, 3)
    return low + po.synthesis_map(y - low, sigma, prior, P, **options).image


def formulations(run):
    tuning = [image[64:192, 64:192].astype(np.float32) for image in run.tuning_images()]
    images = [x[:128, :128] if run.quick else x for x in run.images("Set12")]
    images = [image.astype(np.float32) for image in images]
    megapixels = np.mean([image.size for image in images]) / 1e6
    columns = [("average", None), *itertools.product(("analysis", "synthesis"), (po.ADMM, po.HQS))]
    header = [f"{name}, {Solver.__name__}" if Solver else name for name, Solver in columns]

    def row(name, free, tied, solvers=(None, po.ADMM, po.HQS), steps=24, stride=3):
        methods = {
            title: functools.partial(
                estimate, kind, Solver, prior, 8 if run.quick else steps, stride
            )
            for title, (kind, Solver) in zip(header, columns, strict=True)
            if Solver in solvers and (prior := tied if kind == "synthesis" else free) is not None
        }
        cells = {
            r["method"]: r["error"]
            or f"{r['psnr']:.2f} ({r['weight']:.2f}, {r['seconds'] / megapixels:.1f})"
            for r in po.compare(images, None, SIGMA, methods, tuning=tuning).summary()
        }
        return name, *(cells.get(title, "") for title in header)

    def rows():
        for name, free, tied in priors(run.training_images()):
            yield row(name, free, tied)
        if not run.quick:
            natural = po.GaussianMixturePrior.natural().with_options(shortlist=True)
            yield row("mixtures, 96 steps", natural, tied, [po.ADMM], steps=96)
            yield row("mixtures, stride 2", natural, tied, [po.HQS], stride=2)

    table("Set12, sigma 25: PSNR (weight, seconds a megapixel)", ["prior", *header], rows())


def at_convergence(run):
    """Convex priors with the default solvers, and the posterior mean of synthesis."""
    tuning = [image[80:176, 80:176].astype(np.float32) for image in run.tuning_images()[:5]]
    images = [(x[:128, :128] if run.quick else x).astype(np.float32) for x in run.images("Set12")]

    def solved(formulation, prior, y, operator, sigma, weight):
        P = po.PatchExtraction(y.shape, 8, stride=3, boundary="reflect")
        low = scipy.ndimage.gaussian_filter(y, 3) if formulation is po.synthesis_map else 0
        result = formulation(y - low, sigma, prior, P, weight=weight * 9 / 64)
        return dataclasses.replace(result, image=low + result.image)

    def row(name, free, tied):
        free.convex = tied.convex = True  # A mixture of one Gaussian is.
        methods = {
            "analysis": functools.partial(solved, po.analysis_map, free),
            "synthesis": functools.partial(solved, po.synthesis_map, tied),
        }
        found = po.compare(images, None, SIGMA, methods, tuning=tuning).summary()
        return name, *(
            r["error"] or f"{r['psnr']:.2f} ({r['weight']:.2f}, {r['steps']:.0f})" for r in found
        )

    convex = itertools.islice(priors(run.training_images()), 2)
    header = ["prior", "analysis", "synthesis"]
    table("Set12, sigma 25: PSNR (weight, steps)", header, (row(*p) for p in convex))
    rows = (
        [kind, score(functools.partial(po.synthesis_denoise, estimate=kind), images, 25)[0]]
        for kind in ("map", "mean")
    )
    table("synthesis_denoise on Set12, sigma 25", ["estimate", "PSNR"], rows)
