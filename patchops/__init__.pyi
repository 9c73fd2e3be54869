from ._runtime.checks import RestorationWarning
from .denoisers.averaging import PatchAverage
from .denoisers.base import Denoiser, DenoiserContext
from .denoisers.cascade import PatchCascade
from .denoisers.chain import Chain
from .denoisers.ensemble import SelfEnsemble
from .denoisers.from_prior import PriorDenoiser
from .denoisers.functions import ImageDenoiserPrior
from .denoisers.pytorch import TorchDenoiser
from .denoisers.rounds import GroupRounds, Round
from .denoisers.subspace import SpectralSubspace
from .filters.affinity import AffinityKernel
from .filters.kernels import BilateralKernel, GaussianKernel, LARKKernel, NLMKernel
from .filters.laplacian import LaplacianPrior
from .filters.smoothing import SmoothingFilter
from .formulations.analysis import analysis_map, average_patches
from .formulations.distributions import NoiseDistribution
from .formulations.estimate import Estimate
from .formulations.synthesis import sample_synthesis, synthesis_map
from .formulations.weight import WeightChoice
from .io.image_file import ImageFile, read_image, write_image
from .methods.blind.estimation import estimate_kernel
from .methods.choose_weight import choose_weight
from .methods.comparison.compare import compare
from .methods.comparison.report import Comparison
from .methods.denoising.bilateral import bilateral
from .methods.denoising.default import default_chain
from .methods.denoising.denoise import denoise
from .methods.denoising.epll import epll
from .methods.denoising.glide import glide
from .methods.denoising.nlm import nlm
from .methods.denoising.pog_nlm import pog_nlm
from .methods.denoising.synthesis_setup import fit_synthesis_prior, synthesis_denoise
from .methods.denoising.two_step import bm3d, nl_bayes
from .methods.frameworks import for_deepinv, for_sigpy
from .methods.inverse.deblur import deblur, upscale
from .methods.inverse.inpaint import inpaint
from .methods.inverse.plug_and_play import plug_and_play
from .methods.inverse.posterior import sample_posterior
from .methods.inverse.restore import restore
from .noise.estimation import estimate_noise
from .noise.estimator import NoiseEstimator
from .noise.level import estimate_sigma
from .noise.model import NoiseModel
from .operators.blur import Blur
from .operators.extraction import PatchExtraction
from .operators.fourier import FourierSampling
from .operators.groups import GroupExtraction
from .operators.nonlinear import ForwardModel
from .operators.projection import ParallelBeam
from .operators.spectrum import NoiseSpectrum
from .operators.synthesis import PatchSynthesis
from .priors.analysis import AnalysisPrior
from .priors.base import PatchPrior
from .priors.checking import check_prior
from .priors.collaborative import CollaborativePrior
from .priors.combination import LinearCombinationPrior
from .priors.denoiser import PatchDenoiserPrior
from .priors.dictionary import DictionaryPrior
from .priors.exemplar import ExemplarPrior
from .priors.foreign import TorchPrior
from .priors.gaussian import GaussianPrior
from .priors.group import GroupPrior
from .priors.local_gaussian import LocalGaussianPrior
from .priors.low_rank import WeightedNuclearNormPrior
from .priors.mixture import GaussianMixturePrior
from .priors.per_patch import PerPatch
from .priors.pog import PoGPrior
from .priors.ridge import RidgePrior
from .priors.smooth import SmoothPrior
from .priors.transform import TransformPrior
from .solvers import (
    ADMM,
    HQS,
    AcceleratedGradient,
    ConjugateGradientStep,
    DiagonalStep,
    FourierStep,
    History,
    Iterate,
    LeastSquares,
    NormalEquations,
    PrimalDual,
    ProximalMultipliers,
    QuadraticStep,
    Result,
    SmoothFunction,
    SolverError,
    Status,
    Term,
    WoodburyStep,
    weighted_least_squares,
)

__version__: str
__all__ = [
    "ADMM",
    "HQS",
    "AcceleratedGradient",
    "AffinityKernel",
    "AnalysisPrior",
    "BilateralKernel",
    "Blur",
    "Chain",
    "CollaborativePrior",
    "Comparison",
    "ConjugateGradientStep",
    "Denoiser",
    "DenoiserContext",
    "DiagonalStep",
    "DictionaryPrior",
    "Estimate",
    "ExemplarPrior",
    "ForwardModel",
    "FourierSampling",
    "FourierStep",
    "GaussianKernel",
    "GaussianMixturePrior",
    "GaussianPrior",
    "GroupExtraction",
    "GroupPrior",
    "GroupRounds",
    "History",
    "ImageDenoiserPrior",
    "ImageFile",
    "Iterate",
    "LARKKernel",
    "LaplacianPrior",
    "LeastSquares",
    "LinearCombinationPrior",
    "LocalGaussianPrior",
    "NLMKernel",
    "NoiseDistribution",
    "NoiseEstimator",
    "NoiseModel",
    "NoiseSpectrum",
    "NormalEquations",
    "ParallelBeam",
    "PatchAverage",
    "PatchCascade",
    "PatchDenoiserPrior",
    "PatchExtraction",
    "PatchPrior",
    "PatchSynthesis",
    "PerPatch",
    "PoGPrior",
    "PrimalDual",
    "PriorDenoiser",
    "ProximalMultipliers",
    "QuadraticStep",
    "RestorationWarning",
    "Result",
    "RidgePrior",
    "Round",
    "SelfEnsemble",
    "SmoothFunction",
    "SmoothPrior",
    "SmoothingFilter",
    "SolverError",
    "SpectralSubspace",
    "Status",
    "Term",
    "TorchDenoiser",
    "TorchPrior",
    "TransformPrior",
    "WeightChoice",
    "WeightedNuclearNormPrior",
    "WoodburyStep",
    "analysis_map",
    "average_patches",
    "bilateral",
    "bm3d",
    "check_prior",
    "choose_weight",
    "compare",
    "deblur",
    "default_chain",
    "denoise",
    "epll",
    "estimate_kernel",
    "estimate_noise",
    "estimate_sigma",
    "fit_synthesis_prior",
    "for_deepinv",
    "for_sigpy",
    "glide",
    "inpaint",
    "nl_bayes",
    "nlm",
    "plug_and_play",
    "pog_nlm",
    "read_image",
    "restore",
    "sample_posterior",
    "sample_synthesis",
    "synthesis_denoise",
    "synthesis_map",
    "upscale",
    "weighted_least_squares",
    "write_image",
]
