"""
How sure is a restoration?
==========================

`sample_posterior` draws images that the data and the prior both find plausible. Where they differ, the
result is a guess.
"""

import matplotlib.pyplot as plt
import numpy as np
import skimage.data
import skimage.transform

import patchops as po

clean = skimage.transform.resize(skimage.data.camera()[40:424, 80:464], (96, 96))
rng, sigma = np.random.default_rng(0), 0.02
seen = np.where(rng.random(clean.shape) < 0.3, rng.normal(clean, sigma), np.nan)

# %%
# With None as the operator, the data is the image itself, and NaN marks what is missing.
# The least and the greatest of 19 samples bound a 90% interval.
samples = po.sample_posterior(seen, None, sigma, n_samples=19)
inside = (samples.min(0) <= clean) & (clean <= samples.max(0))
print(f"The intervals hold the truth at {inside.mean():.0%} of the pixels.")

images = {
    "30% of the pixels": np.nan_to_num(seen),
    "one sample": samples[0],
    "8 × standard deviation": 8 * samples.std(0),
    "8 × error of the mean": 8 * np.abs(samples.mean(0) - clean),
}

_, panels = plt.subplots(1, 4, figsize=(11.6, 3.2), layout="constrained")
for axes, (title, image) in zip(panels, images.items(), strict=True):
    axes.imshow(image, cmap="gray", vmin=0, vmax=1)
    axes.set_title(title)
    axes.set_axis_off()
plt.show()
