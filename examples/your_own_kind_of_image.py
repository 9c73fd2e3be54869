"""Deblurring a wall with a mixture fitted to another part of it."""

import numpy as np
import skimage.data
from _gallery import SMALL, save, show
from _scanners import best_total_variation, measure

import patchops as po

wall, side, sigma = skimage.data.brick() / 255, 40 if SMALL else 160, 0.02
clean, others = wall[:side, :side], [wall[side:]]
prior = po.GaussianMixturePrior.fit(others, n_components=4 if SMALL else 40, n_patches=500 * side)
A = po.Blur(clean.shape, np.ones((7, 7)) / 49)
data = measure(A, clean, sigma)
estimates = {
    "blurred": data.reshape(clean.shape),
    "total variation": best_total_variation(clean, data, A, 30 if SMALL else 400),
    "shipped mixture": po.restore(data, A, sigma, prior=po.GaussianMixturePrior.natural()),
    "fitted mixture": po.restore(data, A, sigma, prior=prior),
}
show(clean, estimates)
save()
