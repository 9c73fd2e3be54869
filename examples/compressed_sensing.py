"""An image from a quarter as many random projections as it has pixels."""

import numpy as np
from _gallery import SMALL, photograph, save, show
from _scanners import best_total_variation, measure

import patchops as po

clean, sigma = photograph(64), 0.01
A = np.random.default_rng(0).standard_normal((clean.size // 4, clean.size)) / len(clean)
data = measure(A, clean, sigma)
baseline = best_total_variation(clean, data, A, 30 if SMALL else 400)
show(
    clean,
    {
        "truth": clean,
        "total variation": baseline,
        "patchops": po.restore(data, A, sigma, shape=clean.shape),
    },
)
save()
