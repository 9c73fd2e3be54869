"""A free-form kernel, by turns with a sharp image, from coarse to fine.

    x ← argmin ½ |k * x - y|² + w Σ_m φ(P_m x less its mean)      by `HQS`
    k ← argmin ½ |k * ∇x - ∇y|² + smoothness + ψ(k),  k ≥ 0       by `AcceleratedGradient`

Arrays are stacks of grey regions that share the kernel, of shape (rows, columns, regions). What lies
outside a region, or is missing, is predicted from x, so both problems are periodic.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage

from patchops._runtime.checks import Array
from patchops.denoisers.base import Denoiser, DenoiserContext, run
from patchops.methods import tuned
from patchops.operators.extraction import PatchExtraction
from patchops.priors.base import PatchPrior
from patchops.solvers import (
    HQS,
    AcceleratedGradient,
    LeastSquares,
    NormalEquations,
    SmoothFunction,
    Term,
)

_COARSEST, _TURNS, _LAST_TURNS, _KERNEL_STEPS = 5, 5, 8, 25


class Start(NamedTuple):
    """An odd support, a penalty on the kernel's gradient, and the share of its peak that is pruned.

    `sparsity` weighs the pixels that depart from the background, beside the edges. Without it, a
    smeared line passes for a sharp band.
    """

    support: int
    smoothness: float
    pruning: float
    sparsity: float = 0.0


@dataclass(frozen=True)
class Alternation:
    """The regions in unit contrast, which pixels are `known`, their noise's `level`, and φ and ψ."""

    regions: Array
    known: Array
    level: float
    prior: PatchPrior
    kernel_prior: Denoiser | None

    def kernel(self, start: Start) -> Array:
        """Return the kernel that this start leads to."""
        count = max(math.ceil(2 * math.log2(start.support / _COARSEST)), 0)
        last = math.hypot(tuned.BLIND_LAST_WEIGHT, tuned.BLIND_NOISE_WEIGHT * self.level**2)
        weights = iter(np.geomspace(tuned.BLIND_FIRST_WEIGHT, last, count * _TURNS + _LAST_TURNS))
        kernel = np.ones((1, 1))
        for coarseness in range(count, -1, -1):
            zoom = 2 ** (-coarseness / 2)
            side = 2 * math.ceil((start.support * zoom - 1) / 2) + 1
            kernel = _enlarged(kernel, side, math.sqrt(2) if coarseness < count else 1)
            known = _shrunk(self.known.astype(np.float32), zoom) > 1 - 1e-2
            level = _Level(_shrunk(self.regions, zoom), known, side, self.prior)
            for _ in range(_TURNS if coarseness else _LAST_TURNS):
                edges = level.image_step(kernel, float(next(weights)), start.sparsity)
                kernel = level.kernel_step(edges, kernel, start.smoothness, self.kernel_prior)
                kernel = _tidied(kernel, start.pruning)
        return kernel


