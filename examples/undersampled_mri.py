"""
MRI from a quarter of k-space
=============================

`FourierSampling` has a closed-form data step, so each iteration of `restore` costs two FFTs and the prior.
"""

import matplotlib.pyplot as plt
import numpy as np
import skimage.data
import skimage.transform
from skimage.metrics import peak_signal_noise_ratio as psnr

import patchops as po

clean = skimage.transform.resize(skimage.data.camera()[40:424, 80:464], (128, 128))
rng, sigma = np.random.default_rng(0), 0.01

# %%
# Keep the central rows of k-space, and others at random. The mask is in the order of NumPy's FFT.
frequency = np.abs(np.fft.fftfreq(len(clean)))
rank = np.where(frequency <= 0.04, 0, frequency * rng.exponential(size=len(clean)))
sampled = np.zeros(clean.shape, bool)
sampled[np.argsort(rank)[: len(clean) // 4]] = True

A = po.FourierSampling(sampled)
k_space = A @ clean.ravel() + sigma * rng.standard_normal((A.shape[0], 2)) @ [1, 1j]

# %%
# This image is real. For one with a phase, add ``complex_image=True``.
images = {
    "truth": clean,
    "zero-filled": (A.H @ k_space).real.reshape(clean.shape),
    "restore": po.restore(k_space, A, sigma),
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
