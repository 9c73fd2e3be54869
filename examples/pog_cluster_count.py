r"""
How many clusters for PoG-NLM?
==============================

`PoGPrior` picks the number of clusters :math:`k` at which :math:`\delta(k) = 1`. Here :math:`\delta` is
the clusters' variance over what the noise and the spatial width alone would give. More clusters can do
better still, so ``n_clusters`` is worth a try.
"""

import matplotlib.pyplot as plt
import numpy as np
import skimage.data
import skimage.transform
from skimage.metrics import peak_signal_noise_ratio as psnr

import patchops as po

clean = skimage.transform.resize(skimage.data.camera()[40:424, 80:464], (128, 128))
sigma = 60 / 255
noisy = np.random.default_rng(0).normal(clean, sigma)

chosen = po.PoGPrior(noisy, sigma).n_clusters
counts = np.ceil(chosen * np.geomspace(0.3, 3, 7)).astype(int)
priors = [po.PoGPrior(noisy, sigma, n_clusters=k) for k in counts]

curves = {
    "δ(k)": [prior.delta for prior in priors],
    "PSNR (dB)": [psnr(clean, prior.estimate()) for prior in priors],
}
_, panels = plt.subplots(1, 2, figsize=(8, 3.2), layout="constrained")
for axes, (label, values) in zip(panels, curves.items(), strict=True):
    axes.plot(counts, values, "o-")
    axes.axvline(chosen, color="grey", linestyle=":")
    axes.set(xlabel="clusters k (dotted: the search's choice)", ylabel=label)
plt.show()
