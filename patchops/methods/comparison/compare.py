"""Simulating data, tuning each method's weight, and scoring it."""

import functools
import math
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from skimage.metrics import structural_similarity
from tqdm import tqdm

from patchops._runtime import threads
from patchops._runtime.checks import Array, channels_last, finite, floating, number, whole_number
from patchops.formulations.distributions import white_noise
from patchops.methods.comparison.entries import Case, Entry, grid_entries, named_entries
from patchops.methods.comparison.report import Comparison
from patchops.operators.nonlinear import ForwardModel
from patchops.solvers import Linear, as_operator, cast, is_foreign

# Weights are 2^(k/4), and the search moves k by these steps.
_CLIMB, _MOST_EXPONENT = (8, 4, 2, 1), 80


def compare(
    images: Sequence[ArrayLike],
    operator: Any,
    sigmas: float | Sequence[float],
    methods: Sequence[str] | Mapping[str, Any] = (),
    *,
    priors: Mapping[str, Any] | None = None,
    formulations: Sequence[str] = ("analysis", "synthesis"),
    solvers: Sequence[str] | Mapping[str, Any] = ("default",),
    stride: int = 1,
    tuning: Sequence[ArrayLike] = (),
    data_range: float | None = None,
    channel_axis: int | None = None,
    seed: int = 0,
    workers: int | None = None,
    progress: bool = True,
) -> Comparison:
    """Score methods on the same simulated data, ``A x + σ · noise``, each at its own best weight.

    A method that fails has the error in its records, and the others finish.

    Parameters
    ----------
    images : sequence of array_like
        The clean images that are scored.
    operator : linear operator, ForwardModel, callable or None
        A; or a function that returns it for an image's shape; or None, for denoising.
    sigmas : float or sequence of float
        The noise levels.
    methods : sequence of str, or dict
        Names of the library's functions, such as "restore" and "epll", which run as they stand. Or
        a dict of such names and of functions ``f(data, operator, sigma)``, which return an image or
        an `Estimate`. A function with a parameter ``weight`` is tuned.
    priors : dict, optional
        Priors by name, or functions that return one for a sigma. Each meets every formulation and
        solver, and is tuned. A weight of 1 counts each pixel once.
    formulations : sequence of {"average", "analysis", "synthesis", "plug-and-play"}
    solvers : sequence of str, or dict
        "default", or names such as "ADMM" and "HQS". A dict holds solvers by name, or functions that
        return one for a sigma and the criterion's weight.
    stride : int
        The step between the patches of `priors`. The image is mirrored out, so that its rim is covered too.
    tuning : sequence of array_like
        Clean images, none of them scored, whose mean PSNR chooses each weight to within a factor of
        2^(1/4). Without them every weight is 1.
    data_range : float, optional
        White, for PSNR and SSIM; estimates are clipped from 0 to it. The default is 1 or 255, whichever
        first holds all the images, and else their own range.
    channel_axis, workers
        As for `denoise`.
    seed : int
        Image i gets the noise of ``numpy.random.default_rng(seed + i)``.
    progress : bool
        Show a progress bar, at a terminal.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> scored, set_apart = np.kron(np.eye(2), np.ones((8, 8))), np.tri(16)
    >>> priors = {"DCT": po.TransformPrior((4, 4))}
    >>> result = po.compare(
    ...     [scored], None, 0.1, ["nlm"], priors=priors, formulations=["average"], tuning=[set_apart]
    ... )
    >>> [(record["method"], record["psnr"] > 23) for record in result]
    [('nlm', True), ('DCT, average', True)]
    """
    entries = named_entries(methods)
    entries += grid_entries(priors or {}, formulations, solvers, whole_number(stride, "stride"))
    if not entries or len({entry.method for entry in entries}) < len(entries):
        raise ValueError("Pass methods or priors to compare, each under a name of its own.")
    scored, apart = (_checked(each, channel_axis) for each in (images, tuning))
    if not scored:
        raise ValueError("images is empty.")
    if any(np.array_equal(one, other) for one in scored for other in apart):
        raise ValueError("An image is both scored and tuned on; set other images apart for tuning.")
    levels = [number(sigma, "sigma", allow_zero=True) for sigma in np.atleast_1d(sigmas)]
    limits, seed = _limits(scored + apart, data_range), whole_number(seed, "seed", 0)

    result = Comparison()
    bar = tqdm(total=len(levels) * len(entries), leave=False, disable=None if progress else True)
    with threads.using(workers), bar:
        for sigma in levels:
            pairs = [
                (clean, _simulated(clean, operator, sigma, channel_axis, seed + index, limits))
                for index, clean in enumerate(scored + apart)
            ]
            for entry in entries:
                bar.set_description(entry.method)
                _add_records(result, entry, pairs[: len(scored)], pairs[len(scored) :], limits)
                bar.update()
    return result


