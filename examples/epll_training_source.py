"""
Learning with no clean image
============================

A mixture that is fitted to noisy patches learns the noise too, and then keeps it. Given ``sigma``, the
fit takes the noise out of each covariance.
"""

import matplotlib.pyplot as plt
import numpy as np
import skimage.data
import skimage.transform
from skimage.metrics import peak_signal_noise_ratio as psnr

import patchops as po

clean = skimage.transform.resize(skimage.data.camera()[40:424, 80:464], (128, 128))
sigma = 0.1
noisy = np.random.default_rng(0).normal(clean, sigma)

priors = {
    "fitted to noisy": po.GaussianMixturePrior.fit([noisy], 5, n_components=20),
    "with sigma": po.GaussianMixturePrior.fit([noisy], 5, n_components=20, sigma=sigma),
    "fitted to clean": po.GaussianMixturePrior.fit([clean], 5, n_components=20),
}
images = {name: po.epll(noisy, sigma, prior=prior) for name, prior in priors.items()}

_, panels = plt.subplots(1, 3, figsize=(8.7, 3.2), layout="constrained")
for axes, (title, image) in zip(panels, images.items(), strict=True):
    axes.imshow(image, cmap="gray", vmin=0, vmax=1)
    axes.set_title(
        title
        if image is clean
        else f"{title}, {psnr(clean, image.clip(0, 1), data_range=1):.1f} dB"
    )
    axes.set_axis_off()
plt.show()
