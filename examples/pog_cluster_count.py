"""δ(k) beside PSNR. The search stops at δ = 1; more clusters can do better still."""

import numpy as np
from _gallery import add_noise, panels, photograph, psnr, save

import patchops as po

clean, sigma = photograph(128), 60 / 255
noisy = add_noise(clean, sigma)
chosen = po.PoGPrior(noisy, sigma).n_clusters
counts = np.ceil(chosen * np.geomspace(0.3, 3, 9)).astype(int)
priors = [po.PoGPrior(noisy, sigma, n_clusters=k) for k in counts]
curves = {
    "δ(k)": [p.delta for p in priors],
    "PSNR, dB": [psnr(clean, p.estimate()) for p in priors],
}
for axes, (label, values) in zip(panels(2), curves.items(), strict=True):
    axes.plot(counts, values, "o-")
    axes.axvline(chosen, color="grey", linestyle=":")
    axes.set(xlabel="clusters k (dotted: the search's choice)", ylabel=label)
save()
