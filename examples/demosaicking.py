"""
Demosaicking
============

A Bayer sensor measures one colour at each pixel. The other two are holes, which `inpaint` fills as it
removes the noise.
"""

import matplotlib.pyplot as plt
import numpy as np
import skimage.data

import patchops as po

clean = skimage.data.astronaut()[60:188, 160:288] / 255
measured = np.tile([[0, 1], [1, 2]], (64, 64))[..., None] == np.arange(3)
mosaic = measured * np.random.default_rng(0).normal(clean, 0.02)
restored = po.inpaint(mosaic, ~measured, 0.02, channel_axis=-1)

score = -10 * np.log10(np.mean((restored - clean) ** 2))
_, panels = plt.subplots(1, 2, figsize=(5.8, 3.2), layout="constrained")
for axes, title, image in zip(
    panels, ["mosaic", f"inpaint, {score:.1f} dB"], [mosaic, restored], strict=True
):
    axes.imshow(image.clip(0, 1))
    axes.set(title=title, xticks=[], yticks=[])
plt.show()
