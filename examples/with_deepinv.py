"""
Deblurring with deepinv
=======================

A deepinv physics is an operator for `restore`, and `for_deepinv` makes `denoise` a denoiser for deepinv's
solvers.
"""

import deepinv
import matplotlib.pyplot as plt
import numpy as np
import skimage.data
import torch

import patchops as po

torch.manual_seed(0)
clean = torch.tensor(skimage.data.camera()[100:228, 190:318] / 255).float()[None, None]
sigma, kernel = 0.01, torch.ones(1, 1, 5, 5) / 25
physics = deepinv.physics.BlurFFT(clean.shape[1:], kernel)
blurred = physics.A(clean) + sigma * torch.randn_like(clean)

images = {
    "blurred": blurred[0, 0].numpy(),
    "restore": po.restore(blurred, physics, sigma).numpy(),
    "DPIR, our denoiser": deepinv.optim.DPIR(sigma, po.for_deepinv())(blurred, physics)[
        0, 0
    ].numpy(),
}

_, panels = plt.subplots(1, 3, figsize=(8.7, 3.2), layout="constrained")
for axes, (title, image) in zip(panels, images.items(), strict=True):
    axes.imshow(image, cmap="gray", vmin=0, vmax=1)
    axes.set_title(f"{title}, {-10 * np.log10(np.mean((image - clean.numpy()) ** 2)):.1f} dB")
    axes.set_axis_off()
plt.show()
