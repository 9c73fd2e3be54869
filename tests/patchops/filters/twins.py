"""Dense affinity matrices, written from their formulas."""

import numpy as np
from scipy.spatial.distance import cdist


def centred_patches(guide, size):
    """Return a row for each pixel of an image with channels last."""
    ndim = guide.ndim - 1
    padded = np.pad(guide, [(size // 2, size // 2)] * ndim + [(0, 0)], "symmetric")
    windows = np.lib.stride_tricks.sliding_window_view(padded, (size,) * ndim + guide.shape[-1:])
    return windows.reshape(guide[..., 0].size, -1)


def affinities(guide, size, h_range, h_space, radius=np.inf, patch_sigma=np.inf):
    ndim = guide.ndim - 1
    places = np.indices(guide.shape[:-1]).reshape(ndim, -1).T
    window = np.exp(-((np.indices((size,) * ndim) - size // 2) ** 2).sum(0) / (2 * patch_sigma**2))
    patches = centred_patches(guide, size) * np.repeat(
        np.sqrt(window / window.mean()), guide.shape[-1]
    )
    exponent = (
        cdist(patches, patches, "sqeuclidean") / h_range**2
        + cdist(places, places, "sqeuclidean") / h_space**2
    )
    return np.exp(-exponent / 2) * (cdist(places, places, "chebyshev") <= radius)


def normalised(W, sweeps):
    for _ in range(sweeps):
        W = W / W.sum(0)
        W = W / W.sum(1, keepdims=True)
    return W / W.sum(1, keepdims=True)
