"""PatchMatch (Barnes et al., 2009): near neighbours of many patches, by propagation and random search."""

import numpy as np

from patchops._runtime.checks import Array
from patchops._runtime.jit import inline, kernel


@inline
def _distance(values: Array, a: int, b: int, rows: Array, length: int, enough: float) -> float:
    total = np.float32(0)
    for row in rows:
        one, other = values[a + row : a + row + length], values[b + row : b + row + length]
        for i in range(length):
            total += (one[i] - other[i]) ** 2
        if total >= enough:
            break
    return float(total)


@kernel
def improve_matches(
    values: Array,
    channels: int,
    rows: Array,
    length: int,
    targets: Array,
    match_at: Array,
    is_source: Array,
    steps: Array,
    leaps: Array,
    costs: Array,
) -> None:
    """Give each target, in turn, the best of its match, its neighbours' and some `leaps` away.

    Patches are known by the flat index of their first pixel, and are `rows` of `length` values.
    `steps` lead to the neighbours, and `match_at` is negative where there is no target.
    """
    n = len(match_at)
    for t in range(len(targets)):
        here = targets[t]
        best = match_at[here]
        cost = _distance(values, here * channels, best * channels, rows, length, np.inf)
        for k in range(len(steps) + leaps.shape[1]):
            if k >= len(steps):
                other = best + leaps[t, k - len(steps)]
            elif 0 <= here + steps[k] < n and match_at[here + steps[k]] >= 0:
                other = match_at[here + steps[k]] - steps[k]
            else:
                continue
            if other != best and 0 <= other < n and is_source[other]:
                found = _distance(values, here * channels, other * channels, rows, length, cost)
                if found < cost:
                    best, cost = other, found
        match_at[here], costs[t] = best, cost
