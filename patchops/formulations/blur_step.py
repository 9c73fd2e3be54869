"""The x-step for a blur whose boundary is unknown."""

import math

import numpy as np

from patchops._runtime.checks import Array
from patchops.operators.blur import Blur
from solvers import LeastSquares, NormalEquations
from solvers.conjugate_gradients import conjugate_gradients


class ValidBlurStep:
    """``x = v + Aᵀ (A Aᵀ + λ I)⁻¹ (y - A v)``, the Woodbury form of ``(AᵀA + λ I) x = Aᵀ y + λ v``.

    A Aᵀ is a convolution cut to the data's frame, and its periodic inverse is exact away from the
    edges. So a few conjugate gradients solve it, where AᵀA, which barely sees the margins, needs
    dozens. Each call starts from the last one's solution, and takes steps in proportion to `effort`.
    """

    def __init__(self, effort: float) -> None:
        self._effort = effort
        self._misfit: Array | None = None

    @staticmethod
    def fits(f: LeastSquares) -> bool:
        """Tell whether `f` is about the valid part of a blur, in even and real noise."""
        valid = isinstance(f.operator, Blur) and f.operator._boundary == "valid"
        return valid and np.ndim(f.weight) == 0 and not np.iscomplexobj(f.data)

    def __call__(self, system: NormalEquations, x: Array) -> Array:
        """Return the solution of `system`, whose only split term is on x itself."""
        A, v, shift = system.f.operator, system.pull, system.rho / system.f.weight
        rhs, precondition = system.f.data - A.matvec(v), A._periodic_inverse(shift)
        apply = A._coarse_filter(A._half_power + shift)
        w = np.zeros_like(rhs) if self._misfit is None else self._misfit / shift
        # Stopping early amplifies the error at the edges, the more so the worse the conditioning.
        condition = float(A._coarse_power.max()) / shift
        steps = min(max(math.ceil(self._effort * condition ** (1 / 3)), 2), 40)
        w = conjugate_gradients(apply, precondition, rhs, w, 1e-4, steps)
        self._misfit = shift * w
        return v + A.rmatvec(w)
