"""One step of a cascade, on rows of patches: the forward pass, and its transpose for training.

With v a patch of the estimate and of each guide's difference from it, over σ::

    c = v W                          analysis
    g = gate(relu(energy(c) A + a) B + b)
    change = (g · clip(c)) D         synthesis

It is a Wiener filter whose gains are judged from all the coefficients' energies.
"""

import math
from typing import Any, NamedTuple, Self

import numpy as np

from patchops._runtime.checks import Array, finite
from patchops._runtime.simd import aligned, aligned_empty
from patchops.learning import _gating_kernels as kernels
from patchops.operators.transforms import dct_matrix


class Activations(NamedTuple):
    """What the forward pass leaves for the backward one."""

    v: Array
    c: Array
    energies: Array
    hidden: Array
    scores: Array
    gated: Array


class GatedStep(NamedTuple):
    """The weights of one step."""

    W: Array
    A: Array
    a: Array
    B: Array
    b: Array
    D: Array

    @classmethod
    def initial(
        cls,
        patch_shape: tuple[int, ...],
        n_guides: int,
        width: int,
        hidden: int,
        rng: np.random.Generator,
    ) -> Self:
        """Return a step that starts from DCT atoms and does little. Channels come last."""
        atoms = dct_matrix(patch_shape)
        frequencies = np.indices(patch_shape).reshape(len(patch_shape), -1)
        spatial = np.linalg.norm(frequencies[:-1], axis=0)
        # Colour differences hold less detail, so their fine atoms come last.
        order = np.argsort(spatial * np.where(frequencies[-1] > 0, 1.5, 1), kind="stable")
        atoms = atoms[order[spatial[order] > 0]]
        count = len(atoms)
        # Further atoms mix those of like frequency, which turns them in the plane.
        near = np.exp(-(((np.arange(count) - rng.uniform(0, count, (width, 1))) / 4) ** 2))
        mixed = (near * rng.standard_normal((width, count))) @ atoms
        mixed /= np.linalg.norm(mixed, axis=1, keepdims=True)
        own = min(count, width * 3 // 4)
        bank = np.vstack([atoms[:own], mixed[: width - own]])
        guides = [bank * rng.uniform(-0.7, 0.7, (width, 1)) for _ in range(n_guides)]
        parts = (
            np.hstack([bank, *guides]).T,
            rng.standard_normal((width, hidden)) / math.sqrt(width),
            np.zeros(hidden),
            0.3 * rng.standard_normal((hidden, width)) / math.sqrt(hidden),
            np.zeros(width),
            -0.05 * bank,
        )
        return cls(*(np.ascontiguousarray(part, np.float32) for part in parts))

    @classmethod
    def checked(cls, arrays: list[Any], size: int, n_guides: int) -> Self:
        """Return the step with these weights, if they are finite and fit patches of `size` values."""
        step = cls(*(aligned(finite(a, "Each weight").astype(np.float32)) for a in arrays))
        width, hidden = step.A.shape
        shapes = [((1 + n_guides) * size, width), (width, hidden), (hidden,)]
        if [a.shape for a in step] != [*shapes, (hidden, width), (width,), (width, size)]:
            raise ValueError("the shapes of a round's weights do not agree.")
        return step

    def constrained(self, channels: int) -> Self:
        """Return the step with no channel's mean in its view of the estimate, or in its change.

        This is an orthogonal projection, so it also turns gradients into those of the free weights.
        """
        size, W = self.D.shape[1], self.W.copy()
        own, D = (
            W[:size].reshape(-1, channels, W.shape[1]),
            self.D.reshape(len(self.D), -1, channels),
        )
        own -= own.mean(0)
        return self._replace(W=W, D=(D - D.mean(1, keepdims=True)).reshape(self.D.shape))

    def apply(
        self, patches: Array, differences: Array, channels: int, sigma: float, hidden: Array
    ) -> Array:
        """Return the patches after the step; each row of `differences` holds those of every guide.

        `hidden` comes with what was carried, and leaves with the gate's units. It is all one kernel,
        since a thread that comes back to Python may have to sleep until the GIL is free.
        """
        arrays = self._room(patches, kernels.BLOCK_ROWS)
        kernels.stepped(patches, differences, channels, sigma, self._as(patches), hidden, *arrays)
        return arrays[-1]

    def forward(
        self,
        patches: Array,
        differences: list[Array],
        channels: int,
        sigma: float,
        carried: Array | None = None,
    ) -> tuple[Array, Activations]:
        """Return the change to each patch, over σ. The gate's hidden units are added to `carried`."""
        joined = np.hstack([patches[:, :0], *differences])
        hidden = (
            np.zeros((len(patches), len(self.a)), patches.dtype) if carried is None else carried
        )
        v, kept, change = self._room(patches, len(patches))
        weights = self._as(patches)
        kernels.recorded(patches, joined, channels, sigma, weights, hidden, v, kept, change)
        c, energies, scores, gated = kept
        return change, Activations(v, c, energies, hidden, scores, gated)

    def _room(self, patches: Array, rows: int) -> list[Array]:
        shapes = (rows, len(self.W)), (4, rows, len(self.b)), patches.shape
        return [aligned_empty(shape, patches.dtype) for shape in shapes]

    def _as(self, patches: Array) -> tuple[Array, ...]:
        return tuple(np.ascontiguousarray(weight, patches.dtype) for weight in self)

    def backward(
        self, kept: Activations, upstream: Array, later: Array | None = None
    ) -> tuple[Self, Array, Array]:
        """Return the gradients in the weights, in c and in what was carried. It uses up `kept`.

        `later` is the gradient in the hidden units from the rounds that they were carried to.
        """
        a, b, in_c = np.zeros_like(self.a), np.zeros_like(self.b), upstream @ self.D.T
        kernels.gate_back(kept.scores, self.b, kept.c, in_c, b)
        in_hidden = kept.scores @ self.B.T
        if later is not None:
            in_hidden += later
        kernels.rectify_back(kept.hidden, in_hidden, a)
        kernels.add_energy_slopes(kept.c, in_hidden @ self.A.T, in_c)
        W, A = kept.v.T @ in_c, kept.energies.T @ in_hidden
        B, D = kept.hidden.T @ kept.scores, kept.gated.T @ upstream
        return type(self)(W, A, a, B, b, D), in_c, in_hidden

    @staticmethod
    def hidden(kept: Activations) -> Array:
        """Return the gate's hidden units."""
        return kept.hidden

    def in_estimate(self, in_c: Array) -> Array:
        """Return the gradient in the estimate's patches, which enter v once and leave each guide."""
        own, *others = np.split(self.W, len(self.W) // self.D.shape[1])
        return in_c @ (own - sum(others)).T
