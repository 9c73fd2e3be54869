"""
One Sinkhorn sweep is enough
============================

Non-local means divides the rows of its affinities by their sums. A `SmoothingFilter` can do so to the
columns first, and repeat until it is symmetric. The first sweep gives nearly all of the gain.
"""

import matplotlib.pyplot as plt
import numpy as np
import skimage.data
import skimage.transform
from skimage.metrics import peak_signal_noise_ratio as psnr

import patchops as po

sigma, sweeps = 20 / 255, range(7)
kernel = po.NLMKernel(patch_size=5, h_range=5 * sigma, h_space=10, search_radius=20)
_, axes = plt.subplots(figsize=(6, 3.5), layout="constrained")
for name in "camera", "coins", "brick":
    clean = skimage.transform.resize(getattr(skimage.data, name)(), (100, 100)).astype(np.float32)
    noisy = np.random.default_rng(0).normal(clean, sigma).astype(np.float32)
    filters = [po.SmoothingFilter(noisy, kernel, "sinkhorn", iterations=n) for n in sweeps]
    scores = np.array([psnr(clean, F @ noisy) for F in filters])
    axes.plot(sweeps, scores - scores[0], "o-", label=name)
axes.set(xlabel="column-then-row sweeps", ylabel="gain over NLM (dB)")
axes.legend()
plt.show()
