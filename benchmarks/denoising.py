"""Quality and speed on white noise."""

import functools
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import threadpoolctl

import patchops as po
from benchmarks import network
from benchmarks.denoisers import NAMED, PEERS, QUALITIES, RIVALS, VARIANTS
from benchmarks.protocol import add_noise, in_new_process, race, score, table

_ONE_CALL = """
import numpy
from benchmarks.denoisers import RIVALS
RIVALS[{name!r}](numpy.load({file!r}), 25 / 255)
"""


def in_colour(method):
    return functools.partial(method, channel_axis=-1)


# As their papers give them, at each of SIGMAS. DnCNN is by Zhang et al. (2017).
PUBLISHED = {
    "Set12": {
        "BM3D": (32.37, 29.97, 26.72),
        "WNNM": (32.70, 30.26, 27.05),
        "DnCNN": (32.86, 30.44, 27.18),
    },
    "BSD68": {
        "BM3D": (31.07, 28.57, 25.62),
        "WNNM": (31.37, 28.83, 25.87),
        "DnCNN": (31.73, 29.23, 26.23),
    },
    "CBSD68": {"CBM3D": (None, 30.71, None), "DnCNN": (None, 31.24, None)},
}
SIGMAS = (15, 25, 50)


def _quality_table(run, name, sigmas, methods, mode="L"):
    images, sigmas = run.images(name, mode), (25,) if run.quick else sigmas

    def rows():
        for label, f in methods.items():
            yield label, *("{:.2f}/{:.3f}".format(*score(f, images, s)) for s in sigmas)
        for label, figures in PUBLISHED[name].items():
            yield f"{label}, published", *(figures[SIGMAS.index(s)] for s in sigmas)

    table(f"{name}, PSNR/SSIM", ["method", *(f"sigma {s}" for s in sigmas)], rows())


def set12(run):
    _quality_table(run, "Set12", SIGMAS, QUALITIES)


def bsd68(run):
    _quality_table(run, "BSD68", SIGMAS, QUALITIES | {"epll": NAMED["epll"]})


def cbsd68(run):
    _quality_table(
        run, "CBSD68", (25,), {name: in_colour(f) for name, f in QUALITIES.items()}, "RGB"
    )


def peers(run):
    noisy, images = run.timing_image(), run.images("Set12")
    calls = {name: functools.partial(f, noisy, 25 / 255) for name, f in RIVALS.items()}
    with network.dncnn(len(noisy)) as dncnn:
        times, its_memory = race({network.NAME: dncnn} | calls, run), dncnn()
    scores = {name: score(f, images, 25) for name, f in RIVALS.items()}
    scores[network.NAME] = PUBLISHED["Set12"]["DnCNN"][SIGMAS.index(25)], None

    def rows():
        with tempfile.TemporaryDirectory() as folder:
            np.save(file := Path(folder) / "noisy.npy", noisy)
            for name, t in times.items():
                if name == network.NAME:
                    quality, memory = (f"{scores[name][0]}, published", ""), its_memory
                else:
                    quality = scores[name][0], f"{scores[name][1]:.3f}"
                    memory = in_new_process(_ONE_CALL.format(name=name, file=str(file)))[2]
                speeds = (f"{times[peer] / t:.1f}" for peer in ("bm3d (PyPI)", network.NAME))
                yield name, *quality, t, *speeds, round(memory)

    header = [
        "method",
        "PSNR",
        "SSIM",
        "seconds",
        "speed over bm3d (PyPI)",
        "over DnCNN",
        "peak MB",
    ]
    table(f"Set12 at sigma 25; time and memory on {len(noisy)}²", header, rows())
    _plot(times, scores, len(noisy), run.out / "quality-against-time.png")


def _plot(times, scores, side, path):
    axes = plt.subplots(figsize=(6.4, 4), layout="constrained")[1]
    for name, t in times.items():
        axes.semilogx(
            t,
            scores[name][0],
            "s" if name in (*PEERS, network.NAME) else "o",
            color="grey" if name in (*PEERS, network.NAME) else "C0",
        )
        axes.annotate(
            name, (t, scores[name][0]), (0, 5), textcoords="offset points", ha="center", size=8
        )
    axes.set(
        xlabel=f"seconds on {side}² (squares are peers)",
        ylabel="Set12 PSNR at sigma 25, dB",
        xmargin=0.12,
        ymargin=0.1,
    )
    plt.savefig(path)


def variants(run):
    images = [image[:96, :96] if run.quick else image for image in run.images("Set12")[:7]]
    noisy = add_noise(images[0], 25, 0)
    times = race({name: functools.partial(f, noisy, 25 / 255) for name, f in VARIANTS.items()}, run)
    rows = (
        [f"`{name}`", score(f, images, 25)[0], times[name] / times["epll"]]
        for name, f in VARIANTS.items()
    )
    table("The small images of Set12, at sigma 25", ["call", "PSNR", "time over epll"], rows)


def cost_ratios(run):
    grey = run.timing_image()
    photo = np.tile(run.images("CBSD68", "RGB")[0], (2, 2, 1))[: len(grey), : len(grey)]
    colour, square = add_noise(photo, 25, 0), np.ones((2048, 2048), np.float32)

    def product(threads):
        with threadpoolctl.threadpool_limits(threads):
            return square @ square

    def row(name, method):
        calls = {
            "one": lambda: method(grey, 25 / 255, workers=1),
            "two": lambda: method(grey, 25 / 255, workers=2),
            "colour": lambda: in_colour(method)(colour, 25 / 255, workers=2),
            "BLAS, one": lambda: product(1),
            "BLAS, two": lambda: product(2),
        }
        t = race(calls, run, rounds=15)
        return name, t["colour"] / t["two"], t["one"] / t["two"], t["BLAS, one"] / t["BLAS, two"]

    methods = list(QUALITIES.items())[: 2 if run.quick else None]
    header = ["quality", "colour over grey", "one thread over two", "the same for a matrix product"]
    table(f"Time on {len(grey)}²", header, (row(*item) for item in methods))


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
