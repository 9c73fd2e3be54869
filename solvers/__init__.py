"""Splitting solvers for ``f(x) + Σ g_i(C_i x)``, over linear and proximal operators."""

from solvers.admm import ADMM
from solvers.gradient import AcceleratedGradient
from solvers.hqs import HQS
from solvers.least_squares import weighted_least_squares
from solvers.multipliers import ProximalMultipliers
from solvers.normal_equations import NormalEquations
from solvers.result import History, Iterate, Result, SolverError, Status
from solvers.smooth import SmoothFunction
from solvers.steps import (
    ConjugateGradientStep,
    DiagonalStep,
    FourierStep,
    QuadraticStep,
    WoodburyStep,
)
from solvers.terms import LeastSquares, Term

__all__ = [
    "ADMM",
    "HQS",
    "AcceleratedGradient",
    "ConjugateGradientStep",
    "DiagonalStep",
    "FourierStep",
    "History",
    "Iterate",
    "LeastSquares",
    "NormalEquations",
    "ProximalMultipliers",
    "QuadraticStep",
    "Result",
    "SmoothFunction",
    "SolverError",
    "Status",
    "Term",
    "WoodburyStep",
    "weighted_least_squares",
]
