"""A patch prior turned into a denoiser of whole images."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import pyproximal
from numpy.typing import ArrayLike

from patchops._runtime import threads
from patchops._runtime.checks import Array, finite, floating, number
from patchops.operators.extraction import PatchExtraction
from patchops.priors import calling
from patchops.priors.base import PatchPrior, check_fit
from patchops.priors.foreign import on_patches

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
        self.variances = None if variances is None else floating(finite(variances, "variances"))
        if self.variances is not None and self.variances.min() <= 0:
            raise ValueError("variances must be above zero everywhere.")

    def __call__(self, x: Array) -> float:
        """Return NaN: a denoiser has no value."""
        return math.nan

    def prox(self, x: Array, tau: float) -> Array:
        """Denoise an image, flat or not, that carries white noise of variance `tau`."""
        image, tau, prior = floating(x).ravel(), number(np.squeeze(tau), "tau"), self.prior
        if image.dtype.kind == "c":
            return self.prox(np.real(x), tau) + 1j * self.prox(np.imag(x), tau)
        P = self.P if isinstance(self.P, PatchExtraction) else self.P(image)
        check_fit(prior, P)
        layout = P._layout
        padded = layout.pad(image)
        factors = None if self.variances is None else layout.at_centres(self.variances)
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


def _window_lines(P: PatchExtraction, taper: float) -> list[Array]:
    return [
        np.exp(-taper * np.linspace(-1, 1, n) ** 2) if axis in P._axes and n > 1 else np.ones(n)
        for axis, n in enumerate(P._layout.patch_shape)
    ]
