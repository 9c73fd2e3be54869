"""How much wider than the chain's samples the true error is, at each place.

A denoiser's posterior is too narrow where the data hides texture, and too wide where nothing is there to
hide. The estimate and the chain's own spread show which, at the scales that the data does resolve. A small
network reads them, and gives the factor for which 90% of the pixels lie in their 90% intervals.

The default prior takes flat areas for flatter than they are, so its chain runs with white noise of
2.5% of the range added to its law. The network reads the local energy of the estimate and of two
draws in several bands, and how far two estimates disagree. What it adds goes through the data's
prox, so samples still fit the measurements.
"""

import functools
import importlib.resources
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
import scipy.ndimage

from patchops._runtime.arrays import AnyArray, namespace
from patchops._runtime.checks import Array

# The chain's spread is judged from so many draws.
PILOT_DRAWS = 2
# In pixels: the edges of the bands, and the windows over which their energy is taken.
_BANDS, _WINDOWS = (1, 2, 4), (5, 13, 49)
_LEAST_ENERGY, _GREATEST_LOG = 1e-7, 2


def features(
    estimate: Array, rival: Array, deviations: Sequence[Array], level: float
) -> Iterator[Array]:
    """Yield maps of the shape of the estimate, which has its channels last and a range of about 1.

    `rival` is another estimate, `deviations` are draws less their centre, and `level` is the noise's.
    """
    space = range(estimate.ndim - 1)

    def bands(image: Array) -> list[Array]:
        smooth = [image, *(scipy.ndimage.gaussian_filter(image, w, axes=space) for w in _BANDS)]
        return [
            *(np.abs(a - b) ** 2 for a, b in itertools.pairwise(smooth)),
            np.abs(smooth[-1]) ** 2,
        ]

    spread = np.mean([bands(each) for each in deviations], axis=0)
    for energy in *bands(estimate)[:-1], *spread, np.abs(estimate - rival) ** 2:
        for side in _WINDOWS:
            for _ in range(2):
                energy = scipy.ndimage.uniform_filter(energy, side // 2 | 1, axes=space)
            yield np.log(energy.clip(0) + _LEAST_ENERGY) / 4 + 2
    facts = np.log(level) / 2 + 2, estimate.shape[-1] > 1, len(space) == 1, len(space) == 3
    yield from (np.full(estimate.shape, fact, np.float32) for fact in facts)


def log_factors(hidden: AnyArray, weights: Mapping[str, AnyArray]) -> AnyArray:
    """Return the network's output, from the product of the features and its first matrix."""
    tanh = namespace(hidden).tanh
    return _GREATEST_LOG * tanh(tanh(hidden + weights["a"]) @ weights["B"] + weights["b"])


def calibrated(
    estimate: Array,
    rival: Array,
    deviations: Iterator[Array],
    level: float,
    unseen: Callable[[Array], Array],
) -> Iterator[Array]:
    """Yield the deviations, rescaled. What is added is only the part that the data leaves `unseen`."""
    pilots, weights = list(itertools.islice(deviations, PILOT_DRAWS)), _shipped()
    maps = np.stack(list(features(estimate, rival, pilots, level)), -1)
    factors = np.exp(log_factors(maps @ weights["A"], weights))
    del maps
    for deviation in itertools.chain(pilots, deviations):
        yield factors.clip(None, 1) * deviation + unseen((factors - 1).clip(0) * deviation)


@functools.cache
def _shipped() -> dict[str, Array]:
    resource = importlib.resources.files("patchops.priors") / "models" / "calibration.npz"
    with resource.open("rb") as file, np.load(file) as stored:
        return dict(stored)
