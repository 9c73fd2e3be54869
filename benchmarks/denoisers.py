"""The denoisers under test, each ``f(noisy, sigma)``.

Each imports its library when it is called, so that a new process measures its memory alone.
"""

import numpy as np

import patchops as po


def ours(name, **options):
    return lambda y, sigma, **more: getattr(po, name)(y, sigma, **options, **more)


def pypi_bm3d(y, sigma):
    import bm3d

    return bm3d.bm3d(y, sigma)


def skimage_nlm(y, sigma):
    from skimage.restoration import denoise_nl_means

    return denoise_nl_means(y, 7, 10, 0.55 * sigma, sigma=sigma)


def opencv_nlm(y, sigma):
    import cv2

    bytes_ = (255 * y).round().clip(0, 255).astype(np.uint8)
    return cv2.fastNlMeansDenoising(bytes_, None, 255 * sigma, 7, 21) / 255


QUALITIES = {name: ours("denoise", quality=name) for name in ("fast", "balanced", "best")}
NAMED = {name: ours(name) for name in ("epll", "nl_bayes", "bm3d", "nlm")}
PEERS = {"bm3d (PyPI)": pypi_bm3d, "scikit-image NLM": skimage_nlm, "OpenCV NLM": opencv_nlm}
RIVALS = PEERS | QUALITIES | NAMED
VARIANTS = {
    "epll": NAMED["epll"],
    "epll(textbook=True)": ours("epll", textbook=True),
    "synthesis_denoise": ours("synthesis_denoise"),
    "nlm": NAMED["nlm"],
    'nlm(aggregation="patchwise")': ours("nlm", aggregation="patchwise"),
    "nlm(n_neighbours=30)": ours("nlm", n_neighbours=30),
    **{name: ours(name) for name in ("pog_nlm", "glide", "bilateral")},
}
