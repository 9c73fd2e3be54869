"""The front door for denoising."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from patchops._frontend import complex_parts, tensors
from patchops._frontend.denoising import Denoising, Sigma
from patchops._frontend.front_end import FrontEnd
from patchops._frontend.outliers import OUTLIERS, Outliers
from patchops._frontend.series import SeriesDenoising
from patchops._runtime.checks import (
    Array,
    axis_in_part,
    number,
    numeric,
    one_of,
    spatial_ndim,
    time_first,
)
from patchops._runtime.lazy import is_lazy
from patchops.denoisers.adapters import as_denoiser
from patchops.denoisers.local_subspace import LocalSubspace
from patchops.formulations.levels import noise_map
from patchops.formulations.weight import Weight
from patchops.methods.denoising.default import default_chain
from patchops.methods.denoising.series import SeriesDenoiser
from patchops.methods.tuned import QUALITIES, Quality
from patchops.noise.model import NoiseModel
from patchops.solvers import first_tensor, is_tensor, is_tracked, placed


def denoise(
    image: ArrayLike,
    sigma: Sigma = None,
    *,
    noise_scale: float = 1.0,
    prior: Any = None,
    weight: Weight = 1.0,
    quality: Quality = "balanced",
    outliers: Outliers = "keep",
    missing: float | None = None,
    slicewise: bool = False,
    time_axis: int | None = None,
    channel_axis: int | None = None,
    data_range: float | None = None,
    workers: int | None = None,
    progress: bool = False,
) -> Array:
    """Remove noise from a signal, image or volume, or from a series of them.

    Parameters
    ----------
    image : array_like
        Any type. It is never changed, and never rescaled by its type. A Dask array gives a lazy Dask
        array, computed in overlapping tiles. A tensor gives a tensor; its gradient needs a stated level.
        The two parts of a complex image are denoised together, as channels, and `sigma` is that of each.
        For a wrapped phase, denoise ``exp(1j * phase)``.
    sigma : float, array_like, NoiseModel or str, optional
        The standard deviation of white noise in the image's units: one number, one a channel, or a
        map. Or a model of real noise. The default is ``estimate_noise(image)``, and a name such as
        "poisson", "speckle", "rician" or "correlated" is the `kind` that it is to estimate.
    noise_scale : float
        Multiplies the estimated noise, to remove more or less.
    prior : PatchPrior, Denoiser, proximal operator or callable, optional
        In place of `default_chain`. A patch or group prior runs as a `PriorDenoiser`. A proximal
        operator gets the flat image. A function gets ``(image, sigma)``, in the caller's units.
    weight : float or "auto"
        The prior's weight: its prox runs at ``weight · σ²``. "auto" takes `choose_weight`'s.
    quality : {"fast", "balanced", "best"}
        Trades time for quality, when there is no `prior`.
    outliers : {"keep", "remove"}
        What becomes of lone values that the noise cannot explain. Only you know whether they are stars
        or hot pixels. Removal takes about twice as long, and takes true glints of one pixel too.
    missing : float, optional
        A value that means no data, as zero does in a depth map. Like NaN, it pulls neither its
        neighbours nor the noise estimate, and stays as it is.
    slicewise : bool
        Treat the slices along a volume's first axis as separate images, with one noise and scale.
    time_axis : int, optional
        The axis of a series: time, or any other along which frames show one scene, such as diffusion
        directions. Each frame then gains from the others. Stated noise is independent between frames,
        and a model's `psd` is that of one; with no sigma, a fixed pattern is removed too.
        A `prior` gets images as one volume with time first; of
        volumes, it gets the local principal components.
    channel_axis : int, optional
        The axis of channels, if there is one.
    data_range : float, optional
        The span from black to white, which scales the learned prior. By default it is measured.
    workers : int, optional
        Threads; by default one a core. The result does not depend on it.
    progress : bool
        Show a progress bar when the work is long.

    Returns
    -------
    ndarray or tensor
        Of the image's shape and units, unclipped: float64 for float64 input, and else float32.

    Examples
    --------
    >>> clean = np.kron(np.eye(2), np.full((16, 16), 200))
    >>> noisy = clean + 20 * np.random.default_rng(0).standard_normal(clean.shape)
    >>> bool((po.denoise(noisy, 20) - clean).std() < 7)
    True
    """
    one_of(outliers, "outliers", OUTLIERS)
    one_of(quality, "quality", QUALITIES)
    if number(noise_scale, "noise_scale") != 1 and not (sigma is None or isinstance(sigma, str)):
        raise ValueError("noise_scale scales an estimate of the noise; leave it out, or sigma.")
    denoiser = default_chain(quality) if prior is None else as_denoiser(prior)
    if is_tensor(tensor := first_tensor(image, *filter(is_tracked, (sigma, weight)))):
        shared: dict[str, Any] = {
            "slicewise": slicewise,
            "channel_axis": channel_axis,
            "data_range": data_range,
        }
        options: dict[str, Any] = {
            "noise_scale": noise_scale,
            "quality": quality,
            "outliers": outliers,
        }
        options |= {
            "missing": missing,
            "time_axis": time_axis,
            "workers": workers,
            "progress": progress,
        }

        def in_numpy(values: Array, sigma: Any, weight: Any) -> Array:
            return denoise(values, sigma, prior=prior, weight=weight, **shared, **options)

        is_plain = (outliers, missing, time_axis) == ("keep", None, None)
        return tensors.denoised(
            in_numpy,
            denoiser,
            placed(image, tensor),
            sigma,
            weight,
            is_shipped=prior is None,
            is_plain=is_plain,
            **shared,
        )
    pixels: Any = (
        image
        if is_lazy(image) or np.ma.isMA(image)
        else numeric(image, "image", allow_complex=True)
    )
    kind, series = Denoising, time_axis is not None
    if series:
        if slicewise:
            raise ValueError(
                "slicewise keeps frames apart, and time_axis joins them; pass one of them."
            )
        if not isinstance(sigma, NoiseModel | None) and np.ndim(sigma) > 1:
            sigma = time_first(
                noise_map(sigma, pixels.shape, channel_axis), time_axis, channel_axis
            )[0]
        kind, (pixels, channel_axis) = SeriesDenoising, time_first(pixels, time_axis, channel_axis)
        if prior is None:
            denoiser = SeriesDenoiser(quality)
        elif pixels.ndim - (channel_axis is not None) == 4:
            denoiser = LocalSubspace(denoiser)
    if is_complex := pixels.dtype.kind == "c":
        if missing is not None:
            raise ValueError("missing is for real images; make those pixels NaN, or mask them.")
        spatial_ndim(pixels.shape[series:], axis_in_part(channel_axis, pixels.ndim, series))
        pixels, sigma = complex_parts.split(pixels, sigma, channel_axis)
    front_end = FrontEnd(
        -1 if is_complex else channel_axis,
        data_range,
        workers,
        progress,
        slicewise,
        stays_lazy=True,
        removes_outliers=outliers == "remove",
        series=series,
        missing=missing,
    )
    task = kind(denoiser, models=True, noise_scale=noise_scale, blind=sigma is None)
    result = front_end.run(task, pixels, sigma, weight)
    result = complex_parts.joined(result, channel_axis) if is_complex else result
    return result if time_axis is None else np.moveaxis(result, 0, time_axis)
