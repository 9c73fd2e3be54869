"""EPLL with a mixture fitted to the noisy, the pre-denoised or the clean image."""

from _gallery import SMALL, add_noise, photograph, save, show

import patchops as po

clean, sigma = photograph(128), 40 / 255
noisy = add_noise(clean, sigma)
estimates = {}
for name, source in {"noisy": noisy, "denoised": po.denoise(noisy, sigma), "clean": clean}.items():
    prior = po.GaussianMixturePrior.fit([source], 5, n_components=5 if SMALL else 100)
    estimates[f"fitted to {name}"] = po.epll(noisy, sigma, prior=prior)
show(clean, estimates | {"shipped model": po.epll(noisy, sigma)})
save()
