"""The estimator's network: attention over a plane's blocks, then a small network at each frequency.

It treats blocks as a set, and all frequencies by one rule, so it serves any size and any number of
axes, and commutes with flips. The same lines run on NumPy arrays, and on PyTorch's in training.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from patchops._runtime.checks import Array
from patchops.noise.features import N_KNOTS, Frequencies
from patchops.noise.model import KINDS

# Noise level functions: constant, a line, one from the darkest value, a square, Rician, a parabola.
LAWS = ("even", "line", "counts", "speckle", "rician", "curved")
# What a caller may know: the kind, or that the scene is blurred, so that all fine detail is noise.
HINTS = (*KINDS, "blurred")
_ROW, _SUMMARY, _PLACES = 50, 12 + len(HINTS), 5
_WIDTH, _NARROW, _HEADS, _ROUNDS = 96, 48, 4, 2


class Reading(NamedTuple):
    """The network's output for a batch of planes. Variances are logarithms, over the reference.

    `levels` are the variances at the knots, followed by the one that best serves all, and
    `level_errors` the logarithms of their expected errors. `psd` multiplies the levels. `flags` are the
    log odds of white noise, and of clipping at each end. `error` is the logarithm of the uncertainty.
    """

    levels: Any
    level_errors: Any
    occupancy: Any
    psd: Any
    laws: Any
    flags: Any
    error: Any


def layers() -> dict[str, tuple[int, int]]:
    """Return the inputs and outputs of each affine layer."""
    wide, narrow, spectra = _WIDTH, _NARROW, 5 * _HEADS + _PLACES
    sizes = {"row": (_ROW, wide), "summary": (_SUMMARY, wide), "block": (wide, wide)}
    for k in range(_ROUNDS):
        sizes |= {f"attend{k}": (wide, _HEADS + 1)}
        sizes |= {f"{name}{k}": (wide, wide) for name in ("own", "all", "like", "out")}
    return sizes | {
        "attend": (wide, 2 * _HEADS + 4),
        "row_level": (_ROW, 1),
        "knot": (wide + 2, wide),
        "knot_all": (wide, wide),
        "knot_out": (wide, 2),
        "bin": (spectra, narrow),
        "bin_all": (wide, narrow),
        "bin_mix": (3 * narrow, narrow),
        "bin_last": (narrow, narrow),
        "bin_out": (narrow + spectra, 1),
        "head": (wide + 2 * narrow + _SUMMARY + N_KNOTS + _ROW, wide),
        "head_out": (wide, len(LAWS) + 4),
    }


def initial_weights(rng: np.random.Generator) -> dict[str, Array]:
    """Return weights that have learned nothing. The last row of each layer is its bias."""
    weights = {}
    for name, (inputs, outputs) in layers().items():
        quiet = name.endswith(("out", "level")) or name.startswith(("attend", "out"))
        matrix = rng.standard_normal((inputs + 1, outputs), np.float32) / inputs**0.5
        matrix[-1] = 0
        weights[name] = matrix / (10 if quiet else 1)
    return weights


def forward(
    weights: Mapping[str, Any], grid: Frequencies, inputs: list[Any], present: Any, xp: Any = np
) -> Reading:
    """Read a batch. `inputs` are the first four `Features`; `present` is 0 for blocks, -∞ for padding."""
    rows, log_power, t, summary = inputs

    def layer(name: str, *parts: Any) -> Any:
        x = parts[0] if len(parts) == 1 else xp.concatenate(parts, axis=-1)
        return (x.reshape(-1, x.shape[-1]) @ weights[name][:-1] + weights[name][-1]).reshape(
            *x.shape[:-1], -1
        )

    def relu(x: Any) -> Any:
        return xp.maximum(x, 0) if xp is np else x.relu()

    def softmax(x: Any) -> Any:
        if xp is not np:
            return x.softmax(-1)
        shares = np.exp(x - x.max(-1, keepdims=True))
        return shares / shares.sum(-1, keepdims=True)

    def attention(scores: Any) -> Any:
        return softmax(scores.mT + plain)

    def pooled(scores: Any, h: Any) -> Any:
        """Each head pools its own part of the units."""
        each = (attention(scores) @ h).reshape(len(h), _HEADS, _HEADS, -1)
        return xp.concatenate([each[:, k, k] for k in range(_HEADS)], axis=-1)[:, None]

    # Attention starts out on the plain blocks, and a knot's on those of its own intensity.
    plain = (present - 2 * rows[..., 3])[:, None]
    steps = xp.asarray(np.arange(N_KNOTS, dtype=np.float32))[:, None] - (N_KNOTS - 1) * t[:, None]
    near = -2 * steps**2
    tents = softmax(near.mT)
    h = relu(layer("block", relu(layer("row", rows) + layer("summary", summary)[:, None])))
    for k in range(_ROUNDS):
        scores = layer(f"attend{k}", h)
        like = tents @ layer(f"like{k}", attention(scores[..., -1:] + near.mT) @ h)
        mixed = layer(f"own{k}", h) + layer(f"all{k}", pooled(scores[..., :-1], h)) + like
        h = h + layer(f"out{k}", relu(mixed))

    scores = layer("attend", h)
    whole, own = (
        pooled(scores[..., :_HEADS], h),
        scores[..., -2] + 3 * (rows[..., 5] + layer("row_level", rows)[..., 0]),
    )
    shares = attention(xp.concatenate([scores[..., -4:-3] + near.mT, scores[..., -3:-2]], axis=-1))
    occupancy = (softmax(present)[:, None] @ tents)[:, 0]
    offsets = xp.concatenate([steps, 0 * steps[:, :1]], axis=1)
    levels = (shares * (own[:, None] + offsets * scores[:, None, :, -1])).sum(-1)
    used = xp.concatenate([occupancy, 0 * occupancy[:, :1] + 2], axis=1) ** 0.5
    knots = layer("knot", shares @ h, levels[..., None] / 3, used[..., None]) + layer(
        "knot_all", whole
    )
    change = layer("knot_out", relu(knots))
    levels = levels + change[..., 0]

    # The periodograms of the plain blocks, each over the variance at its intensity.
    variances = (tents @ (levels if xp is np else levels.detach())[:, :-1, None]).clip(-12, 12).mT
    shares = attention(scores[..., _HEADS : 2 * _HEADS])
    means = xp.log((shares * xp.exp(-variances)) @ xp.exp(log_power) + 1e-8).mT
    gaps = (shares @ log_power).mT - (shares * variances).sum(-1)[:, None] - means
    smoothers, places = xp.asarray(grid.smoothers), xp.asarray(grid.places) + 0 * means[..., :1]
    seen = xp.concatenate([means / 2, gaps, *(s @ means / 2 for s in smoothers), places], axis=-1)
    g = relu(layer("bin", seen) + layer("bin_all", whole))
    average = xp.asarray(grid.shares)[None]
    g = g + relu(layer("bin_mix", g, smoothers[1] @ g, average @ g + 0 * g))
    g = g + relu(layer("bin_last", g))
    psd = layer("bin_out", g, seen)[..., 0] + (smoothers[0] @ means)[..., 0]

    law = (levels[:, :-1] - levels[:, -1:]) / 2
    typical = (softmax(present)[:, None] @ rows)[:, 0]  # Attention passes over clipped blocks.
    last = layer("head", whole[:, 0], (average @ g)[:, 0], xp.amax(g, 1), summary, law, typical)
    out = layer("head_out", relu(last))
    return Reading(
        levels, change[..., 1] - 1, occupancy, psd, out[:, :-4], out[:, -4:-1], out[:, -1] - 1
    )
