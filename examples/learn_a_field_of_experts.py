"""
Learn a prior through the solver
================================

The loss is taken at the minimum of the analysis criterion, and its gradient reaches the experts' filters.
"""

import matplotlib.pyplot as plt
import numpy as np
import skimage.data
import torch

import patchops as po

torch.manual_seed(0)
photograph, sigma = torch.tensor(skimage.data.camera() / 255).float(), 0.1
filters = torch.tensor(5 * po.TransformPrior((5, 5)).transform[1:].T).float().requires_grad_()
P, solver = po.PatchExtraction((32, 32), 5, boundary="reflect"), po.AcceleratedGradient(tol=0.01)


def experts(patches):
    """Return Student's t on the filters' responses, which ignore a patch's mean."""
    return 0.1 * torch.log1p((patches @ (filters - filters.mean(0))) ** 2).sum(1)


prior, optimiser, gains = po.TorchPrior(experts, (5, 5)), torch.optim.Adam([filters], 0.15), []
for top, left in np.random.default_rng(0).integers(60, 280, (40, 2)):
    clean = photograph[top : top + 32, left : left + 32]
    noisy = clean + sigma * torch.randn_like(clean)
    loss = (po.analysis_map(noisy, sigma, prior, P, solver=solver).image - clean).square().mean()
    optimiser.zero_grad()
    loss.log().backward()
    optimiser.step()
    gains.append(10 * np.log10(sigma**2 / loss.item()))

plt.plot(gains)
plt.gca().set(xlabel="step", ylabel="gain on that step's crop, dB")
plt.show()
