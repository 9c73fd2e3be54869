r"""
CT from photon counts
=====================

A scanner counts photons, with the mean :math:`F(x) = I_0 \exp(-A x)`. A `ForwardModel` takes that law
as it is, with no logarithm of noisy counts.
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse.linalg
import skimage.data
import skimage.transform
from skimage.metrics import peak_signal_noise_ratio as psnr

import patchops as po

clean = skimage.transform.resize(skimage.data.camera()[40:424, 80:464], (96, 96))
A = 4 / len(clean) * po.ParallelBeam(clean.shape, 45)

# %%
# The model needs :math:`F`, and the adjoint of its Jacobian, :math:`r \mapsto -A^T (F(x) \, r)`.
# `restore` tests one against the other before it starts.


def expected(x):
    return 10_000 * np.exp(-(A @ x))


model = po.ForwardModel(expected, lambda x, r: -(A.H @ (expected(x) * r)), clean.shape)
counts = np.random.default_rng(0).poisson(expected(clean))

linearised = scipy.sparse.linalg.lsqr(A, -np.log(counts / 10_000).ravel(), damp=0.1)[0]
images = {
    "truth": clean,
    "least squares": linearised.reshape(clean.shape),
    "restore": po.restore(counts, model, None, noise="poisson"),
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
