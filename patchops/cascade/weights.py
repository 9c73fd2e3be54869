"""A cascade's weights: their shapes, their first values, and their constraint.

A round is a dictionary of arrays, which act on rows from the right:

- W, A, a, B, b, D: the analysis, the gate's two layers, and the synthesis;
- M: the taps by which the gate adds the last round's hidden units;
- F, J, and Kj, Gj, gj, Hj for each block j: the context;
- U, V, p, q: the adaptation to coloured noise;
- e, f: what is added to a and b in a second use, the variant: a solver's iterates, or a large pilot.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from patchops._runtime.arrays import AnyArray, namespace
from patchops._runtime.checks import Array, finite
from patchops._runtime.simd import aligned
from patchops.cascade.conditioning import PatchNoise, adapted
from patchops.cascade.design import Design
from patchops.cascade.network import Round, n_blocks
from patchops.operators.transforms import dct_matrix


def shapes(
    design: Design, k: int, atoms: int, units: int, context: int = 0, blocks: int = 0
) -> list[dict[str, tuple[int, ...]]]:
    """Return the shapes of round k in groups. It has the first, and all or none of each other."""
    size, taps, cell = design.patch_size, 3 ** len(design.extent), 2 ** len(design.extent) * units
    step = {"W": ((1 + design.n_guides(k)) * size, atoms), "A": (atoms, units), "a": (units,)}
    step |= {"B": (units, atoms), "b": (atoms,), "D": (atoms, size)}
    spectrum = {"U": (atoms, units), "V": (atoms, atoms), "p": (atoms,), "q": (atoms,)}
    branch: dict[str, tuple[int, ...]] = {"F": (cell, context), "J": (context, cell)}
    for j in range(blocks):
        branch |= {f"K{j}": (taps, context), f"G{j}": (context, 2 * context)}
        branch |= {f"g{j}": (2 * context,), f"H{j}": (2 * context, context)}
    return [step, spectrum, {"e": (units,), "f": (atoms,)}, {"M": (taps, units)}, branch]


def new_round(
    design: Design, k: int, atoms: int, units: int, rng: np.random.Generator
) -> dict[str, Array]:
    """Return a round that starts from DCT atoms and does little."""
    patch_shape = (*design.extent, design.channels)
    basis = dct_matrix(patch_shape)
    frequencies = np.indices(patch_shape).reshape(len(patch_shape), -1)
    spatial = np.linalg.norm(frequencies[:-1], axis=0)
    # Colour differences hold less detail, so their fine atoms come last.
    order = np.argsort(spatial * np.where(frequencies[-1] > 0, 1.5, 1), kind="stable")
    basis = basis[order[spatial[order] > 0]]
    count = len(basis)
    # Further atoms mix those of like frequency, which turns them in the plane.
    near = np.exp(-(((np.arange(count) - rng.uniform(0, count, (atoms, 1))) / 4) ** 2))
    mixed = (near * rng.standard_normal((atoms, count))) @ basis
    mixed /= np.linalg.norm(mixed, axis=1, keepdims=True)
    own = min(count, atoms * 3 // 4)
    bank = np.vstack([basis[:own], mixed[: atoms - own]])
    guides = [bank * rng.uniform(-0.7, 0.7, (atoms, 1)) for _ in range(design.n_guides(k))]
    return {
        "W": np.hstack([bank, *guides]).T,
        "A": rng.standard_normal((atoms, units)) / math.sqrt(atoms),
        "a": np.zeros(units),
        "B": 0.3 * rng.standard_normal((units, atoms)) / math.sqrt(units),
        "b": np.zeros(atoms),
        "D": -0.05 * bank,
    }


def extended(
    design: Design,
    k: int,
    weights: Round,
    letters: str,
    rng: np.random.Generator,
    context: int = 0,
    blocks: int = 0,
) -> dict[str, Array]:
    """Return a round with each group that starts with one of `letters`. What it does is unchanged."""
    atoms, units = weights["A"].shape
    groups = shapes(design, k, atoms, units, context, blocks)
    new = {}
    for group in (group for group in groups if next(iter(group)) in set(letters) - set(weights)):
        for name, shape in group.items():
            random = name[0] in "FKGH"
            new[name] = random * rng.standard_normal(shape) / math.sqrt(shape[0])
            if name[0] == "K":
                new[name][shape[0] // 2] += 1
    return {name: np.array(a, np.float32, order="C") for name, a in (new | dict(weights)).items()}


def constrained(weights: Round, channels: int) -> dict[str, AnyArray]:
    """Return the round with no channel's mean in its view of the estimate, or in its change."""
    (atoms, size), W = weights["D"].shape, weights["W"]
    own, D = W[:size].reshape(-1, channels, atoms), weights["D"].reshape(atoms, -1, channels)
    W = namespace(W).concat([(own - own.mean(0)).reshape(size, atoms), W[size:]])
    return {**weights, "W": W, "D": (D - D.mean(1)[:, None]).reshape(atoms, size)}


def without_variant(weights: Round) -> dict[str, AnyArray]:
    """Return the round for its first use."""
    return {name: array for name, array in weights.items() if name not in ("e", "f")}


def for_variant(weights: Round) -> dict[str, AnyArray]:
    """Return the round for its second use."""
    biases = {"a": weights["a"] + weights["e"], "b": weights["b"] + weights["f"]}
    return without_variant(weights) | biases


def for_white_noise(weights: Round, design: Design) -> dict[str, Array]:
    """Return a round with no weights left that adapt to a spectrum, or to a second use."""
    if "U" in weights:
        weights = adapted(weights, PatchNoise.of(np.eye(design.patch_size), design.channels))
    return {n: aligned(a.astype(np.float32)) for n, a in without_variant(weights).items()}


def named(rounds: Sequence[Round]) -> dict[str, AnyArray]:
    """Return every array under its name in a file: its letter, its round, and any block."""
    return {
        f"{name[0]}{k}{'_' * bool(name[1:])}{name[1:]}": array
        for k, weights in enumerate(rounds)
        for name, array in weights.items()
    }


def from_named(design: Design, arrays: Mapping[str, Array]) -> list[dict[str, Array]]:
    """Undo `named`, if the arrays are finite and make a cascade of this design."""
    rounds: list[dict[str, Array]] = [{} for _ in design.scales]
    for key, array in arrays.items():
        index, _, block = key[1:].partition("_")
        rounds[int(index)][key[0] + block] = aligned(
            finite(array, "Each weight").astype(np.float32)
        )
    for k, weights in enumerate(rounds):
        sizes = *np.shape(weights.get("A", ())), len(weights.get("J", ())), n_blocks(weights)
        step, *optional = shapes(design, k, *sizes)
        expected = step | {
            n: s for group in optional if group.keys() & weights for n, s in group.items()
        }
        alike = all((name in weights) == (name in rounds[0]) for name in "Ue")
        carries = "M" in weights and k > 0 and weights["a"].shape == rounds[k - 1]["a"].shape
        if {name: a.shape for name, a in weights.items()} != expected or not alike:
            raise ValueError("the shapes of a round's weights do not agree.")
        if weights.keys() & {"M", "F"} and not carries:
            raise ValueError("a round reads hidden units that the last one does not give.")
    return rounds
