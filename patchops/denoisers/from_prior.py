"""Any patch prior as a denoiser of signals, images and volumes, with any channels."""

import functools
import math
import operator

import numpy as np

from patchops._runtime.checks import (
    Array,
    axis_index,
    caller_axes,
    floating,
    method_axes,
    moved_axis,
    number,
    whole_number,
)
from patchops.denoisers.averaging import PatchAverage
from patchops.denoisers.base import Denoiser, DenoiserContext, in_numpy, whitened
from patchops.operators.channels import from_planes, principal_colours, to_planes
from patchops.operators.extraction import PatchExtraction
from patchops.operators.padding import mirrored_out, orientations
from patchops.operators.spectrum import NoiseSpectrum
from patchops.priors import calling
from patchops.priors.base import PatchPrior, check_is_prior
from patchops.solvers import (
    AcceleratedGradient,
    LeastSquares,
    Term,
    cast,
    constant,
    copied,
    detached,
    is_tensor,
    namespace,
    plain,
    unrecorded,
)

# Patches along each axis that cover a pixel, for patches of 1, 2 and 3 axes. More gain under 0.1 dB.
_OVERLAP = {1: 8, 2: 3, 3: 2}
_PROBE_ROWS = 16


class PriorDenoiser(Denoiser):
    """``x ↦ Q prox(P x)`` for any patch prior, with P chosen to suit each image.

    - Patches lie on a grid that is jittered anew at each call, unless the prior places its own.
    - A prior with fewer axes than the data meets it in every orientation: a volume is the mean of
      its three ways of slicing.
    - A grey prior meets channels after a rotation onto the image's principal colours. A prior
      that cares about a patch's level, such as a bound, meets each channel as it is.
    - A `summed` prior is not averaged: its analysis criterion is minimised.
    - An image smaller than a patch is mirrored out.

    Parameters
    ----------
    prior : PatchPrior
        The patch denoiser.
    stride : int, optional
        The step of the grid. The default is a third of a 2-D patch's side, and half of a 3-D one's.
    taper : float
        As for `PatchAverage`.
    textbook : bool
        Use the prior itself on a fixed grid, and average plainly. By default its `approximation`
        runs, estimates are weighted, and colours after the first get a coarser grid.

    Examples
    --------
    >>> denoiser = po.PriorDenoiser(po.TransformPrior((4, 4), 30.0))
    >>> noisy = 1 + 0.1 * np.random.default_rng(0).standard_normal((16, 16, 3))
    >>> bool(denoiser.prox(noisy, 0.01, channel_axis=-1).std() < 0.03)
    True
    """

    def __init__(
        self,
        prior: PatchPrior,
        *,
        stride: int | None = None,
        taper: float = 1.0,
        textbook: bool = False,
    ) -> None:
        super().__init__()
        check_is_prior(prior)
        self.prior, self.textbook = prior if textbook else calling.approximation(prior), textbook
        self.stride = None if stride is None else whole_number(stride, "stride")
        self.taper = number(taper, "taper", allow_zero=True)
        self.shape = prior.image_shape
        self.halo = None if self.shape or not prior.separable else max(32, *prior.patch_shape)

    @property
    def takes_spectrum(self) -> bool:  # type: ignore[override]
        """Whether the prior does, and its proxes are averaged."""
        return self.prior.takes_spectrum and not self.prior.summed

    def denoise(self, image: Array, sigma: float, context: DenoiserContext) -> Array:
        """Denoise each patch once, and average."""
        if is_tensor(image) and not self.prior.takes_tensors:
            return in_numpy(self, image, sigma, context)
        prior = self.prior.in_units(*context.units) if context.units else self.prior
        as_called = caller_axes(image, context.channel_axis)
        if (P := prior.place_patches(as_called)) is not None:
            if context.spectrum is not None:  # Its own patches may lie anywhere.
                return whitened(self, image, sigma, context)
            if P.dims != as_called.shape:
                raise ValueError(
                    f"The prior belongs to an image of shape {P.dims}, not {as_called.shape}; "
                    "build it on this image."
                )
            return method_axes(self._average(prior, P, as_called, sigma), context.channel_axis)

        extent, depth, axis = _split_channels(prior, image.shape, context.channel_axis)
        padded = mirrored_out(image, max(extent), len(extent) == 3)
        patches = orientations(extent, padded.shape[:-1])

        def on_grid(values: Array, spectrum: NoiseSpectrum | None, coarser: int = 0) -> Array:
            # The channel axis goes where the prior's patches have it.
            values = floating(moved_axis(values, -1, axis))

            def oriented(patch: tuple[int, ...]) -> Array:
                shape, strides = list(patch), self._strides(patch, coarser)
                whole = depth == values.shape[axis]
                if not whole:  # Then patches slide along the channels too.
                    shape.insert(axis % values.ndim, depth)
                    strides.insert(axis % values.ndim, 1)
                place = functools.partial(
                    PatchExtraction,
                    tuple(values.shape),
                    shape,
                    channel_axis=axis if whole else None,
                )
                if prior.summed:
                    return _minimiser(prior, place(boundary="reflect"), values, sigma)
                P = place(stride=strides, jitter=None if self.textbook else context.rng)
                if spectrum is None:
                    return self._average(prior, P, values, sigma)
                covariance = _covariance(spectrum, patch, depth, axis)
                return self._average(prior.for_covariance(covariance), P, values, sigma)

            mean = functools.reduce(operator.add, map(oriented, patches)) / len(patches)
            return moved_axis(mean, axis, -1)

        as_they_are = depth > 1 or image.shape[-1] == 1 or not prior.separable
        if as_they_are or not unrecorded(_ignores_level)(prior, constant(image), plain(sigma)):
            result = on_grid(padded, context.spectrum)
        else:
            rotation = principal_colours(padded)
            # The planes after the first hold less detail, and need fewer patches.
            coarser = 0 if self.textbook else max(extent) // 4
            spectra = [context.spectrum and context.spectrum.mixed([row]) for row in rotation]
            planes = [
                on_grid(plane[..., None], spectra[index], coarser * (index > 0))[..., 0]
                for index, plane in enumerate(to_planes(padded, rotation))
            ]
            result = from_planes(namespace(image).stack(planes), rotation)
        return result[tuple(map(slice, image.shape))]

    def _strides(self, patch: tuple[int, ...], coarser: int) -> list[int]:
        overlap = _OVERLAP[max(1, sum(n > 1 for n in patch))]
        return [min((self.stride or max(1, n // overlap)) + coarser, n) for n in patch]

    def _average(self, prior: PatchPrior, P: PatchExtraction, image: Array, sigma: float) -> Array:
        taper = 0.0 if self.textbook else self.taper
        return PatchAverage(prior, P, weighted=not self.textbook, taper=taper).prox(image, sigma**2)


def _covariance(spectrum: NoiseSpectrum, extent: tuple[int, ...], depth: int, axis: int) -> Array:
    """Return the noise's covariance in patches that span `depth` channels, on their `axis`."""
    size, channels = math.prod(extent), len(spectrum.mixing)
    whole = spectrum.patch_covariance(extent)
    entries = np.arange(size * channels).reshape(*extent, channels)
    # A patch that slides along the channels gets the mean over its places.
    places = (
        np.moveaxis(entries[..., c : c + depth], -1, axis).ravel()
        for c in range(channels - depth + 1)
    )
    return np.mean([whole[np.ix_(rows, rows)] for rows in places], axis=0)


def _minimiser(prior: PatchPrior, P: PatchExtraction, image: Array, sigma: float) -> Array:
    solver = AcceleratedGradient(tol=3e-3, max_iter=80, track_objective=False)
    f = LeastSquares(image, weight=sigma**-2)
    return solver.solve(f, [Term(prior, P)]).x.reshape(image.shape)


def _split_channels(
    prior: PatchPrior, shape: tuple[int, ...], channel_axis: int | None
) -> tuple[tuple[int, ...], int, int]:
    """Return a patch's extent in space, how many channels it spans, and on which of its axes."""
    patch, ndim, channels = list(prior.patch_shape), len(shape) - 1, shape[-1]
    depth, axis = 1, -1
    if prior.channels == patch[-1] > 1:
        depth = patch.pop()
    elif len(patch) == ndim + 1:
        called = -1 if channel_axis is None else axis_index(channel_axis, len(shape))
        # A fitted prior holds its channels last, wherever its images had them.
        axis = called if patch[called] in (1, channels) or patch[-1] != channels else -1
        depth = patch.pop(axis)
    if len(patch) > ndim or depth > channels or (prior.channels == depth > 1 and depth != channels):
        flat = " For a solver's flat vectors, use for_shape." if ndim == 1 else ""
        raise ValueError(
            f"A prior for patches of shape {prior.patch_shape} does not suit data of shape "
            f"{shape[:-1]} with {channels} channel(s); build or fit one that does.{flat}"
        )
    return tuple(patch), depth, axis if depth > 1 else -1


def _ignores_level(prior: PatchPrior, image: Array, sigma: float) -> bool:
    """Tell whether the prox treats patches alike at any level, as rotated colours need."""
    low, high = float(image[..., 0].min()), float(image[..., 0].max())
    noise = np.random.default_rng(0).standard_normal((_PROBE_ROWS, prior.patch_size))
    reach = math.sqrt(image.shape[-1]) * max(abs(low), abs(high), high - low)
    levels = np.array([-reach, reach])[:, None, None]
    patches = cast(levels + 2 * sigma * noise, image).reshape(-1, prior.patch_size)
    changes = detached(calling.estimates(prior, copied(patches), sigma**2) - patches)
    dark, bright = changes.reshape(2, _PROBE_ROWS, -1)
    return bool(np.median(np.abs(dark - bright).mean(1)) < 0.05 * sigma + 1e-5 * reach)
