"""Forward models that are not linear."""

from collections.abc import Callable

from patchops._runtime.checks import Array, Shape, per_axis


class ForwardModel:
    """A differentiable map from an image to its measurements: ``data = F(x) + noise``.

    It takes the place of the operator in `restore`, `sample_posterior`, `analysis_map` and
    `synthesis_map`, which compare `adjoint` with finite differences before they start. The problem is
    seldom convex. The default start is a smooth fit from the best constant image; `x0` gives another.

    Parameters
    ----------
    forward : callable
        ``forward(x)``: the measurements, real or complex.
    adjoint : callable
        ``adjoint(x, r)``: ``J(x)ᴴ r``, where J is the Jacobian of F at x, and r is shaped like the
        measurements. For a real image, the real part is taken.
    shape : int or tuple of int
        The shape in which both get x, in double precision.

    Examples
    --------
    >>> square = po.ForwardModel(lambda x: x**2, lambda x, r: 2 * x * r, (16, 16))
    >>> round(float(po.restore(np.full((16, 16), 9.0), square, 0.1).mean()), 2)
    3.0
    """

    def __init__(
        self,
        forward: Callable[[Array], Array],
        adjoint: Callable[[Array, Array], Array],
        shape: Shape,
    ) -> None:
        if not callable(forward) or not callable(adjoint):
            raise TypeError("ForwardModel needs two functions: forward(x) and adjoint(x, r).")
        self.forward, self.adjoint, self.shape = forward, adjoint, per_axis(shape, "shape")
