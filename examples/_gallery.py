"""What the examples share: pictures, a score, and saving the figure.

Each example writes a PNG named after itself into the current folder. ``--small`` makes it quick.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import skimage.data
import skimage.transform

SMALL = "--small" in sys.argv


def photograph(size=256, name="camera"):
    """Return one of scikit-image's grey pictures, from 0 to 1."""
    size = 40 if SMALL else size
    return skimage.transform.resize(getattr(skimage.data, name)(), (size, size))


def add_noise(image, sigma):
    return image + sigma * np.random.default_rng(0).standard_normal(image.shape)


def psnr(clean, estimate):
    return -10 * np.log10(np.mean((np.clip(estimate, 0, 1) - clean) ** 2))


def panels(count):
    return plt.subplots(1, count, figsize=(3.6 * count + 0.6, 3.8), layout="constrained")[1]


def show(clean, estimates):
    """Draw titled images in a row, with the PSNR of those that estimate `clean`."""
    for axes, (title, image) in zip(panels(len(estimates)), estimates.items(), strict=True):
        scored = clean is not None and image is not clean and image.shape == clean.shape
        axes.imshow(image, cmap="gray", vmin=0, vmax=1)
        axes.set_title(f"{title}, {psnr(clean, image):.2f} dB" if scored else title)
        axes.set_axis_off()


def save():
    path = Path(sys.argv[0]).with_suffix(".png").name
    plt.savefig(path, dpi=100)
    print(f"wrote {path}")
