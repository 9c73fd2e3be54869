"""A patch prior given only as a denoiser: plug-and-play."""

import functools
from collections.abc import Callable

import numpy as np

from patchops._runtime.checks import Array, Shape
from patchops.priors.base import PatchPrior


class PatchDenoiserPrior(PatchPrior):
    """A prior whose prox is ``denoiser(patches, √τ)``. It has no value.

    Parameters
    ----------
    denoiser : callable
        Takes patches of shape (m, patch_size) and their noise's standard deviation, and returns the
        same shape.
    patch_shape : int or tuple of int
        Shape of one patch.
    separable : bool, optional
        Whether `denoiser` treats each row on its own, and so may get chunks. Otherwise it gets all the
        patches at once. By default it is taken for coupled, unless a trial on random rows shows no sign.

    Examples
    --------
    >>> prior = po.PatchDenoiserPrior(lambda patches, sigma: patches / (1 + sigma**2), 2)
    >>> prior.prox(np.array([4.0, 8.0]), 3.0)
    array([1., 2.])
    """

    def __init__(
        self,
        denoiser: Callable[[Array, float], Array],
        patch_shape: Shape,
        *,
        separable: bool | None = None,
    ) -> None:
        super().__init__(patch_shape)
        self.denoiser = denoiser
        if separable is not None:
            self.separable = separable

    @functools.cached_property
    def separable(self) -> bool | None:  # type: ignore[override]
        """True if `denoiser` treats each row on its own; None if nobody said, and a trial doubts it."""
        rng = np.random.default_rng(0)
        patches = (
            rng.standard_normal((16, self.patch_size)) * np.geomspace(1 / 64, 256, 16)[:, None]
        )
        try:
            with np.errstate(all="ignore"):
                whole, *halves = (
                    np.asarray(self.denoiser(rows.astype(np.float32), 1.0))
                    for rows in (patches, patches[:5], patches[5:])
                )
                slack = 1e-4 * np.abs(patches).max(1)[:, None]
                return np.allclose(whole, np.vstack(halves), 0, slack) or None
        except Exception:  # It may be made for one number of rows. Any other fault shows in use.
            return None

    def prox_patches(self, patches: Array, tau: float) -> Array:
        """Denoise each row."""
        return self.denoiser(patches, tau**0.5)
