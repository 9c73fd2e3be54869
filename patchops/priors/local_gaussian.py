"""The Gaussian that NL-Bayes fits to each group."""

from patchops._runtime.arrays import eigh
from patchops._runtime.checks import Array
from patchops.priors._ridge import ridge
from patchops.priors.group import RatedGroupPrior
from patchops.solvers import cast, namespace


class LocalGaussianPrior(RatedGroupPrior):
    """The patches of a group are draws from one Gaussian, and get its Wiener filter.

    Without a pilot, m and C are the noisy group's own mean and covariance, and each patch becomes
    ``m + (C - τ I) C⁻¹ (p - m)``, with negative eigenvalues clipped. With one, they are the pilot
    group's, and it becomes ``m + C (C + τ I)⁻¹ (p - m)``. These are the two steps of Lebrun, Buades
    and Morel (2013), *A nonlocal Bayesian image denoising algorithm*. It has no value.

    Parameters
    ----------
    G, pilot
        As for `GroupPrior`.

    Examples
    --------
    >>> signal = np.array([0.0, 4.0])
    >>> G = po.GroupExtraction(signal, 1, group_size=2)
    >>> po.average_patches(signal, 2.0, po.LocalGaussianPrior(G), G)
    array([1., 3.])
    """

    def _filter(
        self, groups: Array, tau: Array | float, pilots: Array | None = None
    ) -> tuple[Array, Array]:
        freedom = max(groups.shape[1] - 1, 1)
        if pilots is not None:
            estimates, leaks = ridge(groups, pilots, freedom * tau, across_patches=False)
            return estimates, 1 / (1 + leaks.sum(1))
        mean = groups.mean(1, keepdims=True)
        centred = groups - mean
        variances, axes = eigh(centred.mT @ centred / freedom)
        gains = 1 - tau / namespace(groups).maximum(variances[:, None], cast(tau, groups))
        return mean + (centred @ axes * gains) @ axes.mT, 1 / (1 + (gains**2).sum((1, 2)))
