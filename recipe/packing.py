"""A cascade in half precision, for shipping."""

import numpy as np

from patchops.cascade.weights import named


def _rounded(atoms, axis):
    """Round the running sums, so that atoms with zero mean keep it exactly."""
    peaks = np.abs(atoms).max(axis, keepdims=True).clip(2.0**-14)
    unit = 2 ** (np.ceil(np.log2(peaks)) - 10)
    return unit * np.diff(np.rint(np.cumsum(atoms, axis, float) / unit), axis=axis, prepend=0)


def save_packed(cascade, path):
    rounds = []
    for weights in cascade._rounds:
        W, D, channels = weights["W"].copy(), weights["D"], cascade.channels
        atoms, size = D.shape
        W[:size] = _rounded(W[:size].reshape(-1, channels, atoms), 0).reshape(size, atoms)
        D = _rounded(D.reshape(atoms, -1, channels), 1).reshape(D.shape)
        rounds.append(weights | {"W": W, "D": D})
    cascade.save(path)
    with np.load(path) as file:
        arrays = dict(file) | {name: a.astype(np.float16) for name, a in named(rounds).items()}
    np.savez_compressed(path, **arrays)
