"""
Learn a blur kernel through ``restore``
=======================================

One pair of a sharp and a blurred image calibrates the kernel with which the restoration is best.
"""

import matplotlib.pyplot as plt
import numpy as np
import skimage.data
import torch

import patchops as po

torch.manual_seed(0)
clean, sigma = torch.tensor(skimage.data.camera()[110:158, 220:268] / 255).float(), 0.01
true = np.eye(5) / 5
blurred = po.Blur(clean.shape, true) @ clean + sigma * torch.randn_like(clean)

logits = torch.zeros(25, requires_grad=True)
optimiser = torch.optim.Adam([logits], 0.3)
for _ in range(20):
    kernel = logits.softmax(0).reshape(5, 5)
    A = po.Blur(clean.shape, kernel)
    restored = po.restore(blurred, A, 2 * sigma, quality="fast", data_range=1)
    optimiser.zero_grad()
    (restored - clean).square().mean().log().backward()
    optimiser.step()

images = {"blurred": blurred, "restored": restored, "learned kernel": kernel}
_, panels = plt.subplots(1, 3, figsize=(8.7, 3.2), layout="constrained")
for axes, (title, image) in zip(panels, images.items(), strict=True):
    axes.imshow(image.detach(), cmap="gray")
    axes.set(title=title, xticks=[], yticks=[])
plt.show()
