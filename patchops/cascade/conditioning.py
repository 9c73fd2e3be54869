"""How a round adapts to coloured noise. It all folds into the weights, once for each image.

With Σ the covariance of the noise in a patch, and H = ε (Σ + ε)⁻¹ its quiet directions::

    w ← w + p H w,   d ← d + q H d       each atom leans toward those directions, or away
    s² = wᵀ Σ w / wᵀ w                   the atom's share of the noise
    W ← W / s,   D ← s D,   a ← a + U log s,   b ← b + V log s
"""

from typing import NamedTuple, Self

from patchops._runtime.arrays import AnyArray, inverse, namespace
from patchops.cascade.network import Round

# As shares of the noise's variance: ε above, and the least that an atom is taken to hold.
_QUIET, _LEAST_VARIANCE = 0.1, 1e-3


class PatchNoise(NamedTuple):
    """Σ, and H within the patches of zero mean. Both may have a first axis of crops."""

    covariance: AnyArray
    quiet: AnyArray

    @classmethod
    def of(cls, covariance: AnyArray, channels: int) -> Self:
        """Return the noise with this covariance in flat patches, whose channels come last."""
        xp, (*crops, size, _) = namespace(covariance), covariance.shape
        identity = xp.eye(size, dtype=covariance.dtype, device=covariance.device)
        quiet = inverse(covariance / _QUIET + identity)
        split = quiet.reshape(*crops, *(size // channels, channels) * 2)
        for axis in -4, -2:
            split = split - xp.mean(split, axis=axis, keepdims=True)
        return cls(covariance, split.reshape(quiet.shape))


def adapted(weights: Round, noise: PatchNoise) -> dict[str, AnyArray]:
    """Return a round for this noise, with no weights left that adapt."""
    xp, W, D = namespace(weights["W"]), weights["W"], weights["D"]
    p, q, (atoms, size) = weights["p"], weights["q"][:, None], D.shape
    parts = W.reshape(-1, size, atoms)
    parts = parts + p * (noise.quiet[..., None, :, :] @ parts)
    noisy = noise.covariance[..., None, :, :] @ parts
    shares = xp.sum(parts * noisy, axis=(-3, -2)) / xp.sum(parts * parts, axis=(-3, -2))
    s = xp.sqrt(shares.clip(0) + _LEAST_VARIANCE)
    s = s[:, None] if s.ndim > 1 else s  # Each crop's weights then broadcast over its patches.
    return {name: a for name, a in weights.items() if name not in tuple("UVpq")} | {
        "W": parts.reshape(*parts.shape[:-3], *W.shape) / s,
        "a": weights["a"] + xp.log(s) @ weights["U"],
        "b": weights["b"] + xp.log(s) @ weights["V"],
        "D": (D + q * (D @ noise.quiet)) * s.reshape(*shares.shape, 1),
    }
