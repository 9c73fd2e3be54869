"""A two-level search that scores each point against a few of a mixture's components."""

import functools
from dataclasses import dataclass

import numpy as np
import scipy.special

from patchops._runtime.checks import Array
from patchops._runtime.simd import LANES
from patchops.learning.mixture import Mixture

N_BRANCHES = LANES
LIST_LENGTH = 2 * LANES


@dataclass(frozen=True)
class Shortlists:
    """A coarse mixture, and for each of its branches the components worth scoring."""

    branches: Mixture
    members: Array


@functools.lru_cache(maxsize=8)
def shortlists(mixture: Mixture) -> Shortlists:
    """Merge components into branches, then list the likeliest components under each branch.

    Lists overlap: they are read off samples of the mixture itself, at several noise levels.
    """
    variances = mixture.spectra[0].mean(1)
    typical = float(np.exp(mixture.weights @ np.log(variances)))
    branches = _merge_similar(mixture, typical)
    rng = np.random.default_rng(0)
    votes = np.zeros((N_BRANCHES, len(mixture.weights)))
    clean = mixture.sample(3 * 4096, rng)
    for points, variance in zip(np.split(clean, 3), typical * np.array([0.1, 1, 10]), strict=True):
        noisy = points + np.sqrt(variance) * rng.standard_normal(points.shape)
        noisy = mixture.centre(noisy.astype(np.float32))
        branch = branches.in_noise(variance, np.float32).energies(noisy).argmin(1)
        energies = mixture.in_noise(variance, np.float32).energies(noisy)
        # Weigh by contrast: a wrong component costs the most where the signal is strong.
        np.add.at(votes, branch, scipy.special.softmax(-energies, axis=1) * np.sqrt(variances))
    return Shortlists(branches, np.sort(np.argsort(-votes, axis=1)[:, :LIST_LENGTH], axis=1))


def _merge_similar(mixture: Mixture, variance: float) -> Mixture:
    """Cluster the components, as seen in noise, by k-means under the KL divergence."""
    weights, means = mixture.weights, mixture.means
    noise = variance * np.eye(means.shape[1])
    moments = mixture.covariances + means[:, :, None] * means[:, None]
    own_volumes = np.linalg.slogdet(mixture.covariances + noise)[1]

    def divergences(centres: Array, covariances: Array) -> Array:
        precisions = np.linalg.inv(covariances + noise)
        pulls = np.einsum("bij,bj->bi", precisions, centres)
        traces = np.tensordot(moments + noise, precisions, ([1, 2], [1, 2]))
        offsets = (pulls * centres).sum(1) + np.linalg.slogdet(covariances + noise)[1]
        return traces - 2 * means @ pulls.T + offsets - own_volumes[:, None] - len(noise)

    pairwise = divergences(means, mixture.covariances)
    seeds: list[int] = []
    nearest = np.full(len(weights), pairwise.max())
    for _ in range(N_BRANCHES):
        totals = weights @ np.minimum(pairwise, nearest[:, None])
        totals[seeds] = np.inf
        seeds.append(int(totals.argmin()))
        nearest = np.minimum(nearest, pairwise[:, seeds[-1]])
    costs = pairwise[:, seeds]
    for _ in range(8):
        labels = costs.argmin(1)
        labels[seeds] = np.arange(N_BRANCHES)  # No branch is ever empty.
        shares = (labels == np.arange(N_BRANCHES)[:, None]) * weights
        mass = shares.sum(1)
        shares /= mass[:, None]
        centres = shares @ means
        covariances = np.tensordot(shares, moments, 1) - centres[:, :, None] * centres[:, None]
        costs = divergences(centres, covariances)
    return Mixture(mass, centres, covariances, mixture.centred_channels)
