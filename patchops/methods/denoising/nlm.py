"""Non-local means."""

import functools
import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from patchops._frontend.denoising import Denoising, Recipe, Sigma
from patchops._frontend.front_end import FrontEnd
from patchops._runtime import threads
from patchops._runtime.checks import Array, number, one_of, whole_number
from patchops.filters.kernels import NLMKernel, patch_window
from patchops.filters.neighbours import mmse_weights, nearest_patches, snr_weights
from patchops.filters.normalisation import Normalization, scalings, sweeps
from patchops.filters.smoothing import Centre, SmoothingFilter, least_centre
from patchops.methods import tuned
from patchops.operators.extraction import PatchExtraction


def _usual_patch_size(ndim: int, channels: int, sigma: float) -> int:
    planar = 7 if channels == 1 and sigma > 0.06 else 5 if channels == 1 or sigma > 0.12 else 3
    return (11, planar, 3)[ndim - 1]


def _usual_bandwidth(n_values: int, sigma: float) -> float:
    # Distances between small patches scatter more, and in weak noise texture adds to them.
    least, in_weak_noise, most, scatter = tuned.NLM_BANDWIDTH
    return math.sqrt(min(least + in_weak_noise / sigma, most) ** 2 + scatter / n_values)


def _usual_radius(ndim: int) -> int:
    return (40, 7, 4)[ndim - 1]


def _usual_h_space(ndim: int, sigma: float) -> float:
    least, growth, most = tuned.NLM_SPACE
    return (20, min(least + growth * sigma, most), 2)[ndim - 1]


def nlm(
    image: ArrayLike,
    sigma: Sigma = None,
    *,
    patch_size: int | None = None,
    search_radius: int | None = None,
    n_neighbours: int | None = None,
    bandwidth: float | None = None,
    h_space: float | None = None,
    patch_sigma: float | None = None,
    centre: Literal["noise", "one", "max", "zero"] = "noise",
    aggregation: Literal["pixelwise", "patchwise"] = "pixelwise",
    normalization: Normalization = "row",
    iterations: int | None = None,
    weights: Literal["kernel", "mmse", "snr"] = "kernel",
    channel_axis: int | None = None,
    data_range: float | None = None,
    workers: int | None = None,
    progress: bool = False,
) -> Array:
    """Denoise by non-local means: ``z_i = Σ_j W_ij y_j / Σ_j W_ij``.

    This minimises ``Σ_ij W_ij (z_i - y_j)²``, with the weights of `NLMKernel` and
    ``h_range = bandwidth · σ · √n`` for patches of n values. Within a search window it is
    ``SmoothingFilter(y, NLMKernel(...), centre=..., aggregation=...) @ y``.

    Parameters
    ----------
    image, sigma, channel_axis, data_range, workers, progress
        As for `denoise`. Signals work too.
    patch_size : int, optional
        Pixels a side; odd. The default, like those below, follows the noise level.
    search_radius : int, optional
        Half the side of the search window.
    n_neighbours : int, optional
        Use this many nearest patches of the whole image, instead of a window.
    bandwidth : float, optional
        See above. Larger values smooth more.
    h_space : float, optional
        The width of the spatial weight, in pixels; infinite for none.
    patch_sigma : float, optional
        The width of a Gaussian window on each patch. The default is a flat window.
    centre : {"noise", "one", "max", "zero"}
        A pixel's weight on itself: that of a patch which differs only by noise; 1; the largest
        among its neighbours; or none.
    aggregation : {"pixelwise", "patchwise"}
        Estimate each patch's centre; or whole patches, by minimising ``Σ W_ij |P_i z - P_j y|²``.
    normalization, iterations
        As for `SmoothingFilter`.
    weights : {"kernel", "mmse", "snr"}
        With `n_neighbours`, correct the weights for the noise in the exemplars: by the exact
        constrained minimum of the expected error, or by its closed form in the signal-to-noise
        ratio. A first pass of NLM stands in for the clean exemplars.

    Returns
    -------
    ndarray
        Of the image's shape and units.

    Examples
    --------
    >>> noisy = 10 * np.random.default_rng(0).standard_normal((32, 32))
    >>> bool(po.nlm(noisy, 10, patch_size=7, search_radius=10).std() < 2)
    True
    """
    one_of(centre, "centre", ("noise", "one", "max", "zero"))
    one_of(aggregation, "aggregation", ("pixelwise", "patchwise"))
    one_of(weights, "weights", ("kernel", "mmse", "snr"))
    if n_neighbours is not None and search_radius is not None:
        raise ValueError("n_neighbours searches the whole image; leave search_radius out.")
    if weights != "kernel" and (n_neighbours is None or normalization != "row"):
        raise ValueError(f'weights="{weights}" needs n_neighbours, and normalization="row".')
    patch_window(1 if patch_size is None else patch_size, patch_sigma)
    options = NlmOptions(
        patch_size,
        None if search_radius is None else whole_number(search_radius, "search_radius", 0),
        None if n_neighbours is None else whole_number(n_neighbours, "n_neighbours"),
        None if bandwidth is None else number(bandwidth, "bandwidth"),
        h_space if h_space in (None, math.inf) else number(h_space, "h_space"),
        patch_sigma,
        centre,
        aggregation == "patchwise",
        sweeps(normalization, iterations),
        weights,
    )
    halo = ((search_radius or 10) + (patch_size or 9)) * (1 if options.sweeps == 0 else 3)
    recipe = Recipe(functools.partial(unit_nlm, options=options), halo)
    return FrontEnd(channel_axis, data_range, workers, progress).run(
        Denoising(recipe), image, sigma
    )


