"""The methods of a comparison, all in one form."""

import functools
import inspect
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

import patchops
from patchops._runtime.checks import Array, one_of
from patchops.formulations.analysis import analysis_map, average_patches
from patchops.formulations.synthesis import synthesis_map
from patchops.methods.inverse.plug_and_play import plug_and_play
from patchops.methods.names import METHODS
from patchops.operators.extraction import PatchExtraction
from patchops.priors.base import PatchPrior
from patchops.solvers import ADMM, HQS, AcceleratedGradient, PrimalDual, ProximalMultipliers

_DENOISERS = ("denoise", *METHODS.values())
_SOLVERS = {
    "default": None,
    "ADMM": ADMM(),
    "HQS": HQS(),
    "PrimalDual": PrimalDual(),
    "AcceleratedGradient": AcceleratedGradient(),
    "ProximalMultipliers": ProximalMultipliers(),
}
_CRITERIA: dict[str, Any] = {"analysis": analysis_map, "synthesis": synthesis_map}


@dataclass(frozen=True)
class Case:
    """Measurements of an image of this `shape`."""

    data: Array
    operator: Any
    sigma: float
    shape: tuple[int, ...]
    channel_axis: int | None
    data_range: float


@dataclass(frozen=True)
class Entry:
    """``run(case, weight)`` gives an image or an `Estimate`. Only a `weighted` entry is tuned."""

    method: str
    run: Callable[[Case, float], Any]
    weighted: bool
    prior: str | None = None
    formulation: str | None = None
    solver: str | None = None


def named_entries(methods: Any) -> list[Entry]:
    """Return an entry for each of the library's names, or of the caller's functions."""
    if isinstance(methods, str):
        methods = [methods]
    pairs = methods.items() if isinstance(methods, Mapping) else ((m, m) for m in methods)
    return [
        _of_name(label, method) if isinstance(method, str) else _of_function(label, method)
        for label, method in pairs
    ]


def _of_name(label: str, name: str) -> Entry:
    one_of(name, "A named method", ("restore", *_DENOISERS))

    def run(case: Case, weight: float) -> Array:
        axis = {} if case.channel_axis is None else {"channel_axis": case.channel_axis}
        if case.operator is None:
            return getattr(patchops, name.replace("restore", "denoise"))(
                case.data, case.sigma, **axis
            )
        if name != "restore":
            raise ValueError(f'{name} only denoises; under an operator, use "restore".')
        return patchops.restore(case.data, case.operator, case.sigma, shape=case.shape, **axis)  # type: ignore[arg-type]

    return Entry(label, run, weighted=False)


def _of_function(label: Any, function: Any) -> Entry:
    if not isinstance(label, str) or not callable(function):
        raise TypeError("methods must be names, or a dict of functions f(data, operator, sigma).")
    weighted = "weight" in inspect.signature(function).parameters

    def run(case: Case, weight: float) -> Any:
        options = {"weight": weight} if weighted else {}
        return function(case.data.copy(), case.operator, case.sigma, **options)

    return Entry(label, run, weighted)


def grid_entries(
    priors: Any, formulations: Sequence[str], solvers: Any, stride: int
) -> list[Entry]:
    """Return an entry for each prior, formulation and solver. Averaging has no solver."""
    if not isinstance(priors, Mapping):
        raise TypeError('priors must be a dict by name, such as {"DCT": TransformPrior((8, 8))}.')
    formulations = [formulations] if isinstance(formulations, str) else formulations
    if not isinstance(solvers, Mapping):
        names = [solvers] if isinstance(solvers, str) else solvers
        for name in names:
            one_of(name, "A named solver", _SOLVERS)
        solvers = {name: _SOLVERS[name] for name in names}
    entries = []
    for (name, prior), formulation in itertools.product(priors.items(), formulations):
        one_of(formulation, "A formulation", ("average", "plug-and-play", *_CRITERIA))
        for label, solver in ({None: None} if formulation == "average" else solvers).items():
            method = ", ".join(p for p in (name, formulation, label) if p not in (None, "default"))
            run = functools.partial(_solved, prior, formulation, solver, stride)
            entries.append(Entry(method, run, True, name, formulation, label))
    return entries


def _solved(
    prior: Any, formulation: str, solver: Any, stride: int, case: Case, weight: float
) -> Any:
    if not hasattr(prior, "prox"):
        prior = prior(case.sigma)
    if formulation == "plug-and-play":
        solver = solver(case.sigma, weight) if callable(solver) else solver
        stated: dict[str, Any] = {"shape": case.shape, "channel_axis": case.channel_axis}
        return plug_and_play(case.data, case.sigma, prior, case.operator, weight, solver, **stated)
    P = _patches(prior, case, stride) if isinstance(prior, PatchPrior) else None
    if formulation == "average":
        if case.operator is not None or P is None:
            raise ValueError("Averaging needs a patch prior, and no operator.")
        return average_patches(
            case.data, case.sigma, prior, P, weight=weight, data_range=case.data_range
        )
    # A weight of 1 then counts each pixel once, unless the prior was made for the sum.
    if P is not None:
        weight *= (
            stride ** len(prior.patch_shape) if prior.summed else math.prod(P.dims) / P.shape[0]
        )
    if callable(solver):
        solver = solver(case.sigma, weight)
    return _CRITERIA[formulation](
        case.data, case.sigma, prior, P, case.operator, weight, solver, data_range=case.data_range
    )


def _patches(prior: PatchPrior, case: Case, stride: int) -> PatchExtraction:
    patch, strides = list(prior.patch_shape), np.minimum(stride, prior.patch_shape).tolist()
    # A grey prior meets each channel.
    if case.channel_axis is not None and len(patch) < len(case.shape):
        for sides in patch, strides:
            sides.insert(case.channel_axis % len(case.shape), 1)
    return PatchExtraction(case.shape, patch, stride=strides, boundary="reflect")
