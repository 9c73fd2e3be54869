"""
CT from 30 views
================

`restore` inverts any matrix. Here it is a parallel-beam projector with too few views for least squares.
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse.linalg
import skimage.data
import skimage.transform
from skimage.metrics import peak_signal_noise_ratio as psnr

import patchops as po

clean = skimage.transform.resize(skimage.data.camera()[40:424, 80:464], (128, 128))

# %%
# Each pixel is shared between the two detector bins nearest to its shadow. As a sparse matrix, the
# projector has an exact adjoint.
side, n_views, n_bins = len(clean), 30, int(1.5 * len(clean))
down, right = np.indices(clean.shape).reshape(2, -1) - (side - 1) / 2
angles = np.linspace(0, np.pi, n_views, endpoint=False)[:, None]
shadows = right * np.cos(angles) + down * np.sin(angles) + (n_bins - 1) / 2
rows = (shadows.astype(int) + n_bins * np.arange(n_views)[:, None]).ravel()
columns, share = np.tile(np.arange(clean.size), 2 * n_views), shadows.ravel() % 1
entries = np.r_[1 - share, share], (np.r_[rows, rows + 1], columns)
A = scipy.sparse.csr_array(entries, (n_views * n_bins, clean.size))

sigma = 0.2
sinogram = np.random.default_rng(0).normal(A @ clean.ravel(), sigma)

# %%
# A matrix does not know the image's shape, so pass it. Attenuation is never negative.
images = {
    "truth": clean,
    "least squares": scipy.sparse.linalg.lsqr(A, sinogram, damp=1)[0].reshape(clean.shape),
    "restore": po.restore(sinogram, A, sigma, shape=clean.shape, bounds=(0, None)),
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
