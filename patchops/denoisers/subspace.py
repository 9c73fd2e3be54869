"""A denoiser of many channels, which works on the few combinations of them that hold the picture."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from patchops._runtime.checks import Array, whole_number
from patchops.denoisers.adapters import as_denoiser
from patchops.denoisers.base import Denoiser, DenoiserContext, in_numpy, run, whitened
from patchops.operators.channels import MANY_CHANNELS
from patchops.operators.intensity import intensity_bounds
from patchops.solvers import is_tensor

# A pixel keeps what lies outside the subspace if that passes its noise by so many deviations.
_RARE = 4.0


class SpectralSubspace(Denoiser):
    """Denoise the principal components across channels that rise above the noise, each as a grey image.

    With n pixels and c channels, noise alone gives variances up to ``σ² (1 + √(c/n))²``. Components
    above that are kept, so their number grows as the noise falls. What lies outside them is dropped,
    save at pixels where it is more than noise, such as a small object with a spectrum of its own.
    See Zhuang and Bioucas-Dias (2018), *Fast hyperspectral image denoising and inpainting*.

    Parameters
    ----------
    denoiser : Denoiser, PatchPrior, proximal operator or callable
        For grey images with a range of about 1. An image of up to 8 channels goes to it unchanged.
    max_components : int
        The most components that it gets. Weaker ones are only shrunk, by Wiener's rule.

    Examples
    --------
    >>> clean = np.kron(np.eye(2), np.ones((16, 16)))[..., None] * np.linspace(1, 2, 40)
    >>> noisy = clean + 0.2 * np.random.default_rng(0).standard_normal(clean.shape)
    >>> prior = po.SpectralSubspace(po.TransformPrior((8, 8), 4.0, exponent=0))
    >>> bool((po.denoise(noisy, 0.2, prior=prior, channel_axis=-1) - clean).std() < 0.03)
    True
    """

    takes_spectrum = True

    def __init__(self, denoiser: Any, *, max_components: int = 24) -> None:
        super().__init__()
        self._denoiser = as_denoiser(denoiser)
        self._most = whole_number(max_components, "max_components")
        self.halo, self.any_channels = self._denoiser.halo, self._denoiser.any_channels

    def denoise(self, image: Array, sigma: float, context: DenoiserContext) -> Array:
        """Project, denoise each component on its own scale, and project back."""
        count = image.shape[-1]
        if count <= MANY_CHANNELS:
            return run(self._denoiser, image, sigma, context)
        if is_tensor(image):
            return in_numpy(self, image, sigma, context)
        if context.spectrum is not None:  # The subspace is found against white noise.
            return whitened(self, image, sigma, context)
        mean = image.reshape(-1, count).mean(0, dtype=np.float64)
        centred = image - mean
        rows = centred.reshape(-1, count)
        variances, directions = np.linalg.eigh(rows.T @ rows / len(rows))
        edge = (sigma * (1 + math.sqrt(count / len(rows)))) ** 2
        # The strongest is always kept: a picture too faint to show pixel by pixel may yet be smooth.
        rank = max(int(np.count_nonzero(variances > 1.03 * edge)), 1)
        variances, basis = variances[::-1][:rank], directions[:, ::-1][:, :rank]
        # An eigenvector's sign is arbitrary, and a denoiser need not be symmetric.
        basis = basis * np.sign(basis[np.abs(basis).argmax(0), range(rank)])
        components = centred @ basis
        outside = centred - components @ basis.T
        for k in range(min(rank, self._most)):
            pilots = [(pilot - mean) @ basis[:, k : k + 1] for pilot in context.pilots]
            planes = [components[..., k : k + 1], *pilots]
            components[..., k : k + 1] = self._grey(planes, sigma, context)
        components[..., self._most :] *= 1 - sigma**2 / variances[self._most :]
        result = mean + components @ basis.T + _beyond_noise(outside, sigma, count - rank)
        return result.astype(image.dtype)

    def _grey(self, planes: list[Array], sigma: float, context: DenoiserContext) -> Array:
        """Denoise the first of `planes`, with the rest as pilots, in a unit scale of its own."""
        low, high = intensity_bounds(planes[0])
        centre, span = (low + high) / 2, max(high - low, 2 * sigma, np.ptp(planes[0]) / 8) or 1.0
        noisy, *pilots = (((plane - centre) / span).astype(np.float32) for plane in planes)
        context = replace(context, pilots=tuple(pilots), units=None, channel_axis=None)
        return centre + span * run(self._denoiser, noisy, sigma / span, context)


def _beyond_noise(outside: Array, sigma: float, freedom: int) -> Array:
    """Shrink each pixel's spectrum by Wiener's rule, or to nothing if noise can explain it."""
    energies, noise = (outside**2).sum(-1, keepdims=True), sigma**2 * freedom
    rare = energies > noise + _RARE * sigma**2 * (math.sqrt(2 * freedom) + 2)
    return outside * np.where(rare, 1 - noise / np.where(rare, energies, 1), 0)
