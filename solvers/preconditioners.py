"""Stand-ins for the inverse of a positive matrix on a grid, which a fast transform applies.

A matrix that does the same at every place is nearly diagonal in the DCT's basis, or the FFT's. Its response
to two flat spectra shows that diagonal, and by how much it is not.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage

from .linear import Array, Linear
from .tensors import (
    cast,
    detached,
    is_complex,
    on_host,
    placed,
)

BASES = "DCT", "FFT"
_LEAST_GRID = 256


class Spectrum(NamedTuple):
    """A matrix's diagonal in a basis, and the size of its other entries in each row."""

    diagonal: Array
    rest: Array


def grid_of(operators: list[Linear], size: int, side: str = "dims") -> tuple[int, ...]:
    """Return an array's shape, if an operator tells it and it is large enough to repay a transform."""
    shapes = [tuple(getattr(L.operator, side, None) or ()) for L in operators]
    return max([(size,), *(s for s in shapes if np.prod(s) == size >= _LEAST_GRID)], key=len)


def spectrum(apply: Callable[[Array], Array], like: Array, basis: str) -> Spectrum:
    """Measure a matrix that acts on flat arrays. `like` has the grid's shape."""
    given, like = like, detached(like)
    (forward, inverse), rng, found = _transforms(basis, like), np.random.default_rng(0), []
    for _ in range(2):
        phases = np.sign(forward(rng.standard_normal(like.shape).astype(like.dtype)) + 1e-30)
        image = detached(apply(placed(inverse(phases).ravel(), given)))
        found.append(forward(image.reshape(like.shape)) * phases.conj())
    spread = scipy.ndimage.uniform_filter(np.abs(found[0] - found[1]), 3, mode="nearest")
    return Spectrum(np.abs(found[0] + found[1]) / 2, spread.clip(0))


def inverse_of(spectra: dict[str, Spectrum], like: Array) -> Callable[[Array], Array]:
    """Return the stand-in, in the basis that suits the matrix best."""
    sizes = {name: np.maximum(*each) for name, each in spectra.items()}
    sizes = {name: np.maximum(size, 1e-7 * size.max()) for name, size in sizes.items()}
    if not all(size.all() for size in sizes.values()):
        return lambda r: r
    like = detached(like)
    basis = min(sizes, key=lambda name: np.mean(spectra[name].rest / sizes[name]))
    (forward, inverse), gains = _transforms(basis, like), cast(1 / sizes[basis], like)
    return functools.partial(
        on_host, lambda r: inverse(gains * forward(r.reshape(like.shape))).ravel()
    )


def _transforms(basis: str, like: Array) -> tuple[Any, Any]:
    if basis == "DCT":
        return lambda x: scipy.fft.dctn(x, norm="ortho"), lambda x: scipy.fft.idctn(x, norm="ortho")
    if is_complex(like):
        return scipy.fft.fftn, scipy.fft.ifftn
    return scipy.fft.rfftn, lambda x: scipy.fft.irfftn(x, like.shape)
