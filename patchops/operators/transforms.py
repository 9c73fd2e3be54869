"""Orthonormal transforms of patches, as matrices with one atom a row."""

import functools

import numpy as np
import scipy.fft

from patchops._checks import Array


def dct_matrix(shape: tuple[int, ...]) -> Array:
    """Return the separable DCT-II of flat patches of this shape. Row 0 is the constant."""
    factors = [scipy.fft.dct(np.eye(n), norm="ortho", axis=0) for n in shape]
    return functools.reduce(np.kron, factors)