def _checked(images: Any, channel_axis: int | None) -> list[Array]:
    if isinstance(images, np.ndarray) and images.ndim <= 2 + (channel_axis is not None):
        raise TypeError("Pass a list of images, not one array.")
    for image in images:
        channels_last(image, channel_axis)
    return [floating(image) for image in images]


def _limits(images: list[Array], data_range: float | None) -> tuple[float, float]:
    if data_range is not None:
        return 0.0, number(data_range, "data_range")
    low, high = min(float(i.min()) for i in images), max(float(i.max()) for i in images)
    white = next((w for w in (1.0, 255.0) if low >= 0 and w / 16 < high <= w), None)
    return (0.0, white) if white else (low, high if high > low else low + 1)


def _simulated(
    clean: Array,
    operator: Any,
    sigma: float,
    axis: int | None,
    seed: int,
    limits: tuple[float, float],
) -> Case:
    builds = callable(operator) and not hasattr(operator, "matvec") and not is_foreign(operator)
    A = as_operator(operator(clean.shape) if builds else operator, shape=clean.shape)
    if A is None or isinstance(A, ForwardModel):
        exact = clean if A is None else np.asarray(A.forward(clean))
    elif Linear(A).operator.shape[1] != clean.size:
        raise ValueError(
            f"The operator does not act on shape {clean.shape}; pass a function that builds one for "
            "each image's shape."
        )
    else:
        exact = Linear(A).forward(clean.ravel()).reshape(getattr(A, "dimsd", -1))
    noise = white_noise(np.random.default_rng(seed), exact.astype(np.result_type(exact, float)))
    return Case(
        cast(exact + sigma * noise, clean),
        A,
        sigma,
        clean.shape,
        axis,
        limits[1] - limits[0],
    )


def _add_records(
    result: Comparison,
    entry: Entry,
    scored: list[tuple[Array, Case]],
    apart: list[tuple[Array, Case]],
    limits: tuple[float, float],
) -> None:
    def quality(weight: float) -> float:
        runs = [_outcome(entry, weight, *pair, limits)[0]["psnr"] for pair in apart]
        return float(np.nan_to_num(np.mean(runs), nan=-math.inf))

    weight = _best_weight(quality) if entry.weighted and apart else 1.0
    # A first call may compile or load, which is no part of its time.
    if not (entry.weighted and apart):
        _outcome(entry, weight, *scored[0], limits)
    for index, (clean, case) in enumerate(scored):
        names = {key: getattr(entry, key) for key in ("method", "prior", "formulation", "solver")}
        figures, history = _outcome(entry, weight, clean, case, limits)
        place = {
            "sigma": case.sigma,
            "image": index,
            "weight": weight if entry.weighted else math.nan,
        }
        result.append(names | place | figures)
        if history is not None:
            result.histories[entry.method, case.sigma, index] = history


def _best_weight(quality: Callable[[float], float]) -> float:
    at, k = functools.cache(lambda k: quality(2 ** (k / 4))), 0
    for step in _CLIMB:
        while abs(better := max((k, k - step, k + step), key=at)) <= _MOST_EXPONENT:
            if better == k:
                break
            k = better
    return 2 ** (k / 4)


def _outcome(
    entry: Entry, weight: float, clean: Array, case: Case, limits: tuple[float, float]
) -> tuple[dict[str, Any], Any]:
    """Return the figures of one run, and its history if it has one."""
    figures: dict[str, Any] = dict.fromkeys(
        ("psnr", "ssim", "objective", "steps", "seconds"), math.nan
    )
    try:
        began = time.perf_counter()
        found = entry.run(case, weight)
        seconds, history = time.perf_counter() - began, getattr(found, "history", None)
        image = finite(getattr(found, "image", found), "The result").reshape(clean.shape)
    except Exception as error:  # A caller's method may fail in any way.
        return figures | {"status": None, "error": f"{type(error).__name__}: {error}"}, None

    image, span = image.clip(*limits).astype(np.float64), limits[1] - limits[0]
    error_power = float(np.mean((image - clean) ** 2)) / span**2
    figures |= {
        "psnr": -10 * math.log10(error_power) if error_power else math.inf,
        "seconds": seconds,
    }
    if min(channels_last(clean, case.channel_axis).shape[:-1]) >= 7:
        options = {"data_range": span, "channel_axis": case.channel_axis}
        figures["ssim"] = float(structural_similarity(clean.astype(np.float64), image, **options))
    if history:
        figures |= {"steps": len(history), "objective": (history.objective or [math.nan])[-1]}
    status = getattr(found, "status", None)
    return figures | {"status": status and str(status), "error": None}, history
