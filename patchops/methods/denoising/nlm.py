"""Non-local means."""

import functools
import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from patchops._frame.denoising import Denoising, Recipe, Sigma
from patchops._frame.frame import Frame
from patchops._runtime import threads
from patchops._runtime.checks import Array, number, one_of, whole_number
from patchops.filters.kernels import patch_window
from patchops.filters.neighbours import mmse_weights, nearest_patches, snr_weights
from patchops.filters.normalisation import Normalization, scalings, sweeps
from patchops.filters.window import PatchWeights
from patchops.operators.extraction import PatchExtraction

# A pixel's own weight is at least this, so that a row of underflowed weights gives no 0/0.
_LEAST_WEIGHT = 1e-15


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
    ``h_range = bandwidth · σ · √n`` for patches of n values.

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
    return Frame(channel_axis, data_range, workers, progress).run(Denoising(recipe), image, sigma)


@dataclass(frozen=True)
class NlmOptions:
    """The checked options of `nlm`; None asks for a default."""

    patch_size: int | None = None
    radius: int | None = None
    n_neighbours: int | None = None
    bandwidth: float | None = None
    h_space: float | None = None
    patch_sigma: float | None = None
    centre: str = "noise"
    patchwise: bool = False
    sweeps: int | None = 0
    weights: str = "kernel"


def unit_nlm(noisy: Array, sigma: float, options: NlmOptions) -> Array:
    """Run NLM on an image in unit scale."""
    ndim, channels = noisy.ndim - 1, noisy.shape[-1]
    usual_size = (
        11,
        7 if channels == 1 and sigma > 0.06 else 5 if channels == 1 or sigma > 0.12 else 3,
        3,
    )
    window = patch_window(options.patch_size or usual_size[ndim - 1], options.patch_sigma)
    size = channels * len(window) ** ndim
    # Distances between small patches scatter more, and in weak noise texture adds to them.
    bandwidth = options.bandwidth or math.sqrt(min(0.39 + 0.012 / sigma, 0.8) ** 2 + 4.5 / size)
    radius = (40, 7, 4)[ndim - 1] if options.radius is None else options.radius
    usual_space = math.inf if options.n_neighbours else (20, min(2 + 8 * sigma, 4.5), 2)[ndim - 1]
    h_range = bandwidth * sigma * math.sqrt(size)
    W = PatchWeights(window, h_range, options.h_space or usual_space, radius, options.patchwise)
    own = {"noise": math.exp(-(bandwidth**-2)), "one": 1.0}.get(options.centre, 0.0)
    if options.n_neighbours is None:
        return _in_window(noisy, W, max(own, _LEAST_WEIGHT), options)
    return _among_nearest(noisy, sigma, W, max(own, _LEAST_WEIGHT), options)


def _in_window(noisy: Array, W: PatchWeights, own: float, options: NlmOptions) -> Array:
    planes = np.moveaxis(noisy, -1, 0)
    ones = np.ones_like(planes[:1])
    values = np.concatenate([planes, ones])
    sums, peaks = W.apply(planes, values, with_peaks=options.centre == "max")
    diagonal = np.maximum(peaks, own) if options.centre == "max" else own
    if options.sweeps != 0:
        values *= scalings(lambda v: W.apply(planes, v)[0] + diagonal * v, ones, options.sweeps)[1]
        sums = W.apply(planes, values)[0]
    values *= diagonal
    sums += values
    return np.moveaxis(sums[:-1] / sums[-1], 0, -1)


def _among_nearest(
    noisy: Array, sigma: float, W: PatchWeights, own: float, options: NlmOptions
) -> Array:
    shape, channels = noisy.shape[:-1], noisy.shape[-1]
    margin = [(len(W.window) // 2,) * 2] * len(shape) + [(0, 0)]
    padded = np.pad(noisy, margin, "symmetric")
    P = PatchExtraction(padded.shape, len(W.window), channel_axis=-1)
    patches, count = P @ padded, min(options.n_neighbours or 1, P.n_patches)
    roots = np.repeat(np.sqrt(math.prod(np.ix_(*[W.window] * len(shape)))), channels).astype(
        np.float32
    )
    indices, distances = nearest_patches(patches * roots, count)
    steps = sum((axis - axis[:, :1]) ** 2 for axis in np.unravel_index(indices, shape))
    weights = np.exp(-distances / (2 * W.h_range**2) - steps / (2 * W.h_space**2))
    largest = weights[:, 1:].max(1, initial=0) if options.centre == "max" else 0
    weights[:, 0] = np.maximum(largest, own)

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
