"""
Deblurring without the kernel
=============================

`estimate_kernel` finds the path of a shaken camera from the blurred photograph alone.
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy.ndimage
import skimage.data

import patchops as po

turn = np.linspace(0, 4, 300)
path = 1.3 * turn * np.sin(turn) + 1, 4.5 * np.cos(turn) + 1
shake = scipy.ndimage.gaussian_filter(np.histogram2d(*path, np.arange(-7.5, 8))[0], 0.4)
shake /= shake.sum()

scene = skimage.data.camera() / 255
blurred = scipy.ndimage.convolve(scene, shake)[70:270, 150:350]
blurred += 0.005 * np.random.default_rng(0).standard_normal(blurred.shape)

kernel = po.estimate_kernel(blurred, support=15)
images = {
    "blurred": blurred,
    "restored": po.deblur(blurred, kernel, kernel_error=0.004),
    "the kernel that was found": np.pad(kernel, (15 - len(kernel)) // 2) / kernel.max(),
    "the true kernel": shake / shake.max(),
}

_, panels = plt.subplots(1, 4, figsize=(11, 3.1), layout="constrained")
for axes, (title, image) in zip(panels, images.items(), strict=True):
    axes.imshow(image, cmap="gray", vmin=0, vmax=1)
    axes.set_title(title)
    axes.set_axis_off()
plt.show()