@dataclass(frozen=True)
class NlmOptions:
    """The checked options of `nlm`; None asks for a default."""

    patch_size: int | None = None
    radius: int | None = None
    n_neighbours: int | None = None
    bandwidth: float | None = None
    h_space: float | None = None
    patch_sigma: float | None = None
    centre: Literal["noise", "one", "max", "zero"] = "noise"
    patchwise: bool = False
    sweeps: int | None = 0
    weights: str = "kernel"


def unit_nlm(noisy: Array, sigma: float, options: NlmOptions) -> Array:
    """Run NLM on an image in unit scale."""
    ndim, channels = noisy.ndim - 1, noisy.shape[-1]
    side = options.patch_size or _usual_patch_size(ndim, channels, sigma)
    n_values = channels * side**ndim
    bandwidth = options.bandwidth or _usual_bandwidth(n_values, sigma)
    usual_space = math.inf if options.n_neighbours else _usual_h_space(ndim, sigma)
    kernel = NLMKernel(
        patch_size=side,
        patch_sigma=options.patch_sigma,
        h_range=bandwidth * sigma * math.sqrt(n_values),
        h_space=options.h_space or usual_space,
        search_radius=_usual_radius(ndim) if options.radius is None else options.radius,
    )
    # Two noisy copies of one patch are 2 n σ² apart.
    centre = math.exp(-(bandwidth**-2)) if options.centre == "noise" else options.centre
    if options.n_neighbours is not None:
        return _among_nearest(noisy, sigma, kernel, centre, options)
    F = SmoothingFilter(
        noisy,
        kernel,
        "sinkhorn",  # Zero sweeps normalise the rows alone.
        iterations=options.sweeps,
        centre=centre,
        aggregation="patchwise" if options.patchwise else "pixelwise",
        channel_axis=-1,
    )
    return F @ noisy


def _among_nearest(
    noisy: Array, sigma: float, kernel: NLMKernel, centre: Centre, options: NlmOptions
) -> Array:
    """Run NLM on a graph of nearest patches, which has no window and is not symmetric."""
    shape, channels = noisy.shape[:-1], noisy.shape[-1]
    window = patch_window(kernel.patch_size, kernel.patch_sigma)
    margin = [(len(window) // 2,) * 2] * len(shape) + [(0, 0)]
    padded = np.pad(noisy, margin, "symmetric")
    P = PatchExtraction(padded.shape, len(window), channel_axis=-1)
    patches, count = P @ padded, min(options.n_neighbours or 1, P.n_patches)
    roots = np.repeat(np.sqrt(math.prod(np.ix_(*[window] * len(shape)))), channels).astype(
        np.float32
    )
    indices, distances = nearest_patches(patches * roots, count)
    steps = sum((axis - axis[:, :1]) ** 2 for axis in np.unravel_index(indices, shape))
    weights = np.exp(-distances / (2 * kernel.h_range**2) - steps / (2 * kernel.h_space**2))
    largest = weights[:, 1:].max(1, initial=0) if options.centre == "max" else 0
    weights[:, 0] = np.maximum(largest, least_centre(centre))

    if options.weights != "kernel":
        pilot = P @ np.pad(unit_nlm(noisy, sigma, NlmOptions()), margin, "symmetric")
        correct = mmse_weights if options.weights == "mmse" else snr_weights
        weights /= weights.sum(1, keepdims=True)

        def work(rows: slice) -> None:
            weights[rows] = correct(weights[rows], pilot[indices[rows]], sigma)

        threads.for_each(work, threads.chunks(len(weights), 4 * P.patch_size), "weights")

    starts = np.arange(0, weights.size + 1, count)
    matrix = scipy.sparse.csr_array((weights.ravel(), indices.ravel(), starts), (len(weights),) * 2)
    right = scalings(matrix.dot, np.ones(len(weights)), options.sweeps, matrix.T.dot)[1][:, None]
    if not options.patchwise:
        return (matrix @ (right * noisy.reshape(-1, channels)) / (matrix @ right)).reshape(
            noisy.shape
        )
    total, mass = P.H @ (matrix @ (right * patches)), P.H @ np.broadcast_to(matrix @ right, P.dimsd)
    return (total / mass)[
        tuple(slice(m, m + n) for (m, _), n in zip(margin, noisy.shape, strict=True))
    ]
