r"""
Phase retrieval
===============

A detector sees only the magnitudes :math:`|\mathcal{F}(m_k x)|` of two coded diffraction patterns. The
problem is not convex, but for a real, positive image the default start is enough.
"""

import matplotlib.pyplot as plt
import numpy as np
import skimage.data
import skimage.transform
from skimage.metrics import peak_signal_noise_ratio as psnr

import patchops as po

clean = skimage.transform.resize(skimage.data.camera()[40:424, 80:464], (128, 128))
rng, sigma = np.random.default_rng(0), 0.04
masks = np.exp(2j * np.pi * rng.random((2, *clean.shape)))


def field(x):
    return np.fft.fft2(masks * x, norm="ortho")


def adjoint(x, r):
    """Give r the field's phase, and send it back through the masks."""
    return (masks.conj() * np.fft.ifft2(r * np.exp(1j * np.angle(field(x))), norm="ortho")).sum(0)


model = po.ForwardModel(lambda x: np.abs(field(x)), adjoint, clean.shape)
magnitudes = rng.normal(model.forward(clean), sigma)

# %%
# The classical answer, error reduction, has no prior and keeps the noise.
classical = np.full(clean.shape, 0.5)
for _ in range(200):
    classical = (adjoint(classical, magnitudes).real / 2).clip(0, 1)

images = {
    "truth": clean,
    "error reduction": classical,
    "restore": po.restore(magnitudes, model, sigma),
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
