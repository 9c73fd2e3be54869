"""A patch prior given only as a denoiser: plug-and-play."""

from collections.abc import Callable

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
    separable : bool
        Whether `denoiser` treats each row on its own, and so may get chunks. Otherwise it gets all the
        patches at once, on one thread, and the image is never tiled.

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
        separable: bool = False,
    ) -> None:
        super().__init__(patch_shape)
        self.denoiser, self.separable = denoiser, separable

    def prox_patches(self, patches: Array, tau: float) -> Array:
        """Denoise each row."""
        return self.denoiser(patches, tau**0.5)
