"""
Compressed sensing, beside total variation
==========================================

An image comes back from a quarter as many random projections as it has pixels. The same library solves
the classical criterion, since a PyProximal operator on a PyLops operator is a prior too.
"""

import matplotlib.pyplot as plt
import numpy as np
import pylops
import pyproximal
import skimage.data
import skimage.transform
from skimage.metrics import peak_signal_noise_ratio as psnr

import patchops as po

clean = skimage.transform.resize(skimage.data.camera()[40:424, 80:464], (48, 48))
rng, sigma = np.random.default_rng(0), 0.01
A = rng.standard_normal((clean.size // 4, clean.size)) / len(clean)
data = rng.normal(A @ clean.ravel(), sigma)

# %%
# Total variation is the :math:`\ell_{2,1}` norm of the gradient.
term = po.Term(pyproximal.L21(2), pylops.Gradient(clean.shape, kind="forward"), weight=10)
solved = po.ADMM(max_iter=60).solve(po.LeastSquares(data, A, weight=sigma**-2), [term])

images = {
    "truth": clean,
    "total variation": solved.x.reshape(clean.shape),
    "restore": po.restore(data, A, sigma, shape=clean.shape),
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
