"""Solvers for ``f(x) + Σ g_i(C_i x)``, over linear and proximal operators."""

from .admm import ADMM
from .conjugate_gradients import conjugate_gradients
from .foreign import as_operator, is_foreign
from .functions import declares, feasible_value, gradient_of, prox_of, value_of
from .gradient import AcceleratedGradient, QuasiNewton
from .hqs import HQS
from .implicit import at_minimum
from .least_squares import weighted_least_squares
from .linear import (
    Linear,
    dot,
    largest_eigenvalue,
    norm,
    squared_norm,
    typical_eigenvalue,
)
from .loop import Unsplit
from .multipliers import ProximalMultipliers
from .normal_equations import NormalEquations, coupling, gram
from .primal_dual import PrimalDual
from .products import Functions, applied
from .quasi_newton import quasi_newton
from .result import History, Iterate, Result, SolverError, Status
from .smooth import SmoothFunction
from .steps import (
    ConjugateGradientStep,
    DiagonalStep,
    FourierStep,
    QuadraticStep,
    WoodburyStep,
    automatic_step,
    fitting_step,
    smooth_step,
)
from .structure import split_mask
from .tensors import (
    AnyArray,
    as_array,
    cast,
    constant,
    copied,
    detached,
    eps_of,
    first_tensor,
    followed,
    input_like,
    is_complex,
    is_local,
    is_module,
    is_recording,
    is_tensor,
    is_tracked,
    linear_map,
    namespace,
    on_host,
    placed,
    plain,
    size_of,
    suits_numpy,
    unrecorded,
    with_gradient,
    without_gradient,
)
from .terms import Block, LeastSquares, Term, Update
