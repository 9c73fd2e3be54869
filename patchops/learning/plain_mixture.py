"""A mixture in white noise, written against the array API. `NoisyMixture` is its fast path."""

from typing import Any

from patchops._runtime.arrays import scatter_add
from patchops.learning.mixture import Mixture
from patchops.learning.shortlists import Shortlists
from patchops.solvers import AnyArray, cast, namespace, placed, unrecorded


class PlainMixture:
    """`parts` are the weights, means and covariances, of any kind. The `mixture` gives their subspace."""

    def __init__(self, mixture: Mixture, parts: Any, variance: Any, like: AnyArray) -> None:
        weights, self._means = (cast(part, like) for part in parts[:2])
        self._precisions, volumes = mixture.precisions(parts[2], variance, like)
        self._xp, self._variance = namespace(like), variance
        self._constants = volumes / 2 - self._xp.log(weights / weights.sum())
        traces = self._xp.linalg.trace(self._precisions)
        self._degrees = self._means.shape[1] - variance * traces

    def energies(self, points: AnyArray) -> AnyArray:
        """Return ``-log(π_k N(x; μ_k, C_k + τ I))``, shape (m, k)."""
        pairs = zip(self._means, self._precisions, strict=True)
        forms = [((d := points - mean) @ precision * d).sum(1) for mean, precision in pairs]
        return self._xp.stack(forms, axis=1) / 2 + self._constants

    def costs(self, points: AnyArray) -> AnyArray:
        """Return minus the log density of each point."""
        least = self._xp.min(energies := self.energies(points), axis=1)
        return least - self._xp.log(self._xp.exp(least[:, None] - energies).sum(1))

    def pulls(
        self, points: AnyArray, margin: float, lists: Shortlists | None = None
    ) -> tuple[AnyArray, AnyArray]:
        """Return ``Σ h_k (C_k + τ I)⁻¹ (x - μ_k)``, and the degrees of freedom of the Wiener estimate.

        h is the posterior over the components whose energy is within `margin` of the least.
        """
        xp, energies = self._xp, (self.energies if margin else unrecorded(self.energies))(points)
        if lists is not None:
            coarse = lists.branches
            parts = coarse.weights, coarse.means, coarse.covariances
            branches = unrecorded(PlainMixture(coarse, parts, self._variance, points).energies)(
                points
            )
            members = placed(lists.members, points)[:, :, None]
            listed = (members == xp.arange(len(self._means), device=points.device)).any(1)
            energies = xp.where(listed[xp.argmin(branches, axis=1)], energies, xp.inf)
        excess = energies - xp.min(energies, axis=1, keepdims=True)
        posterior = xp.exp(-excess) * (excess <= margin)
        posterior = posterior / posterior.sum(1)[:, None]
        rows = [xp.nonzero(column <= margin)[0] for column in excess.T]
        found = [
            posterior[some, k, None] * (points[some] - mean) @ precision
            for k, (some, mean, precision) in enumerate(
                zip(rows, self._means, self._precisions, strict=True)
            )
        ]
        total = scatter_add(xp.concat(found).T, xp.concat(rows), len(points)).T
        return total, posterior @ self._degrees
