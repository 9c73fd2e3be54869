"""Training a ridge penalty through its converged minimiser.

For noise of deviation 1, x solves ``x - y + Pᵀ W ψ'(Wᵀ P x) = 0``. If H is the Jacobian of that in x and
``H v`` is a loss's gradient in x, then the loss's gradient in any weight is that of
``-⟨Wᵀ P v, ψ'(Wᵀ P x)⟩``. No step of the solver is stored, and no early stop can be learned.
"""

import functools
import math
from collections.abc import Callable

import numpy as np
import scipy.fft
import scipy.ndimage

from patchops._runtime.checks import Array
from patchops.learning import _potential_kernels as kernels
from patchops.learning.crops import Batch
from patchops.learning.examples import Examples
from patchops.learning.optimiser import adam, muon
from patchops.learning.training import Learner
from patchops.operators.extraction import PatchExtraction
from patchops.operators.transforms import dct_matrix
from solvers.conjugate_gradients import conjugate_gradients

# The concave parts take this share of the data term's curvature, so the criterion is strictly convex.
_CONCAVITY = 0.98
# Left free, the convex slope runs away, the inner solve stops converging, and the gradient is wrong.
_STEEPEST = 24.0
# Steps of the solver and of conjugate gradients, and the most momentum. Analysis is barely convex,
# and with fewer steps it learns to stop early. The dual of synthesis is strongly convex.
_ANALYSIS_EFFORT, _SYNTHESIS_EFFORT = (56, 18, 0.86), (26, 11, 0.72)
_FILTER_RATE, _SHAPE_RATE = 0.012, 0.02
# The norm is a maximum over frequencies; its gradient is shared among those near it, by this power.
_SHARPNESS = 40
# Synthesis describes the detail that a Gaussian of this width leaves.
LOW_PASS = 4.0


@functools.lru_cache(maxsize=4)
def _every_patch(shape: tuple[int, ...], side: int) -> PatchExtraction:
    return PatchExtraction(shape, (1, side, side), boundary="reflect", channel_axis=-1)


def through_minimiser(
    y: Array, W: Array, shape: Array, effort: tuple[int, int, float]
) -> tuple[Array, Callable[[Array], tuple[Array, Array]]]:
    """Denoise a stack of grey crops. The filters' convolution must have a norm of at most 1.

    Also return the function that maps a loss's gradient in the result to those in W and `shape`.
    """
    P = _every_patch(y.shape, math.isqrt(len(W)))
    q, p, r, n, b = shape

    def responses(image: Array) -> Array:
        return P.matvec(image).reshape(P.dimsd) @ W

    x = point = y.ravel()
    curvature = 1 + float(np.max(q + (p - n).clip(0)))
    for step in range(effort[0]):
        t = responses(point)
        kernels.slopes(t, shape, forces := np.empty_like(t))
        new = point - (point - y.ravel() + P.rmatvec((forces @ W.T).ravel())) / curvature
        x, point = new, new + min(step / (step + 3), effort[2]) * (new - x)

    def backward(slope: Array) -> tuple[Array, Array]:
        t = responses(x)
        inner, outer = np.abs(t) < r, np.abs(t) < b
        bends = q + p * inner - n * outer

        def hessian(v: Array) -> Array:
            return v + P.rmatvec(((responses(v) * bends) @ W.T).ravel())

        v = conjugate_gradients(hessian, lambda e: e, slope.ravel(), 0 * x, 1e-12, effort[1])
        s = responses(v)
        kernels.slopes(t, shape, forces := np.empty_like(t))
        patches, directions = (P.matvec(image).reshape(P.dimsd) for image in (x, v))
        signs = np.sign(t)
        parts = t, t.clip(-r, r), p * signs * ~inner, -t.clip(-b, b), -n * signs * ~outer
        in_shape = np.stack([np.einsum("mk,mk->k", s, part) for part in parts])
        return -(directions.T @ forces + patches.T @ (bends * s)), -in_shape

    return x.reshape(y.shape), backward


