"""CT from 30 views, beside total variation at its best weight."""

from _gallery import SMALL, photograph, save, show
from _scanners import best_total_variation, measure, projector

import patchops as po

clean, sigma = photograph(192), 0.2
A = projector(len(clean), 30)
sinogram = measure(A, clean, sigma)
ours = po.restore(sinogram, A, sigma, shape=clean.shape, bounds=(0, None))
baseline = best_total_variation(clean, sinogram, A, 30 if SMALL else 400)
show(clean, {"truth": clean, "total variation": baseline, "patchops": ours})
save()
