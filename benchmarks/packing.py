"""``python -m benchmarks.packing IN OUT`` stores a cascade in half precision, for shipping."""

import sys

import numpy as np

import patchops as po


def _rounded(atoms, axis):
    """Round the running sums, so that atoms with zero mean keep it exactly."""
    peaks = np.abs(atoms).max(axis, keepdims=True).clip(2.0**-14)
    unit = 2 ** (np.ceil(np.log2(peaks)) - 10)
    return unit * np.diff(np.rint(np.cumsum(atoms, axis, float) / unit), axis=axis, prepend=0)


def pack(source, target):
    cascade = po.PatchCascade.load(source)
    cascade.save(target)
    with np.load(target) as file:
        arrays = dict(file)
    channels = cascade.channels
    for k, step in enumerate(cascade._steps):
        width, size = step.D.shape
        W = _rounded(step.W.reshape(-1, size // channels, channels, width), 1)
        D = _rounded(step.D.reshape(width, -1, channels), 1)
        arrays[f"W{k}"], arrays[f"D{k}"] = W.reshape(step.W.shape), D.reshape(step.D.shape)
    weights = {name: a.astype(np.float16) for name, a in arrays.items() if name[-1].isdigit()}
    np.savez_compressed(target, **arrays | weights)


if __name__ == "__main__":
    pack(*sys.argv[1:])
