"""
Filling a large hole
====================

A prior on small patches is smooth in the middle of a wide hole. There `inpaint` copies the image's own
patches instead, which continue its lines and texture.
"""

import matplotlib.pyplot as plt
import numpy as np
import skimage.data

import patchops as po

wall = skimage.data.brick()[150:400, 150:400] / 255
hole = np.zeros(wall.shape, bool)
hole[105:145, 105:145] = True

images = {
    "a hole 40 pixels wide": wall * ~hole,
    'large_holes="prior"': po.inpaint(wall * ~hole, hole, large_holes="prior", quality="fast"),
    "the default": po.inpaint(wall * ~hole, hole),
}

_, panels = plt.subplots(1, 3, figsize=(8.7, 3.2), layout="constrained")
for axes, (title, image) in zip(panels, images.items(), strict=True):
    axes.imshow(image, cmap="gray", vmin=0, vmax=1)
    axes.set_title(title)
    axes.set_axis_off()
plt.show()
