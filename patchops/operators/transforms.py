"""Orthonormal transforms of patches, as matrices with one atom a row."""

import functools

import numpy as np
import scipy.fft

from patchops._runtime.checks import Array


def dct_matrix(shape: tuple[int, ...]) -> Array:
    """Return the separable DCT-II of flat patches of this shape. Row 0 is the constant."""
    factors = [scipy.fft.dct(np.eye(n), norm="ortho", axis=0) for n in shape]
    return functools.reduce(np.kron, factors)


def haar_matrix(size: int) -> Array:
    """Return the Haar transform; a length that is no power of two is halved unevenly."""
    rows, spans = [np.full(size, size**-0.5)], [(0, size)]
    for start, stop in spans:
        if stop - start > 1:
            middle, row = (start + stop) // 2, np.zeros(size)
            row[start:middle], row[middle:stop] = 1 / (middle - start), -1 / (stop - middle)
            rows.append(row / np.linalg.norm(row))
            spans += [(start, middle), (middle, stop)]
    return np.array(rows)
