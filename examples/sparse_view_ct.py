"""
CT from 30 views
================

`restore` inverts any linear operator. Here it is a projector with too few views for least squares.
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse.linalg
import skimage.data
import skimage.transform
from skimage.metrics import peak_signal_noise_ratio as psnr

import patchops as po

clean = skimage.transform.resize(skimage.data.camera()[40:424, 80:464], (128, 128))

sigma, A = 0.2, po.ParallelBeam(clean.shape, 30)
sinogram = np.random.default_rng(0).normal(A @ clean, sigma)

# %%
# Attenuation is never negative.
least_squares = scipy.sparse.linalg.lsqr(A, sinogram.ravel(), damp=1)[0]
images = {
    "truth": clean,
    "least squares": least_squares.reshape(clean.shape),
    "restore": po.restore(sinogram, A, sigma, bounds=(0, None)),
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
