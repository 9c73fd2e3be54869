"""
Non-local means is best when local
==================================

With no spatial weight, the error of `nlm` on most images rises once its search reaches past a few pixels:
the many poor matches outvote the few good ones. So its default has a narrow spatial weight.
"""

import matplotlib.pyplot as plt
import numpy as np
import skimage.data
import skimage.transform

import patchops as po

sigma, radii = 20 / 255, [1, 2, 3, 4, 6, 8, 12, 16, 24]
_, axes = plt.subplots(figsize=(6, 3.5), layout="constrained")
for name in "camera", "coins", "brick":
    clean = skimage.transform.resize(getattr(skimage.data, name)(), (256, 256))
    noisy = np.random.default_rng(0).normal(clean, sigma)
    results = [po.nlm(noisy, sigma, search_radius=r, h_space=np.inf, centre="max") for r in radii]
    axes.plot(radii, [255 * np.sqrt(np.mean((x - clean) ** 2)) for x in results], "o-", label=name)
axes.set(xlabel="search radius", ylabel="root-mean-square error")
axes.legend()
plt.show()
