"""The one generator of random inverse problems: blur, decimation, holes, CT and MRI, in any noise."""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import pylops
import scipy.ndimage

from patchops._runtime.checks import Array
from patchops.noise.model import NoiseModel
from patchops.operators.blur import Blur
from patchops.operators.blur_kernels import bicubic_kernel, named_kernel
from patchops.operators.fourier import FourierSampling
from patchops.operators.projection import ParallelBeam
from patchops.training.draws import Draws, Grid

# How often each family is drawn. Some need two axes, and the scanners one channel too.
FAMILIES = {"Gaussian": 2, "scattered": 2, "holes": 1, "high-pass": 1}
_OF_IMAGES = {"shake": 5, "disc": 1, "line": 1, "decimation": 4}
_OF_GREY_IMAGES = {"CT": 2, "MRI": 2}


class RandomProblem(NamedTuple):
    """A scene with channels last, its data, the operator between them, and the noise."""

    x: Array
    y: Array
    A: Any
    noise: float | NoiseModel


def random_problem(
    x: Array, draw: Draws, *, gaussian: bool = False, without: Collection[str] = ()
) -> RandomProblem:
    """Measure a scene of about unit range. Unless `gaussian`, a blurred one may saturate, or be counted."""
    chances = FAMILIES | (_OF_IMAGES if x.ndim == 3 else {})
    chances |= _OF_GREY_IMAGES if x.shape[2:] == (1,) else {}
    family = draw.pick(
        [name for name, n in chances.items() if name not in without for _ in range(n)]
    )
    A, sigma = _operator(family, x.shape, draw), draw.log(0.0025, 0.08)
    if family == "CT":
        sigma *= 12
    elif not gaussian and family in ("decimation", "scattered", "holes") and draw.one_in(2):
        sigma = 0.0
    sigma *= 8 if not gaussian and draw.one_in(5) else 1
    blurs = not gaussian and family in ("Gaussian", "shake", "disc", "line")
    sensor = draw.pick(["saturating", "counting", "", "", ""]) if blurs else ""
    if sensor:
        x = x - x.min() + draw.log(1e-3, 0.03)
    if sensor == "saturating":
        x = x / (np.quantile(x, draw.uniform(0.7, 0.95)) + x.max() / 20)
    exact = A.matvec(x.ravel()).reshape(x.shape if A.shape[0] == x.size else A.dimsd)
    if sensor == "counting":
        gain = draw.log(1e-3, 6)
        return RandomProblem(
            x, gain * draw.rng.poisson(exact.clip(0) / gain), A, NoiseModel(gain=gain)
        )
    y = exact + sigma * draw.white(exact.shape)
    y = y + 1j * sigma * draw.white(y.shape) if np.iscomplexobj(y) else y
    if sensor:
        return RandomProblem(x, y.clip(None, 1), A, NoiseModel(offset=sigma**2, clip=(-np.inf, 1)))
    return RandomProblem(x, y, A, sigma)


def _operator(family: str, shape: Grid, draw: Draws) -> Any:
    sides, rng = shape[:-1], draw.rng
    if family == "CT":
        angles = np.linspace(0, draw.pick([120, 180, 180]), rng.integers(8, 50), endpoint=False)
        return ParallelBeam(sides, angles + draw.uniform(0, 180))
    if family == "MRI":
        down, across = np.abs(np.meshgrid(*map(np.fft.fftfreq, sides), indexing="ij"))
        by_rows = not draw.one_in(2.5)
        radii = down if by_rows else np.hypot(down, across)
        order = np.where(
            radii <= 0.04, 0, radii * rng.exponential(size=(sides[0], 1) if by_rows else sides)
        )
        return FourierSampling(order <= np.quantile(order, draw.uniform(0.15, 0.5)))
    if family in ("scattered", "holes"):
        width, share = (draw.log(1, 7), 0.6) if family == "holes" else (0, 0.1)
        relief = scipy.ndimage.gaussian_filter(draw.white(sides), width)
        known = relief <= np.quantile(relief, draw.uniform(share, 0.95))
        return pylops.Diagonal(np.broadcast_to(1.0 * known[..., None], shape).ravel())
    factor = draw.pick([2, 2, 3, 4]) if family == "decimation" else 1
    kernel = random_kernel(family, len(sides), factor, draw)
    boundary: Any = draw.pick(["periodic", "reflect"]) if factor == 1 else "reflect"
    blur = Blur(shape, kernel / kernel.sum(), boundary=boundary, factor=factor, channel_axis=-1)
    return pylops.Identity(shape) - blur if family == "high-pass" else blur


def random_kernel(family: str, ndim: int, factor: int, draw: Draws) -> Array:
    """Return the taps of a blur of this family, before decimation by `factor`, with any sum."""
    if family == "shake":
        path = np.cumsum(np.cumsum(0.05 * draw.white((80, 2)), 0) + 0.1 * draw.white((2,)), 0)
        path -= path.mean(0)
        path *= draw.uniform(2, 11) / np.abs(path).max()
        counts = np.histogramdd(path, [np.arange(-12.5, 13)] * 2)[0]
        return scipy.ndimage.gaussian_filter(counts, draw.uniform(0.2, 0.7))
    if family == "disc":
        return named_kernel(f"disc:{draw.uniform(1, 5)}", 2)
    if family == "line":
        return named_kernel(f"motion:{draw.uniform(3, 15)},{draw.uniform(0, 180)}", 2)
    if factor > 1 and not draw.one_in(3):
        line = draw.pick([bicubic_kernel(factor), np.ones(factor)])
        return np.outer(line, line)
    width = factor * draw.uniform(0.2, 0.7) if factor > 1 else draw.uniform(0.4, 2.2)
    squares = ((np.arange(-6, 7) / width / draw.log(0.7, 1.4)) ** 2 for _ in range(ndim))
    return np.exp(-sum(np.ix_(*squares)) / 2)
