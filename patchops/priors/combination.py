"""Linear combinations of grouped patches."""

from numpy.typing import ArrayLike

from patchops._runtime.checks import Array
from patchops.operators.groups import GroupExtraction
from patchops.priors._ridge import ridge
from patchops.priors.group import RatedGroupPrior


class LinearCombinationPrior(RatedGroupPrior):
    """Each patch becomes the combination of its group's patches that is best on a pilot.

    With a group's patches of n values as the rows of Y, and the pilot's as the rows of X, the
    estimate is T Y, where T minimises ``|T X - X|² + n τ |T|²`` and its rows sum to 1. This is the
    step of Herbreteau and Kervrann's NL-Ridge and LIChI. It has no value.

    Parameters
    ----------
    G, pilot
        As for `GroupPrior`; the pilot is required.

    Examples
    --------
    >>> signal = np.array([0.0, 4.0])
    >>> G = po.GroupExtraction(signal, 1, group_size=2)
    >>> po.average_patches(signal, 8**0.5, po.LinearCombinationPrior(G, pilot=signal), G).round(6)
    array([1., 3.])
    """

    def __init__(self, G: GroupExtraction, *, pilot: ArrayLike) -> None:
        if pilot is None:
            raise ValueError(
                "The combinations are fitted to a pilot; pass one, such as epll's result."
            )
        super().__init__(G, pilot=pilot)

    def _filter(
        self, groups: Array, tau: Array | float, pilots: Array | None = None
    ) -> tuple[Array, Array]:
        assert pilots is not None
        _, count, size = groups.shape
        estimates, leaks = ridge(groups, pilots, size * tau, across_patches=True)
        return estimates, 1 / (leaks + 1 / count)
