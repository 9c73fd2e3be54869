"""Quality and speed on white noise."""

import functools

import bm3d
import cv2
import matplotlib.pyplot as plt
import numpy as np
from skimage.restoration import denoise_nl_means

import patchops as po
from benchmarks.protocol import add_noise, score, seconds, table

QUALITIES = {
    name: functools.partial(po.denoise, quality=name) for name in ("fast", "balanced", "best")
}
NAMED = {"epll": po.epll, "nl_bayes": po.nl_bayes, "bm3d": po.bm3d, "nlm": po.nlm}
PEERS = {
    "bm3d (PyPI)": bm3d.bm3d,
    "scikit-image NLM": lambda y, s: denoise_nl_means(y, 7, 10, 0.55 * s, sigma=s),
    "OpenCV NLM": lambda y, s: (
        cv2.fastNlMeansDenoising(
            (255 * y).round().clip(0, 255).astype(np.uint8), None, 255 * s, 7, 21
        )
        / 255
    ),
}


def in_colour(method):
    return functools.partial(method, channel_axis=-1)


def _quality_table(run, name, sigmas, methods, mode="L"):
    images = run.images(name, mode)
    rows = (
        [label, *("{:.2f} / {:.3f}".format(*score(f, images, s)) for s in sigmas)]
        for label, f in methods.items()
    )
    table(f"{name}: PSNR / SSIM", ["method", *(f"sigma {s}" for s in sigmas)], rows)


def set12(run):
    _quality_table(run, "Set12", (25,) if run.quick else (15, 25, 50), QUALITIES)


def bsd68(run):
    _quality_table(
        run, "BSD68", (25,) if run.quick else (15, 25, 50), QUALITIES | {"epll": po.epll}
    )


def cbsd68(run):
    _quality_table(
        run, "CBSD68", (25,), {name: in_colour(f) for name, f in QUALITIES.items()}, "RGB"
    )


def peers(run):
    noisy, images = run.timing_image(), run.images("Set12")
    methods = PEERS | QUALITIES | NAMED
    times = {name: seconds(functools.partial(f, noisy, 25 / 255)) for name, f in methods.items()}
    scores = {name: score(f, images, 25) for name, f in methods.items()}
    rows = (
        [name, scores[name][0], f"{scores[name][1]:.3f}", t, f"{times['bm3d (PyPI)'] / t:.1f}"]
        for name, t in times.items()
    )
    table(
        "Set12 at sigma 25, and time on 512²",
        ["method", "PSNR", "SSIM", "seconds", "speed over bm3d (PyPI)"],
        rows,
    )

    axes = plt.subplots(figsize=(6.4, 4), layout="constrained")[1]
    for name, t in times.items():
        axes.semilogx(
            t,
            scores[name][0],
            "s" if name in PEERS else "o",
            color="grey" if name in PEERS else "C0",
        )
        axes.annotate(
            name, (t, scores[name][0]), (0, 5), textcoords="offset points", ha="center", size=8
        )
    axes.set(
        xlabel="seconds on 512² (squares are peers)",
        ylabel="Set12 PSNR at sigma 25, dB",
        xmargin=0.12,
        ymargin=0.1,
    )
    plt.savefig(run.out / "quality-against-time.png")


def cost_ratios(run):
    grey = run.timing_image()
    colour = add_noise(np.tile(run.images("CBSD68", "RGB")[0], (2, 2, 1))[:512, :512], 25, 0)

    def row(name, method):
        two, one = (seconds(functools.partial(method, grey, 25 / 255, workers=n)) for n in (2, 1))
        return (
            name,
            seconds(functools.partial(in_colour(method), colour, 25 / 255, workers=2)) / two,
            one / two,
        )

    methods = list(QUALITIES.items())[: 2 if run.quick else None]
    table(
        "Time on 512²",
        ["quality", "colour over grey", "one thread over two"],
        (row(*item) for item in methods),
    )


def noise_level(run):
    def error(sigma):
        images = enumerate(run.images("BSD68"))
        found = np.array([po.estimate_sigma(add_noise(x, sigma, i)) for i, x in images])
        return float(100 * np.abs(found * 255 / sigma - 1).mean())

    table(
        "estimate_sigma on BSD68",
        ["sigma", "mean error, %"],
        ([s, error(s)] for s in (5, 15, 25, 50)),
    )
