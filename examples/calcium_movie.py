"""
A cell's trace in a calcium movie
=================================

With `time_axis`, each frame gains from the others, and transients keep their height. The noise, of
a few photons a pixel, is estimated from the movie.
"""

import matplotlib.pyplot as plt
import numpy as np

import patchops as po

rng, frames, side = np.random.default_rng(1), 80, 48
rows, columns = np.indices((side, side))
light = np.full((frames, side, side), 3.0)
for row, column in [(24, 24), *rng.uniform(4, side - 4, (7, 2))]:
    spikes = 10.0 * (rng.random(frames) < 0.05)
    trace = np.convolve(spikes, np.exp(-np.arange(frames) / 4))[:frames]
    cell = 1 / (1 + np.exp(2 * (np.hypot(rows - row, columns - column) - 4)))
    light += cell * (3 + trace[:, None, None])

movie = rng.poisson(light)
restored = po.denoise(movie, time_axis=0, quality="fast")

_, (left, middle, right) = plt.subplots(
    1, 3, figsize=(11, 3), width_ratios=(1, 1, 2.4), layout="constrained"
)
peak = light[:, 24, 24].argmax()
for axes, title, series in (left, "measured", movie), (middle, "restored", restored):
    axes.imshow(series[peak], cmap="gray", vmin=0, vmax=light.max())
    axes.set_title(title)
    axes.set_axis_off()
right.plot(movie[:, 24, 24], color="silver", label="measured")
right.plot(restored[:, 24, 24], label="restored")
right.plot(light[:, 24, 24], "k:", label="true")
right.set(xlabel="frame", ylabel="photons", title="the middle pixel")
right.legend()
plt.show()