class _Level:
    """The two problems at one scale."""

    def __init__(self, regions: Array, known: Array, side: int, prior: PatchPrior) -> None:
        self._grid = [scipy.fft.next_fast_len(n + side + 2, real=True) for n in regions.shape[:2]]
        self._data = _wrapped_around(regions, self._grid)
        self._known = np.pad(known, [(0, m) for m in np.subtract(self._data.shape, known.shape)])
        self._pairs = np.stack([self._known & np.roll(self._known, -1, axis) for axis in (0, 1)])
        self._background = _Background(np.median(regions, axis=(0, 1)))
        patch_shape = prior.patch_shape
        P = PatchExtraction(self._data.shape, (*patch_shape, 1), boundary="periodic")
        self._prior, self._P, self._size = _Centred(prior), P, prior.patch_size
        # The response of Pᵀ (each patch's mean) P.
        self._means = (
            np.abs(self._spectrum(np.ones((*patch_shape, 1), np.float32))) ** 2 / self._size
        )

    def image_step(self, kernel: Array, weight: float, sparsity: float) -> Array:
        """Return the salient gradients of x, and predict from x the data that is not known."""
        transfer = self._transfer(kernel)
        power, differences = np.abs(transfer) ** 2, self._size - self._means + bool(sparsity)
        share = 4 / self._size  # So that weights mean the same for any patch as for 2x2.
        rho = share * 4 * weight * tuned.BLIND_GROWTH ** np.arange(20.0)
        rho = rho[: max(np.count_nonzero(rho < share * tuned.BLIND_LAST_RHO), 1)].tolist()
        seen = transfer.conj() * self._spectrum(self._data)
        spectrum, steps = seen / (power + rho[0] * differences), 0

        def step(system: NormalEquations, x: Array) -> Array:
            # The patches' means are no part of the splitting, so they are taken off both sides.
            nonlocal spectrum, seen, steps
            pull = self._spectrum(system.pull.reshape(self._data.shape)) - self._means * spectrum
            spectrum = (seen + system.rho * pull) / (power + system.rho * differences)
            if (steps := steps + 1) in (2, 4):
                self._data = np.where(self._known, self._data, self._image(transfer * spectrum))
                seen = transfer.conj() * self._spectrum(self._data)
            return self._image(spectrum).ravel()

        terms = [Term(self._prior, self._P, weight=share * weight)]
        terms += [Term(self._background, weight=sparsity * weight)] if sparsity else []
        solver = HQS(rho=rho, tol=0, step=step, track_objective=False)
        x = solver.solve(LeastSquares(self._data), terms, x0=self._image(spectrum).ravel()).x
        edges = _gradients(x.reshape(self._data.shape))
        return edges * (np.sum(edges**2, 0) > 2 * share * weight / (tuned.BLIND_GROWTH * rho[-1]))

    def kernel_step(
        self, edges: Array, kernel: Array, smoothness: float, prior: Denoiser | None
    ) -> Array:
        """Return k. The Hessian is the autocorrelation of the known gradients, so steps are small FFTs."""
        side, spectra = len(kernel), self._spectrum(edges)
        transfer = self._transfer(kernel)
        misfit = self._pairs * (self._image(transfer * spectra) - _gradients(self._data))
        energies, products = (
            np.abs(self._spectrum(self._pairs * edges)) ** 2,
            self._spectrum(misfit),
        )
        correlation, gradient = (
            _about_origin(self._image(each.sum((0, 3))[..., None])[..., 0], reach).astype(float)
            for each, reach in ((energies, side - 1), (spectra.conj() * products, side // 2))
        )
        if not (energy := correlation.max()) > 0:
            return kernel
        grid = [scipy.fft.next_fast_len(2 * side - 1, real=True)] * 2
        hessian = scipy.fft.rfft2(_at_origin(correlation, grid)).real / energy
        laplacian = -scipy.ndimage.laplace(np.pad([[1.0]], 1))
        penalty = tuned.BLIND_RIDGE + smoothness * scipy.fft.rfft2(_at_origin(laplacian, grid)).real

        def times(response: Array, k: Array) -> Array:
            return scipy.fft.irfft2(response * scipy.fft.rfft2(k, grid), grid)[:side, :side]

        rhs, both = times(hessian, kernel) - gradient / energy, hessian + penalty
        f = SmoothFunction(
            lambda k: float(np.vdot(k, times(both, k) / 2 - rhs)),
            lambda k: times(both, k) - rhs,
            kernel.shape,
        )
        solver = AcceleratedGradient(tol=0, max_iter=_KERNEL_STEPS, track_objective=False)
        found = solver.solve(f, [Term(_NonNegative(prior, side))], x0=kernel.ravel()).x
        return found.reshape(kernel.shape) if found.any() else kernel

    def _transfer(self, kernel: Array) -> Array:
        return self._spectrum(_at_origin(kernel, self._grid)[..., None].astype(np.float32))

    def _spectrum(self, images: Array) -> Array:
        return scipy.fft.rfftn(images, self._grid, (-3, -2))

    def _image(self, spectrum: Array) -> Array:
        return scipy.fft.irfftn(spectrum, self._grid, (-3, -2))


class FewEdges(PatchPrior):
    """``φ(z) = 1`` unless z is 0. On 2x2 patches less their means, that is the l0 norm of the gradient."""

    def __init__(self) -> None:
        super().__init__((2, 2))

    def prox_patches(self, patches: Array, tau: float) -> Array:
        """Keep the rows whose energy is worth their cost."""
        return patches * (np.square(patches) @ np.ones((4, 4), patches.dtype) > 2 * tau)


class _Centred(PatchPrior):
    """A prior that sees each patch less its mean, and leaves that mean alone."""

    def __init__(self, prior: PatchPrior) -> None:
        super().__init__((*prior.patch_shape, 1))
        self._prior, self.separable = prior, prior.separable
        self._centring = (np.eye(self.patch_size) - 1 / self.patch_size).astype(np.float32)

    def prox_patches(self, patches: Array, tau: float) -> Array:
        centred = patches @ self._centring
        return patches + (self._prior.prox_patches(centred.copy(), tau) - centred) @ self._centring


@dataclass(frozen=True)
class _Background:
    """The prox of the count of pixels that differ from their region's `level`."""

    level: Array

    def prox(self, x: Array, tau: float) -> Array:
        pixels = x.reshape(-1, len(self.level))
        return np.where((pixels - self.level) ** 2 > 2 * tau, pixels, self.level).ravel()


@dataclass(frozen=True)
class _NonNegative:
    """The prox of any prior on the kernel, and then of k ≥ 0."""

    prior: Denoiser | None
    side: int

    def prox(self, kernel: Array, tau: float) -> Array:
        if self.prior is not None:
            image = kernel.reshape(self.side, self.side, 1)
            kernel = run(self.prior, image, math.sqrt(tau), DenoiserContext()).ravel()
        return np.maximum(kernel, 0)


def _gradients(images: Array) -> Array:
    return np.stack([np.roll(images, -1, axis) - images for axis in (0, 1)])


def _at_origin(taps: Array, grid: list[int]) -> Array:
    """Return odd taps on a periodic grid, with their centre at the origin."""
    wrapped, line = np.zeros(grid), np.arange(len(taps)) - len(taps) // 2
    np.add.at(wrapped, np.ix_(line % grid[0], line % grid[1]), taps)
    return wrapped


def _about_origin(values: Array, reach: int) -> Array:
    line = np.arange(-reach, reach + 1)
    return values[np.ix_(line % len(values), line % values.shape[1])]


def _wrapped_around(images: Array, grid: list[int]) -> Array:
    """Fill the grid with ramps from each far edge to the near one."""
    for axis, n in enumerate(grid):
        last, first = images.take([-1], axis), images.take([0], axis)
        ramp: Any = np.linspace(0, 1, n - images.shape[axis] + 2, dtype=np.float32)[1:-1]
        images = np.concatenate(
            [images, last + np.expand_dims(ramp, (1 - axis, 2)) * (first - last)], axis
        )
    return images


def _shrunk(images: Array, zoom: float) -> Array:
    if zoom == 1:
        return images
    smooth = scipy.ndimage.gaussian_filter(images, math.sqrt(zoom**-2 - 1) / 2, axes=(0, 1))
    shape = [int((n - 1) * zoom) + 1 for n in images.shape[:2]] + [images.shape[2]]
    matrix = np.diag([1 / zoom, 1 / zoom, 1])
    return scipy.ndimage.affine_transform(smooth, matrix, 0, shape, order=1)


def _enlarged(kernel: Array, side: int, zoom: float) -> Array:
    line = (np.arange(side) - side // 2) / zoom + len(kernel) // 2
    larger = scipy.ndimage.map_coordinates(kernel, np.meshgrid(line, line, indexing="ij"), order=1)
    return larger / larger.sum()


def _tidied(kernel: Array, pruning: float) -> Array:
    """Drop faint taps and light islands, and put the centre of mass in the middle."""
    kernel = kernel * (kernel > pruning * kernel.max())
    islands = scipy.ndimage.label(kernel, np.ones((3, 3)))[0]
    masses = np.bincount(islands.ravel(), kernel.ravel())
    kernel = kernel * (masses >= min(tuned.BLIND_ISLAND * kernel.sum(), kernel.max()))[islands]
    shift = np.rint(len(kernel) // 2 - np.array(scipy.ndimage.center_of_mass(kernel)))
    moved = scipy.ndimage.shift(kernel, shift, order=0)
    return moved / moved.sum() if moved.any() else kernel / kernel.sum()
