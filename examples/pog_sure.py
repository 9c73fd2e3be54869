"""Stein's risk estimate beside the true error of PoG-NLM, as λ varies."""

import numpy as np
from _gallery import add_noise, panels, photograph, save

import patchops as po

clean, sigma = photograph(128, "coins"), 30 / 255
prior = po.PoGPrior(add_noise(clean, sigma), sigma, n_clusters=50)
lams, axes = np.linspace(0, 30, 31), panels(1)
axes.plot(
    lams, [1e3 * np.mean((prior.estimate(lam) - clean) ** 2) for lam in lams], label="true error"
)
axes.plot(lams, [1e3 * prior.sure(lam) for lam in lams], label="SURE")
axes.axvline(prior.lam, color="grey", linestyle=":", label="chosen λ")
axes.set(xlabel="λ", ylabel="mean squared error × 1000")
axes.legend()
save()
