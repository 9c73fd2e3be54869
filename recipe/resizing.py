"""A trained cascade in another shape, from which training goes on sooner than from nothing."""

from dataclasses import replace

import numpy as np

# The axes of each weight that run over atoms (c), and over hidden units (h).
_AXES = {"W": ".c", "A": "ch", "a": "h", "B": "hc", "b": "c", "D": "c", "M": ".h"}
_AXES |= {"U": "ch", "V": "cc", "p": "c", "q": "c", "e": "h", "f": "c"}


def resized(design, rounds, scales, atoms, units, rng):
    """Return rounds at these scales and widths. What is added changes nothing; the weakest part goes.

    A context is kept only if nothing changes.
    """
    if (scales, (atoms, units)) == (design.scales, rounds[0]["A"].shape):
        return rounds
    # The recurrent state ties each unit to the same one in every round.
    worth = sum(_norms(each["A"], 0) * _norms(each["B"], 1) for each in rounds)
    rounds = [_with_widths(each, atoms, units, worth, rng) for each in rounds]
    unused, found, wanted = list(range(len(rounds))), [], replace(design, scales=scales)
    for k, scale in enumerate(scales):
        if same := [j for j in unused if design.scales[j] == scale]:
            unused.remove(same[0])
            weights = dict(rounds[same[0]])
        else:  # A silent copy of the last round that is most like it.
            twin = rounds[
                min(reversed(range(len(rounds))), key=lambda j: abs(design.scales[j] - scale))
            ]
            weights = twin | {"D": 0 * twin["D"]}
        rows = (1 + wanted.n_guides(k)) * design.patch_size
        weights["W"] = np.vstack([weights["W"], 0 * weights["W"]])[:rows]
        found.append({name: array for name, array in weights.items() if k or name != "M"})
    return found


def _norms(matrix, axis):
    return np.linalg.norm(matrix, axis=axis)


def _with_widths(weights, atoms, units, worth, rng):
    have = dict(zip("ch", weights["A"].shape, strict=True))
    ranks = {
        "c": np.argsort(-_norms(weights["W"], 0) * _norms(weights["D"], 1)),
        "h": np.argsort(-worth),
    }
    picks = {"c": np.resize(ranks["c"], atoms), "h": np.resize(ranks["h"], units)}
    found = {}
    for name in _AXES.keys() & weights.keys():
        array = weights[name]
        for axis, kind in enumerate(_AXES[name]):
            array = array.take(picks[kind], axis) if kind in picks else array
        found[name] = array
    # Further atoms and units are disturbed copies of the strongest, which nothing old reads yet.
    new_atoms, new_units = slice(have["c"], None), slice(have["h"], None)
    for name in "W", "A":
        part = found[name][:, new_atoms if name == "W" else new_units]
        part += 0.3 * found[name].std() * rng.standard_normal(part.shape)
    for name in {"A", "D", "U", "V"} & found.keys():
        found[name][new_atoms] = 0
    found["B"][new_units] = 0
    return dict(sorted(found.items()))
