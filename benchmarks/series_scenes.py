"""Series whose frames differ in contrast but not in place. Time is their first axis."""

import numpy as np
import scipy.ndimage


def calcium(rng, frames=48, side=96):
    """Return the mean photons of cells that fire now and then."""
    down, right = np.indices((side, side))
    movie = np.ones((frames, 1, 1)) * (
        4 + 6 * scipy.ndimage.gaussian_filter(rng.normal(size=down.shape), 2)
    )
    for row, column in rng.uniform(4, side - 4, (side**2 // 350, 2)):
        spikes = rng.uniform(4, 10) * (rng.random(frames) < 0.05)
        trace = np.convolve(spikes, np.exp(-np.arange(frames) / rng.uniform(2, 8)))[:frames]
        cell = 1 / (
            1 + np.exp(2 * (np.hypot(down - row, right - column) - rng.uniform(2, 5)).clip(-9, 9))
        )
        movie += cell * (3 + trace[:, None, None])
    return movie.clip(0.5)


def diffusion(rng, directions=30, shape=(20, 48, 48)):
    """Return volumes of tissue with crossing fibres, and their b-values. The first two have none."""

    def field(width, *count):
        smooth = scipy.ndimage.gaussian_filter(
            rng.normal(size=(*count, *shape)), width, axes=(-3, -2, -1)
        )
        return smooth / smooth.std()

    gradients = rng.normal(size=(directions, 3))
    gradients /= np.linalg.norm(gradients, axis=1, keepdims=True)
    tissues = np.exp(3 * field(1.5, 4))
    tissues /= tissues.sum(0)
    signal = 0.9 * tissues[0] * np.exp(-0.8) + 1.8 * tissues[1] * np.exp(-3)
    for share in tissues[2:]:
        fibres = field(4, 3)
        cosines = np.tensordot(gradients, fibres / np.linalg.norm(fibres, axis=0), 1)
        signal = signal + 0.7 * share * np.exp(-0.3 - 1.4 * cosines**2)
    plain = np.tensordot([0.9, 1.8, 0.7, 0.7], tissues, 1)
    head = np.hypot(*(np.indices(shape[1:]) - shape[1] / 2)) < 0.45 * shape[1]
    return head * np.concatenate([[plain, plain], signal]), np.r_[0, 0, [1000] * directions]
