"""
A patch cost in PyTorch
=======================

`TorchPrior` takes any differentiable cost, and finds its gradient by autograd. ``weight="auto"`` then
finds its scale from the noisy image.
"""

import matplotlib.pyplot as plt
import numpy as np
import skimage.data

import patchops as po


def total_variation(patches):
    """Return that of each 3x3 patch, with its corner rounded."""
    squares = patches.reshape(-1, 3, 3)
    down, across = squares.diff(dim=1)[:, :, :-1], squares.diff(dim=2)[:, :-1]
    return (down**2 + across**2 + 0.02**2).sqrt().sum((1, 2))


clean = skimage.data.camera()[100:164, 200:264] / 255
noisy = np.random.default_rng(0).normal(clean, 0.1)
prior, P = po.TorchPrior(total_variation, (3, 3)), po.PatchExtraction(clean.shape, 3)
result = po.analysis_map(
    noisy, 0.1, prior, P, weight="auto", solver=po.AcceleratedGradient(tol=0.01)
)

images = {"noisy": noisy, f"weight {result.weight:.2g}": result.image}
_, panels = plt.subplots(1, 2, figsize=(5.8, 3.2), layout="constrained")
for axes, (title, image) in zip(panels, images.items(), strict=True):
    axes.imshow(image, cmap="gray", vmin=0, vmax=1)
    axes.set_title(f"{title}, {-10 * np.log10(np.mean((image - clean) ** 2)):.1f} dB")
    axes.set_axis_off()
plt.show()
