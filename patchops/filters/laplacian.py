"""The quadratic prior of a smoothing filter's graph."""

import numpy as np
import pyproximal
import scipy.sparse.linalg

from patchops._runtime.checks import Array, floating, number
from patchops.filters.smoothing import SmoothingFilter


class LaplacianPrior(pyproximal.ProxOperator):
    """``φ(x) = ½ xᵀ L x``, where L is a filter's graph Laplacian. Use it with ``P=None``.

    It penalises differences between the pixels that the filter links. The prox,
    ``(I + τ L)⁻¹ x``, is found by conjugate gradients.

    Parameters
    ----------
    F : SmoothingFilter
        The graph.

    Examples
    --------
    >>> F = po.SmoothingFilter(np.zeros(2), po.GaussianKernel(h_space=np.inf))
    >>> po.LaplacianPrior(F).prox(np.array([0.0, 4.0]), 1.0)
    array([1., 3.])
    """

    convex = quadratic = True
    takes_tensors = False

    def __init__(self, F: SmoothingFilter) -> None:
        super().__init__(hasgrad=True)
        self.shape, self._laplacian = F.dims, F.laplacian()

    def __call__(self, x: Array) -> float:
        """Return φ(x)."""
        return 0.5 * float(np.vdot(x, self.grad(x)).real)

    def grad(self, x: Array) -> Array:
        """Return L x."""
        return self._laplacian.matvec(floating(x).ravel()).reshape(np.shape(x))

    def prox(self, x: Array, tau: float) -> Array:
        """Return ``(I + tau L)⁻¹ x``."""
        image, tau = floating(x).ravel(), number(np.squeeze(tau), "tau")
        system = scipy.sparse.linalg.LinearOperator(
            self._laplacian.shape, lambda v: v + tau * self.grad(v), dtype=image.dtype
        )
        tolerance = np.finfo(image.dtype).eps ** 0.7
        return scipy.sparse.linalg.cg(system, image, image.copy(), rtol=tolerance)[0].reshape(
            np.shape(x)
        )
