"""MRI from a quarter of k-space, beside total variation at its best weight."""

from _gallery import SMALL, photograph, save, show
from _scanners import best_total_variation, measure, undersampled_fourier

import patchops as po

clean, sigma = photograph(192), 0.01
A = undersampled_fourier(len(clean), 4)
data = measure(A, clean, sigma)
zero_filled = (A.H @ data).real.reshape(clean.shape)
baseline = best_total_variation(clean, data, A, 30 if SMALL else 400)
show(
    clean,
    {
        "zero-filled": zero_filled,
        "total variation": baseline,
        "patchops": po.restore(data, A, sigma),
    },
)
save()
