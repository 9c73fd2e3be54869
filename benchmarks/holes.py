"""Wide holes, scored inside the hole."""

import numpy as np
import skimage.data
from skimage.restoration import inpaint_biharmonic

import patchops as po
from benchmarks.denoisers import pypi_bm3d
from benchmarks.protocol import psnr, race, table


def square(shape, side, rng):
    mask = np.zeros(shape, bool)
    mask[tuple(slice(at := rng.integers(16, n - side - 16), at + side) for n in shape)] = True
    return mask


def gradient_energy(image, mask):
    return sum(np.sum(np.diff(image, axis=a, append=0)[mask] ** 2) for a in (0, 1))


def photographs(images, side):
    """Return the PSNR of our fill and of the biharmonic one, and their median shares of the energy."""
    figures = []
    for index, x in enumerate(images):
        mask = square(x.shape, side, np.random.default_rng([index, side]))
        fills = po.inpaint(x * ~mask, mask), inpaint_biharmonic(x * ~mask, mask)
        shares = [gradient_energy(f, mask) / gradient_energy(x, mask) for f in fills]
        figures.append([psnr(x[mask], f[mask]) for f in fills] + shares)
    return *np.mean(figures, 0)[:2], *np.median(figures, 0)[2:]


def textures():
    """Yield patterns whose periods are no whole number of pixels, and a photograph of bricks."""
    v, u = np.indices((200, 200))
    yield "slanted stripes", 0.5 + 0.4 * np.sin(0.43 * u + 0.29 * v)
    yield "weave", 0.5 + 0.4 * np.tanh(3 * np.sin(0.37 * u + 0.05 * v) * np.sin(0.51 * v))
    yield "scikit-image's brick", skimage.data.brick()[:200, :200] / 255


def holes(run):
    images = run.images("BSD68")
    header = ["width", "`inpaint` (dB)", "biharmonic", "gradient energy / truth's", "biharmonic"]
    table("BSD68, a square hole", header, ((n, *photographs(images, n)) for n in (16, 32, 64)))

    mask = np.pad(np.ones((40, 40), bool), 80)
    rows = ((name, psnr(x[mask], po.inpaint(x * ~mask, mask)[mask])) for name, x in textures())
    table("A hole 40 pixels wide", ["texture", "`inpaint` (dB)"], rows)

    large = np.block([[x, x[::-1]] for x in run.images("Set12", pattern="*0[89]*")])
    mask, noisy = square(large.shape, 100, np.random.default_rng(0)), run.timing_image()
    times = race(
        {"ours": lambda: po.inpaint(large, mask), "peer": lambda: pypi_bm3d(noisy, 25 / 255)},
        run,
        3,
    )
    row = times["ours"], times["ours"] / times["peer"]
    table("A 100² hole in a megapixel", ["seconds", "over bm3d (PyPI) on 512²"], [row])
