"""A patch prior turned into a denoiser of whole images."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import pyproximal
from numpy.typing import ArrayLike

from patchops._runtime import threads
from patchops._runtime.checks import Array, finite, floating, number, scalar
from patchops.operators.extraction import PatchExtraction
from patchops.priors import calling
from patchops.priors.base import PatchPrior, check_fit
from patchops.priors.foreign import on_patches
from patchops.solvers import AnyArray, cast, detached, is_complex, is_tensor, namespace, on_host

Placement: TypeAlias = PatchExtraction | Callable[[Array], PatchExtraction]


class PatchAverage(pyproximal.ProxOperator):
    """Denoise each patch of an image once, and average: ``x ↦ Q prox(P x)``.

    It stands in for the prox of a prior on whole images, and has no value. Patches stream through
    in chunks, so P x never exists.

    Parameters
    ----------
    prior : PatchPrior
        The patch denoiser.
    P : PatchExtraction or callable
        The patches; or a function of the flat image that returns them anew at each call, to jitter
        a grid or to match groups again.
    weighted : bool
        Give less noisy estimates more weight, if the prior's `rated_prox` tells which they are.
    taper : float
        Weigh the pixels of a patch by a Gaussian window that falls to exp(-taper) at mid-edge.
    variances : array_like, optional
        For uneven noise: a smooth, positive map of the image's size. Its value at the middle of a
        patch multiplies that patch's `tau`.

    Examples
    --------
    >>> prior = po.GaussianMixturePrior((2,), [1.0], [[0.0, 0.0]], [np.eye(2)])
    >>> po.PatchAverage(prior, po.PatchExtraction(3, 2)).prox(np.array([2.0, 4.0, 6.0]), 1.0)
    array([1., 2., 3.])
    """

    def __init__(
        self,
        prior: PatchPrior,
        P: Placement,
        *,
        weighted: bool = False,
        taper: float = 0.0,
        variances: ArrayLike | None = None,
    ) -> None:
        super().__init__()
        if isinstance(P, PatchExtraction):
            check_fit(prior := on_patches(prior, P), P)
        self.prior, self.P, self.weighted = prior, P, weighted
        self.taper = number(taper, "taper", allow_zero=True)
        self.variances = None if variances is None else floating(variances)
        if variances is not None and finite(detached(variances), "variances").min() <= 0:
            raise ValueError("variances must be above zero everywhere.")

    def __call__(self, x: Array) -> float:
        """Return NaN: a denoiser has no value."""
        return math.nan

    def prox(self, x: Array, tau: float) -> Array:
        """Denoise an image, flat or not, that carries white noise of variance `tau`."""
        image, tau, prior = floating(x).ravel(), scalar(tau, "tau"), self.prior
        if is_complex(image):
            return self.prox(x.real, tau) + 1j * self.prox(x.imag, tau)
        if is_tensor(x) and not prior.takes_tensors:
            return on_host(self.prox, x, tau, why=f"{type(prior).__name__} takes no tensors")
        P = self.P if isinstance(self.P, PatchExtraction) else self.P(image)
        check_fit(prior, P)
        if is_tensor(x):
            return self._of_tensor(P, image, tau).reshape(x.shape)
        layout = P._layout
        padded = layout.pad(image)
        factors = None if self.variances is None else layout.at_centres(detached(self.variances))
        if factors is None:
            prior.prepare_prox(tau, image.dtype)

        def estimate(rows: slice) -> tuple[slice, Array, Any]:
            patches, part = layout.gather(padded, rows), prior.for_rows(rows)
            variance = tau if factors is None else tau * factors[rows]
            if self.weighted:
                return rows, *calling.rated_estimates(part, patches, variance)
            return rows, calling.estimates(part, patches, variance), None

        total = layout.zeros(image.dtype)
        parts = threads.ordered_map(estimate, calling.chunks(prior, P.n_patches))
        if self.weighted or self.taper:
            corners, lines = np.zeros_like(total), _window_lines(P, self.taper)
            window = functools.reduce(np.outer, lines).ravel().astype(image.dtype)
            for rows, patches, weights in parts:
                weights = np.ones(len(patches)) if weights is None else weights
                layout.scatter_weighted(total, corners, patches, rows, weights, window)
            mass = layout.fold(layout.spread(corners, lines))
        else:
            for rows, patches, _ in parts:
                layout.scatter(total, patches, rows)
            mass = P._overlaps
        total = layout.fold(total)
        if not mass.all():  # A pixel that no patch covers keeps its value.
            total, mass = np.where(mass > 0, total, image), np.where(mass > 0, mass, 1)
        return np.divide(total, mass, out=total).reshape(np.shape(x))

    def _of_tensor(self, P: PatchExtraction, image: AnyArray, tau: Any) -> AnyArray:
        """The same average, with all the patches at once."""
        patches, xp = P.matvec(image).reshape(P.dimsd), namespace(image)
        if self.variances is not None:
            tau = tau * P._layout.at_centres(cast(self.variances, image))
        if self.weighted:
            patches, weights = calling.rated_estimates(self.prior, patches, tau)
        else:
            patches, weights = calling.estimates(self.prior, patches, tau), np.ones(len(patches))
        window = cast(functools.reduce(np.outer, _window_lines(P, self.taper)).ravel(), image)
        stacks = patches.reshape(len(patches), -1, len(window))
        weights = cast(weights, image).reshape(len(patches), -1, 1) * window
        total, mass = (
            P.rmatvec(z.reshape(-1))
            for z in (weights * stacks, xp.broadcast_to(weights, stacks.shape))
        )
        return xp.where(mass > 0, total / xp.where(mass > 0, mass, 1), image)


def _window_lines(P: PatchExtraction, taper: float) -> list[Array]:
    return [
        np.exp(-taper * np.linspace(-1, 1, n) ** 2) if axis in P._axes and n > 1 else np.ones(n)
        for axis, n in enumerate(P._layout.patch_shape)
    ]