class AnalysisLearner(Learner):
    """Filters of zero mean, with concave tails that the data term outweighs.

    Each free filter is even or odd, and comes with its mirror and transposed images. That shares what
    is learned, and lets the DCT diagonalise the convolution, so its norm holds at mirrored borders too.
    """

    def __init__(self, examples: Examples, side: int, count: int, rng: np.random.Generator) -> None:
        self._examples, self._side, free = examples, side, max(count // 4, 2)
        self._parities = np.where(np.arange(free) % 2, 1, -1).astype(np.float32)
        down, right = (np.indices((side, side)) - side // 2).reshape(2, -1, 1)
        pitch = np.linspace(0.5, 3.3, -(-free // 2)).repeat(2)[:free]
        angle = np.pi / 4 * rng.uniform(0.1, 0.9, free)
        phase = pitch * (down * np.cos(angle) + right * np.sin(angle))
        waves = np.where(self._parities > 0, np.cos(phase), np.sin(phase))
        filters = self._constrained(waves * np.exp(-(down**2 + right**2) / (0.1 * side**2)))
        filters *= np.sqrt(pitch) / np.linalg.norm(filters, axis=0)
        shape = np.stack([np.zeros(free), np.full(free, math.log(0.5))])
        self.weights = {"filters": filters.astype(np.float32), "shape": shape.astype(np.float32)}

    def _constrained(self, filters: Array) -> Array:
        symmetric = (filters + self._parities * filters[::-1]) / 2
        return symmetric - symmetric.mean(0)

    def _images(self, filters: Array) -> list[Array]:
        squares = filters.reshape(self._side, self._side, -1)
        return [squares, squares[::-1], squares.swapaxes(0, 1), squares.swapaxes(0, 1)[::-1]]

    def _norm(self, W: Array) -> tuple[float, Array]:
        """Return the convolution's norm, and a smoothed gradient of its logarithm."""
        spectra = scipy.fft.fft2(W.reshape(self._side, self._side, -1), (64, 64), (0, 1))
        power = (np.abs(spectra) ** 2).sum(-1)
        shares = (power / power.max()) ** _SHARPNESS
        back = scipy.fft.ifft2(spectra * (shares / power.clip(1e-20))[..., None], axes=(0, 1)).real
        gradient = back[: self._side, : self._side].reshape(W.shape) * (power.size / shares.sum())
        return math.sqrt(power.max()), gradient

    def _bank(self) -> Array:
        return np.concatenate(self._images(self.weights["filters"]), -1).reshape(self._side**2, -1)

    def penalty(self) -> tuple[Array, Array]:
        """Return the filters and the potentials' shape."""
        steepness, log_reach = np.tile(self.weights["shape"], 4)
        p, b = 1 + _STEEPEST / (1 + np.exp(-steepness)), np.exp(log_reach)
        # The slope returns to zero at b, so strong edges are left alone.
        shape = np.stack([0 * p, p, _CONCAVITY * b / p, 0 * p + _CONCAVITY, b])
        return self._bank() / self._norm(self._bank())[0], shape.astype(p.dtype)

    def draw(self, rng: np.random.Generator, spent: float) -> Batch:
        """Return 4 crops."""
        return self._examples.draw(4, rng)

    def denoise(self, batch: Batch) -> tuple[Array, Callable[[Array], dict[str, Array]]]:
        """Solve the analysis criterion."""
        (W, shape), (norm, in_norm) = self.penalty(), self._norm(self._bank())
        estimates, backward = through_minimiser(batch.inputs[0], W, shape, _ANALYSIS_EFFORT)

        def gradients(slope: Array) -> dict[str, Array]:
            in_W, (_, in_p, in_r, _, in_b) = backward(slope)
            in_bank = (in_W / norm - np.vdot(in_W, W) * in_norm).reshape(
                self._side, self._side, 4, -1
            )
            own, mirrored, turned, both = np.moveaxis(in_bank, 2, 0)
            folded = own + mirrored[::-1] + (turned + both[::-1]).swapaxes(0, 1)
            _, p, r, _, b = shape
            in_steepness = (in_p - in_r * r / p) * (p - 1) * (1 - (p - 1) / _STEEPEST)
            in_shape = np.stack([in_steepness, in_b * b + in_r * r]).reshape(2, 4, -1).sum(1)
            return {"filters": self._constrained(folded.reshape(len(W), -1)), "shape": in_shape}

        return estimates, gradients

    def update(
        self, gradients: dict[str, Array], memory: dict[str, Array], step: int, rate: float
    ) -> None:
        """Move the filters by Muon, and the potentials by Adam."""
        filters = self.weights["filters"]
        filters -= rate * _FILTER_RATE * muon(memory, "filters", gradients["filters"])
        filters[...] = self._constrained(filters) * (
            filters.shape[1] ** 0.5 / np.linalg.norm(filters)
        )
        self.weights["shape"] -= (
            rate * _SHAPE_RATE * adam(memory, "shape", gradients["shape"], step)
        )


class SynthesisLearner(Learner):
    """An orthonormal basis with convex potentials, trained on the dual of the synthesis criterion.

    The residual ``y - Q ẑ`` solves an *analysis* criterion with the conjugate potentials, which is as
    large as the image and not as its patches. Their slope is ``q s - n clip(s, ±b)``, with n below q.
    """

    def __init__(self, examples: Examples, side: int) -> None:
        self._examples, self._side = examples, side
        shape = np.array([[0.0], [4.0], [math.log(1.2 / side)]]) * np.ones(side**2)
        shape[:, 0] = 2, 0, -4  # A patch's mean is hardly shrunk.
        basis = dct_matrix((side, side)).T
        self.weights = {"filters": basis.astype(np.float32), "shape": shape.astype(np.float32)}

    def _dual(self) -> Array:
        steepness, flatness, log_reach = self.weights["shape"]
        q = _STEEPEST / (1 + np.exp(-steepness))
        n = q / (1 + np.exp(-flatness))
        return np.stack([q, 0 * q, 0 * q, n, np.exp(log_reach)])

    def penalty(self) -> tuple[Array, Array]:
        """Return the basis and the potentials of the criterion itself."""
        (q, _, _, n, b), size = self._dual().astype(np.float64), self._side**2
        gentle, steep = 1 / (size * q), 1 / (size * (q - n))
        shape = np.stack([gentle, steep - gentle, self._side * (q - n) * b, 0 * q, 0 * q])
        left, _, right = np.linalg.svd(self.weights["filters"].astype(np.float64))
        return left @ right, shape

    def draw(self, rng: np.random.Generator, spent: float) -> Batch:
        """Return 4 crops."""
        return self._examples.draw(4, rng)

    def denoise(self, batch: Batch) -> tuple[Array, Callable[[Array], dict[str, Array]]]:
        """Solve synthesis for the detail, through its dual."""
        y, shape = batch.inputs[0], self._dual()
        detail = y - scipy.ndimage.gaussian_filter(y, LOW_PASS, axes=(1, 2))
        residual, backward = through_minimiser(
            detail, self.weights["filters"] / self._side, shape, _SYNTHESIS_EFFORT
        )

        def gradients(slope: Array) -> dict[str, Array]:
            in_W, (in_q, _, _, in_n, in_b) = backward(-slope)
            q, _, _, n, b = shape
            in_shape = (in_q * q + in_n * n) * (1 - q / _STEEPEST), in_n * n * (1 - n / q), in_b * b
            return {"filters": in_W / self._side, "shape": np.stack(in_shape)}

        return y - residual, gradients

    def update(
        self, gradients: dict[str, Array], memory: dict[str, Array], step: int, rate: float
    ) -> None:
        """Turn the basis by Muon, and move the potentials by Adam."""
        basis, shape = self.weights["filters"], self.weights["shape"]
        turn = basis.T @ gradients["filters"]
        left, _, right = np.linalg.svd(
            basis - rate * _FILTER_RATE * basis @ muon(memory, "filters", turn - turn.T)
        )
        basis[...] = left @ right
        shape -= rate * _SHAPE_RATE * adam(memory, "shape", gradients["shape"], step)
        shape[1].clip(max=8, out=shape[1])
