"""What each mechanism of the inverse problems is worth: the loss on random problems without it."""

from unittest.mock import patch

import numpy as np

from benchmarks.protocol import table
from benchmarks.random_problems import COUNT, solved
from patchops.formulations import initialisation
from patchops.methods import tuned
from patchops.methods.inverse import building, deconvolution, highlights, options, reconstruction


def _nowhere(pixels, *_):
    return np.zeros(pixels.shape, bool)


# Each is an attribute, and the value that turns its mechanism off.
WITHOUT = {
    "a second solve at a wider range": (tuned, "INVERSE_WIDEST", 1),
    "smoothing before a range at low SNR": (tuned, "INVERSE_LOW_SNR", np.inf),
    "highlights": (building, "with_highlights", lambda problem, grid: problem),
    "their Richardson-Lucy start": (highlights, "_RICHARDSON_LUCY_STEPS", 0),
    "their floor": (tuned, "HIGHLIGHT_RING", 1e18),
    "their floor beside a peak": (tuned, "HIGHLIGHT_NEAR_RING", 1e9),
    "their extra variance": (tuned, "HIGHLIGHT_SLACK", 0),
    "a logarithmic start": (initialisation, "_compressed", lambda values, *_: values),
    "the noise model's floor": (options.Options, "limits_for", lambda self, *_: self.limits),
    "flux conservation": (reconstruction, "_with_flux_conserved", lambda problem, u: u),
    "masking hot pixels": (deconvolution, "too_sharp", _nowhere),
    "a robust start": (building, "without_outliers", lambda pixels: (_nowhere(pixels), pixels)),
}


def ablations(run):
    photographs, step = run.tuning_images(), 30 if run.quick else 1
    sets = {False: range(0, COUNT, step), True: range(COUNT, COUNT + 100, step)}

    def gains():
        return [
            np.array([solved(index, photographs, harsh=harsh)[1] for index in indices])
            for harsh, indices in sets.items()
        ]

    def row(name):
        with patch.object(*WITHOUT[name]):
            losses = [whole - part for whole, part in zip(base, gains(), strict=True)]
        return name, *(f(loss) for loss in losses for f in (np.mean, np.max))

    base, header = gains(), ["without", "mean", "greatest", "mean, harsh", "greatest, harsh"]
    table("Loss in dB on random problems", header, map(row, WITHOUT))
