"""
Multi-coil MRI
==============

Each coil sees the image through its own sensitivity. Four of them make up for a third of the lines.
"""

import matplotlib.pyplot as plt
import numpy as np
import skimage.data
import skimage.transform

import patchops as po

rng = np.random.default_rng(0)
clean = skimage.transform.resize(skimage.data.shepp_logan_phantom(), (96, 96))
down, right = np.indices(clean.shape) / 96
corners = [(0, 0), (0, 1), (1, 0), (1, 1)]
coils = np.stack(
    [
        np.exp(-((down - a) ** 2) - (right - b) ** 2 + 2j * (a * right + b * down))
        for a, b in corners
    ]
)
lines = (rng.random(96) < 0.25) | (np.abs(np.fft.fftfreq(96)) < 0.05)


def forward(x):
    """Return each coil's measured lines of k-space."""
    return np.fft.fft2(coils * x, norm="ortho") * lines[:, None]


def adjoint(y):
    """Return the coils' images, combined."""
    return (coils.conj() * np.fft.ifft2(y * lines[:, None], norm="ortho")).sum(0)


data = forward(clean) + 0.01 * rng.standard_normal((4, 96, 96, 2)) @ [1, 1j]
images = {
    "zero-filled": adjoint(data).real / (np.abs(coils) ** 2).sum(0),
    "restore": po.restore(data, (forward, adjoint), 0.01, quality="fast"),
}

_, panels = plt.subplots(1, 2, figsize=(5.8, 3.2), layout="constrained")
for axes, (title, image) in zip(panels, images.items(), strict=True):
    axes.imshow(image, cmap="gray", vmin=0, vmax=1)
    axes.set_title(f"{title}, {-10 * np.log10(np.mean((image - clean) ** 2)):.1f} dB")
    axes.set_axis_off()
plt.show()
