from ._solvers import (
    ADMM,
    HQS,
    ConjugateGradientStep,
    DiagonalStep,
    FourierStep,
    History,
    Iterate,
    LeastSquares,
    NormalEquations,
    QuadraticStep,
    Result,
    SolverError,
    Status,
    Term,
    WoodburyStep,
)
from .methods.denoise import denoise
from .methods.epll import epll
from .methods.formulations import Estimate, analysis_map
from .noise.level import estimate_sigma
from .operators.extraction import PatchExtraction
from .operators.synthesis import PatchSynthesis
from .priors.averaging import PatchAverage
from .priors.base import PatchPrior
from .priors.mixture import GaussianMixturePrior

__version__: str
__all__ = [
    "ADMM",
    "HQS",
    "ConjugateGradientStep",
    "DiagonalStep",
    "Estimate",
    "FourierStep",
    "GaussianMixturePrior",
    "History",
    "Iterate",
    "LeastSquares",
    "NormalEquations",
    "PatchAverage",
    "PatchExtraction",
    "PatchPrior",
    "PatchSynthesis",
    "QuadraticStep",
    "Result",
    "SolverError",
    "Status",
    "Term",
    "WoodburyStep",
    "analysis_map",
    "denoise",
    "epll",
    "estimate_sigma",
]
