"""
Parallel MRI with SigPy
=======================

A SigPy ``Linop`` is an operator for `restore`, and `for_sigpy` makes `denoise` a prox for SigPy's solvers.
"""

import matplotlib.pyplot as plt
import numpy as np
import sigpy
import sigpy.mri
import skimage.data
import skimage.transform

import patchops as po

rng = np.random.default_rng(0)
clean = skimage.transform.resize(skimage.data.camera()[40:424, 80:464], (96, 96))
clean = clean * np.exp(1j * np.linspace(0, 2, 96))

lines = (rng.random((96, 1)) < 0.2) | (np.abs(np.arange(96) - 48) < 5)[:, None]
A = sigpy.mri.linop.Sense(sigpy.mri.birdcage_maps((4, 96, 96)), weights=lines * np.ones(96))
sigma = 0.01
k_space = A(clean) + lines * sigma * (rng.standard_normal((*A.oshape, 2)) @ [1, 1j])

prox = po.for_sigpy(A.ishape, 2 * sigma)
images = {
    "zero-filled": A.H(k_space),
    "restore": po.restore(k_space, A, sigma, complex_image=True),
    "SigPy's solver, our prox": sigpy.app.LinearLeastSquares(
        A, k_space, proxg=prox, max_iter=30, show_pbar=False
    ).run(),
}

_, panels = plt.subplots(1, 3, figsize=(8.7, 3.2), layout="constrained")
for axes, (title, image) in zip(panels, images.items(), strict=True):
    axes.imshow(np.abs(image), cmap="gray", vmin=0, vmax=1)
    axes.set_title(f"{title}, {-10 * np.log10(np.mean(np.abs(image - clean) ** 2)):.1f} dB")
    axes.set_axis_off()
plt.show()
