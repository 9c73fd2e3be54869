"""NLM's speed, and the figures of Chan, Zickler and Lu's *Demystifying symmetric smoothing filters*."""

import functools

import cv2
import numpy as np
from PIL import Image
from skimage.restoration import denoise_nl_means

import patchops as po
from benchmarks.protocol import add_noise, in_new_process, race, score, table

# Table IV: NLM, one-step Sinkhorn and PoG-NLM at sigma 20, 40, 60, 80 and 100, by Set12's numbers.
TABLE_IV = {
    2: [
        (28.20, 30.02, 32.92),
        (23.26, 24.27, 28.31),
        (21.40, 21.79, 26.05),
        (20.52, 20.70, 24.46),
        (20.04, 20.13, 23.21),
    ],
    3: [
        (26.17, 27.89, 29.58),
        (21.19, 22.23, 25.43),
        (19.05, 19.61, 23.28),
        (17.92, 18.22, 21.71),
        (17.27, 17.45, 20.51),
    ],
    8: [
        (26.90, 28.03, 29.83),
        (22.40, 23.11, 26.40),
        (20.22, 20.60, 24.49),
        (19.09, 19.32, 23.10),
        (18.47, 18.62, 22.03),
    ],
    9: [
        (26.05, 27.02, 29.43),
        (21.48, 21.91, 25.41),
        (19.31, 19.55, 23.28),
        (18.25, 18.38, 21.83),
        (17.68, 17.76, 20.77),
    ],
    10: [
        (24.88, 26.05, 28.43),
        (21.97, 22.39, 24.96),
        (20.46, 20.70, 23.19),
        (19.60, 19.74, 22.14),
        (19.09, 19.18, 21.34),
    ],
    11: [
        (25.14, 26.09, 28.12),
        (21.93, 22.26, 24.78),
        (20.26, 20.45, 23.12),
        (19.33, 19.46, 22.01),
        (18.78, 18.87, 21.07),
    ],
    12: [
        (24.54, 25.62, 28.20),
        (21.67, 22.10, 24.64),
        (20.35, 20.60, 23.07),
        (19.64, 19.81, 22.02),
        (19.24, 19.35, 21.23),
    ],
}
TABLE_IX = {20: 1445, 40: 372, 60: 162, 80: 104, 100: 72}


def resized(run, number, side=128):
    file = sorted((run.data / "Set12").iterdir())[number - 1]
    return np.asarray(Image.open(file).convert("L").resize((side, side), Image.BICUBIC)) / 255


def papers_filter(normalization, y, sigma):
    kernel = po.NLMKernel(patch_size=5, h_range=5 * sigma, h_space=10)
    return po.SmoothingFilter(y.astype(np.float32), kernel, normalization) @ y.astype(np.float32)


def paper(run):
    numbers = list(TABLE_IV)[: 1 if run.quick else None]
    images = [resized(run, number) for number in numbers]
    methods = [functools.partial(papers_filter, name) for name in ("row", "one-step")] + [
        po.pog_nlm
    ]

    def rows():
        for index, (sigma, k) in enumerate(TABLE_IX.items()):
            printed = np.mean([TABLE_IV[number][index] for number in numbers], axis=0)
            cells = [
                f"{score(f, images, sigma)[0]:.2f} ({p:.2f})"
                for f, p in zip(methods, printed, strict=True)
            ]
            found = po.PoGPrior(add_noise(resized(run, 11), sigma, 0), sigma / 255).n_clusters
            yield sigma, *cells, f"{found} ({k})"

    table(
        "PSNR, with the paper's in brackets",
        ["sigma", "NLM", "one-step", "PoG-NLM", "k for Man"],
        rows(),
    )


def nlm_speed(run):
    y, sigma = run.timing_image().astype(np.float32), 25 / 255
    bytes_ = (255 * y).clip(0, 255).astype(np.uint8)
    calls = {
        f"nlm, {n}x{n}": functools.partial(po.nlm, y, sigma, patch_size=n, search_radius=10)
        for n in (7, 3, 15)
    }
    calls["OpenCV, 7x7"] = lambda: cv2.fastNlMeansDenoising(bytes_, None, 25, 7, 21)
    calls["scikit-image, 7x7"] = lambda: denoise_nl_means(y, 7, 10, 0.55 * sigma, sigma=sigma)
    times = race(calls, run, rounds=21)
    table(
        f"NLM on {len(y)}², radius 10",
        ["call", "ms", "ratio to ours"],
        ([name, 1e3 * t, t / times["nlm, 7x7"]] for name, t in times.items()),
    )


def dense_em(y, sigma, counts):
    """Run 15 dense EM steps for each k, as the paper's search does."""
    patches = po.PatchExtraction(y.shape, 5, boundary="reflect") @ y / sigma
    points = np.column_stack([np.indices(y.shape).reshape(2, -1).T / 10, patches])
    for k in counts:
        centres = points[np.random.default_rng(0).choice(len(points), k, replace=False)]
        for _ in range(15):
            scores = points @ centres.T - (centres**2).sum(1) / 2
            gamma = np.exp(scores - scores.max(1, keepdims=True))
            gamma /= gamma.sum(1, keepdims=True)
            centres = gamma.T @ points / gamma.sum(0)[:, None]


def pog_speed(run):
    sigma = 40 / 255
    small, large = (add_noise(resized(run, 11, side), 40, 0) for side in (128, 512))
    counts = [k for k, _ in po.PoGPrior(small, sigma).trials]
    calls = {
        "pog_nlm, 128²": lambda: po.pog_nlm(small, sigma),
        "pog_nlm, 512²": lambda: po.pog_nlm(large, sigma),
        "dense NumPy EM at the same k, 128²": lambda: dense_em(small, sigma, counts),
    }
    times = race(calls, run)
    code = (
        "import numpy, patchops, skimage.data as data\n"
        "patchops.pog_nlm(numpy.random.default_rng(0).normal(data.camera(), 40), 40)"
    )
    rows = [[name, t, t / times["pog_nlm, 128²"]] for name, t in times.items()]
    table(
        f"PoG-NLM at sigma 40; peak memory on 512² is {in_new_process(code)[2]:.0f} MB",
        ["call", "seconds", "ratio to 128²"],
        rows,
    )
