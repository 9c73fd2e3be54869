"""
What a synthesis prior believes
===============================

A synthesis prior says that an image is the average of independent patches. `sample_synthesis` draws such
images: the more the patches overlap, the more their edges average away.
"""

import matplotlib.pyplot as plt
import numpy as np

import patchops as po

prior, images = po.GaussianMixturePrior.natural(), {}
for stride in 8, 4, 1:
    P = po.PatchExtraction((96, 96), 8, stride=stride, boundary="periodic")
    sample = po.sample_synthesis(prior, P, seed=0)
    images[f"stride {stride}"] = 0.5 + sample / (6 * np.std(sample))

_, panels = plt.subplots(1, 3, figsize=(8.7, 3.2), layout="constrained")
for axes, (title, image) in zip(panels, images.items(), strict=True):
    axes.imshow(image, cmap="gray", vmin=0, vmax=1)
    axes.set_title(title)
    axes.set_axis_off()
plt.show()
