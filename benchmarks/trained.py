"""The trained priors: other kinds of image, training one's own, and criteria at convergence."""

import functools
import time

import numpy as np
import scipy.ndimage
import skimage.data
from PIL import Image, ImageDraw, ImageFont

import patchops as po
from benchmarks.denoisers import pypi_bm3d
from benchmarks.protocol import add_noise, psnr, race, score, table

SIGMA = 25 / 255


def page(seed, side=256):
    """Return lines of random words, black on white."""
    rng, paper = np.random.default_rng(seed), Image.new("L", (side, side), 255)
    for top in range(0, side, 15):
        line = "".join(rng.choice(list("abcdefghijklmnopqrstuvwxyz    "), side // 4))
        ImageDraw.Draw(paper).text((-3, top), line, 0, ImageFont.load_default(13))
    return np.asarray(paper) / 255


def blobs(side):
    """Return a volume of shaded blobs with sharp walls."""
    noise = np.random.default_rng(0).standard_normal((2, side, side, side))
    field = scipy.ndimage.gaussian_filter(noise, (0, 4, 4, 4))
    field /= field.std()
    return 0.5 + 0.3 * np.tanh(4 * field[0]) + 0.05 * field[1]


def kinds(run):
    fluorescence = run.images("confocal/clean")[0][128:384, 128:384]
    scenes = {
        "Shepp-Logan phantom": skimage.data.shepp_logan_phantom()[::2, ::2],
        "text": page(0),
        "fluorescence": fluorescence,
        "volume, 48³": blobs(48),
        "Barbara's cloth": np.asarray(Image.open(sorted((run.data / "Set12").iterdir())[8]))[
            256:, 256:
        ]
        / 255,
    }
    qualities = ("fast", "balanced") + (() if run.quick else ("best",))
    rows = (
        [name, *(psnr(x, po.denoise(add_noise(x, 25, 0), SIGMA, quality=q)) for q in qualities)]
        for name, x in scenes.items()
    )
    table("Other kinds of image at sigma 25: PSNR", ["image", *qualities], rows)


def fitting(run):
    minutes, pages = 0.1 if run.quick else 5, [page(seed) for seed in range(1, 11)]
    noisy_pages = [add_noise(x, 25, 100 + i) for i, x in enumerate(pages)]
    models = {
        "shipped": po.PatchCascade.natural,
        "clean pages": lambda: po.PatchCascade.fit(pages, minutes=minutes),
        "noisy pages": lambda: po.PatchCascade.fit(noisy_pages, sigma=SIGMA, minutes=minutes),
    }
    rows = (
        [name, psnr(page(0), po.denoise(add_noise(page(0), 25, 0), SIGMA, prior=make()))]
        for name, make in models.items()
    )
    table(f"A cascade on text, after {minutes} minutes on ten other pages", ["from", "PSNR"], rows)


def _solved(formulation, log, y, sigma):
    synthesis = formulation is po.synthesis_map
    prior = po.RidgePrior.natural(sigma, synthesis=synthesis)
    P = po.PatchExtraction(y.shape, prior.patch_shape, boundary="reflect")
    low = scipy.ndimage.gaussian_filter(y, 4) if synthesis else 0
    began = time.perf_counter()
    result = formulation((y - low).astype(np.float32), sigma, prior, P)
    assert result.status == po.Status.CONVERGED
    log.append((len(result.history), 1e6 * (time.perf_counter() - began) / y.size))
    return low + result.image


def convergence(run):
    def row(formulation, name):
        log = []
        quality = score(functools.partial(_solved, formulation, log), run.images(name), 25)[0]
        steps, seconds = np.mean(log, axis=0)
        return formulation.__name__, name, quality, round(steps), f"{seconds:.0f}"

    cases = [(po.analysis_map, "Set12"), (po.analysis_map, "BSD68"), (po.synthesis_map, "Set12")]
    header = ["formulation", "set", "PSNR", "steps", "seconds a megapixel"]
    table("RidgePrior at convergence, sigma 25", header, (row(*case) for case in cases))
    y = run.timing_image()
    calls = {
        "ours": lambda: _solved(po.analysis_map, [], y, SIGMA),
        "bm3d": lambda: pypi_bm3d(y, SIGMA),
    }
    times = race(calls, run)
    table(f"Analysis on {len(y)}²", ["speed over bm3d (PyPI)"], [[times["bm3d"] / times["ours"]]])
