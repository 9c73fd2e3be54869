"""The weighted nuclear norm of a group."""

import math

from patchops._runtime.arrays import eigh
from patchops._runtime.checks import Array, number
from patchops.operators.groups import GroupExtraction
from patchops.priors.group import RatedGroupPrior


class WeightedNuclearNormPrior(RatedGroupPrior):
    """Shrink each singular value of a centred group by the inverse of its clean size.

    For k patches, ``s ← max(s - weight · √k · τ / ŝ, 0)``, where ``ŝ² = max(s² - k τ, 0)``. This is the
    prox of ``Σ_i w_i s_i`` with weights that rise as s falls, from Gu, Zhang, Zuo and Feng (2014),
    *Weighted nuclear norm minimization with application to image denoising*. Since the weights follow
    the input, it has no value.

    Parameters
    ----------
    G : GroupExtraction
        The groups.
    weight : float
        The shrinkage's strength.

    Examples
    --------
    >>> signal = np.array([0.0, 1.0])
    >>> G = po.GroupExtraction(signal, 1, group_size=2)
    >>> po.average_patches(signal, 1.0, po.WeightedNuclearNormPrior(G), G)
    array([0.5, 0.5])
    """

    def __init__(self, G: GroupExtraction, weight: float = 8.0) -> None:
        super().__init__(G)
        self.weight = number(weight, "weight")

    def _filter(
        self, groups: Array, tau: float, pilots: Array | None = None
    ) -> tuple[Array, Array]:
        count, size = groups.shape[1:]
        mean = groups.mean(1, keepdims=True)
        # The smaller Gram matrix gives the singular values for less than an SVD.
        centred = groups - mean if size <= count else (groups - mean).mT
        squares, axes = eigh(centred.mT @ centred)
        squares = squares[:, None]
        shrinkage = self.weight * math.sqrt(count) * tau
        ratios = squares.clip(0) / shrinkage * ((squares - count * tau).clip(0) / shrinkage)
        gains = 1 - ratios.clip(1) ** -0.5
        low_rank = (centred @ axes * gains) @ axes.mT
        return mean + (low_rank if size <= count else low_rank.mT), 1 / (1 + (gains**2).sum((1, 2)))
