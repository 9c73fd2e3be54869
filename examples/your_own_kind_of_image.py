"""
A prior for your own kind of image
==================================

A small mixture, fitted to one part of a wall, deblurs another part. It is compared with the shipped
mixture, which knows photographs in general.
"""

import matplotlib.pyplot as plt
import numpy as np
import skimage.data
from skimage.metrics import peak_signal_noise_ratio as psnr

import patchops as po

wall, sigma = skimage.data.brick() / 255, 0.02
clean, others = wall[:128, :128], [wall[128:]]
A = po.Blur(clean.shape, np.ones((7, 7)) / 49)
blurred = np.random.default_rng(0).normal(A @ clean, sigma)

# %%
# Any restoring function takes the result as ``prior``. ``fitted.save(path)`` keeps it for the command.
fitted = po.GaussianMixturePrior.fit(others, n_components=20, n_patches=40_000)
images = {
    "blurred": blurred,
    "shipped": po.restore(blurred, A, sigma, prior=po.GaussianMixturePrior.natural()),
    "fitted": po.restore(blurred, A, sigma, prior=fitted),
}

_, panels = plt.subplots(1, 3, figsize=(8.7, 3.2), layout="constrained")
for axes, (title, image) in zip(panels, images.items(), strict=True):
    axes.imshow(image, cmap="gray", vmin=0, vmax=1)
    axes.set_title(
        title
        if image is clean
        else f"{title}, {psnr(clean, image.clip(0, 1), data_range=1):.1f} dB"
    )
    axes.set_axis_off()
plt.show()
