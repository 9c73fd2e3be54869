"""The error of non-local means rises once its search window grows past a few pixels."""

import numpy as np
from _gallery import add_noise, panels, photograph, save

import patchops as po

sigma, radii, axes = 20 / 255, [1, 2, 3, 4, 6, 8, 12, 16, 24], panels(1)
for name in "camera", "coins", "brick":
    clean = photograph(256, name)
    noisy = add_noise(clean, sigma)
    estimates = (po.nlm(noisy, sigma, search_radius=r, h_space=np.inf, centre="max") for r in radii)
    axes.plot(
        radii, [255 * np.sqrt(np.mean((x - clean) ** 2)) for x in estimates], "o-", label=name
    )
axes.set(xlabel="search radius", ylabel="root-mean-square error")
axes.legend()
save()
