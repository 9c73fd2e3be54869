"""A denoiser of series that are locally of low rank along time."""

import functools
import itertools
import math
from dataclasses import replace

import numpy as np

from patchops._runtime.checks import Array
from patchops.denoisers.base import Denoiser, DenoiserContext, run
from patchops.operators.spectrum import correlation_area

# A block's side and stride, by a frame's axes. Blocks go to the denoiser in batches of so many values.
_BLOCKS = {1: (512, 256), 2: (24, 12), 3: (20, 15)}
_BATCH_VALUES = 1 << 21


class LocalSubspace(Denoiser):
    """In each block of a series, denoise the principal components along time as images.

    Of T frames of n pixels, noise alone gives variances up to ``σ² (1 + √(T/n))²`` (Marchenko and
    Pastur). Weaker components are dropped. The others have the noise of one frame, and go to `denoiser`
    side by side; but past the share `most` of a block's, a Wiener gain serves. Time is the first
    axis, and any spectrum is that of a frame.
    """

    takes_spectrum = True
    takes_tensors = False

    def __init__(self, denoiser: Denoiser, most: float = 1.0) -> None:
        super().__init__()
        self._most = most
        self._denoiser, self.any_channels = denoiser, denoiser.any_channels

    def denoise(self, image: Array, sigma: float, context: DenoiserContext) -> Array:
        """Average the blocks under a window that hides their seams."""
        space = image.shape[1:-1]
        side, stride = _BLOCKS[len(space)]
        sides = [n if 4 * n < 5 * side else side for n in space]
        starts = [
            np.linspace(0, n - k, math.ceil((n - k) / stride) + 1).round().astype(int)
            for n, k in zip(space, sides, strict=True)
        ]
        blocks = [
            (slice(None), *map(slice, corner, np.add(corner, sides)))
            for corner in itertools.product(*starts)
        ]
        lines = (np.sin(np.pi * (np.arange(k) + 1) / (k + 1)) for k in sides)
        window = functools.reduce(np.multiply.outer, lines)[..., None].astype(image.dtype)
        total, mass = np.zeros_like(image), np.zeros((1, *space, 1), image.dtype)
        count = max(_BATCH_VALUES // image[blocks[0]].size, 1)
        for batch in (blocks[i : i + count] for i in range(0, len(blocks), count)):
            estimates = self._denoised(np.stack([image[block] for block in batch]), sigma, context)
            for block, estimate in zip(batch, estimates, strict=True):
                total[block] += window * estimate
                mass[block] += window
        return total / mass

    def _denoised(self, blocks: Array, sigma: float, context: DenoiserContext) -> Array:
        means = blocks.mean(tuple(range(2, blocks.ndim - 1)), keepdims=True)
        rows = (blocks - means).reshape(*blocks.shape[:2], -1)
        variances, bases = np.linalg.eigh(rows @ rows.mT / rows.shape[-1])
        samples, level = rows.shape[-1] / correlation_area(context.spectrum), sigma**2
        if context.spectrum is not None:
            level *= context.spectrum.variances.mean()
        kept = variances > level * (1 + math.sqrt(rows.shape[1] / samples)) ** 2
        kept[:, -1] = True  # A picture too faint to show pixel by pixel may yet be smooth.
        bases = bases * np.where(bases.sum(1, keepdims=True) < 0, np.float32(-1), np.float32(1))
        components = bases.mT @ rows
        gains = kept * (1 - level / np.maximum(variances, level))
        kept[:, : -max(math.ceil(self._most * rows.shape[1]), 2)] = False
        mosaic = components[kept].reshape(-1, *blocks.shape[3:])
        inner = replace(context, pilots=(), units=None, series=False)
        components[kept] = run(self._denoiser, mosaic, sigma, inner).reshape(-1, rows.shape[-1])
        components[~kept] *= gains[~kept, None]
        return (bases @ components).reshape(blocks.shape) + means
