r"""
Estimating the error without the truth
======================================

PoG-NLM mixes the noisy image back in with a weight :math:`\lambda`. Stein's unbiased risk estimate
(SURE) predicts the error of each :math:`\lambda` from the noisy image alone. It is too low, since it
ignores how the clusters follow the noise, but its minimum is about right. For any other prior,
`choose_weight` does the same.
"""

import matplotlib.pyplot as plt
import numpy as np
import skimage.data
import skimage.transform

import patchops as po

clean, sigma = skimage.transform.resize(skimage.data.coins(), (128, 128)), 30 / 255
prior = po.PoGPrior(np.random.default_rng(0).normal(clean, sigma), sigma, n_clusters=50)

lams = np.linspace(0, 30, 31)
errors = [np.mean((prior.estimate(lam) - clean) ** 2) for lam in lams]

_, axes = plt.subplots(figsize=(6, 3.5), layout="constrained")
axes.plot(lams, errors, label="true error")
axes.plot(lams, [prior.sure(lam) for lam in lams], label="SURE")
axes.axvline(prior.lam, color="grey", linestyle=":", label="chosen λ")
axes.set(xlabel="λ", ylabel="mean squared error")
axes.legend()
plt.show()
