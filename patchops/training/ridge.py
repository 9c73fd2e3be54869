"""Training a ridge penalty through its converged minimiser, which the solver differentiates.

No step is stored, and no early stop can be learned.
"""

import abc
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.ndimage

from patchops._runtime import threads
from patchops._runtime.checks import Array
from patchops.operators.extraction import PatchExtraction
from patchops.operators.transforms import dct_matrix
from patchops.solvers import LeastSquares, QuasiNewton, Term
from patchops.training._torch import torch
from patchops.training.crops import Batch, Crops
from patchops.training.loop import Learner, Loss, muon_and_adam

# The concave parts take this share of the data term's curvature, so the criterion is strictly convex.
_CONCAVITY = 0.98
# Left free, the convex slope runs away, the inner solve stops converging, and the gradient is wrong.
_STEEPEST = 24.0
_SOLVER = QuasiNewton(tol=1e-2, max_iter=400, track_objective=False)
_FILTER_RATE, _SHAPE_RATE = 0.012, 0.02
# The norm is a maximum over frequencies; its gradient is shared among those near it, by this power.
_SHARPNESS = 40
# Synthesis describes the detail that a Gaussian of this width leaves.
LOW_PASS = 4.0


@functools.lru_cache(maxsize=4)
def _every_patch(shape: tuple[int, ...], side: int) -> PatchExtraction:
    return PatchExtraction(shape, (1, side, side), boundary="reflect", channel_axis=-1)


class RidgeLearner(Learner):
    """Trains the weights "filters" by Muon, and the potentials' "shape" by Adam.

    ``penalty(filters, potentials)`` is the prior for noise of deviation 1.
    """

    def __init__(
        self, crops: Crops, held_out: Batch, free: dict[str, Array], penalty: Callable[..., Any]
    ) -> None:
        self._penalty = penalty
        self._crops, self._held_out, self._side = crops, held_out, math.isqrt(len(free["filters"]))
        self.weights = {name: torch.tensor(a, requires_grad=True) for name, a in free.items()}

    @abc.abstractmethod
    def denoise(self, y: torch.Tensor) -> torch.Tensor:
        """Solve the criterion for a stack of crops."""

    @abc.abstractmethod
    def arrays(self) -> dict[str, torch.Tensor]:
        """Return the prior's filters and potentials, and the free weights from which training goes on."""

    def _minimiser(self, y: torch.Tensor, filters: Any, potentials: Any) -> torch.Tensor:
        term = Term(self._penalty(filters, potentials), _every_patch(tuple(y.shape), self._side))
        return _SOLVER.solve(LeastSquares(y), [term]).x.reshape(y.shape)

    def optimisers(self) -> list[torch.optim.Optimizer]:
        """Return Muon and Adam."""
        others = [{"params": [self.weights["shape"]], "lr": _SHAPE_RATE}]
        return muon_and_adam([self.weights["filters"]], _FILTER_RATE, others)

    def losses(self, step: int, spent: float, seed: int) -> list[Loss]:
        """Draw two parts of two crops."""

        def loss(batch: Batch) -> torch.Tensor:
            return batch.loss(self.denoise(batch.inputs[0]))

        generator = torch.Generator().manual_seed(seed)
        return [functools.partial(loss, self._crops.draw(2, generator)) for _ in range(2)]

    def score(self) -> float:
        """Return the held-out gain."""
        stacks = self._held_out.inputs[0].split(4)
        estimates = threads.ordered_map(torch.no_grad()(self.denoise), stacks)
        return self._held_out.gain(torch.cat(list(estimates)))


class AnalysisLearner(RidgeLearner):
    """Filters of zero mean, with concave tails that the data term outweighs.

    Each free filter is even or odd, and comes with its mirror and transposed images. That shares what
    is learned, and lets the DCT diagonalise the convolution, so its norm holds at mirrored borders too.
    """

    @staticmethod
    def initial(side: int, count: int, rng: np.random.Generator) -> dict[str, Array]:
        """Return free weights: Gabor filters of many pitches."""
        free = max(count // 4, 2)
        down, right = (np.indices((side, side)) - side // 2).reshape(2, -1, 1)
        pitch = np.linspace(0.5, 3.3, -(-free // 2)).repeat(2)[:free]
        angle = np.pi / 4 * rng.uniform(0.1, 0.9, free)
        phase = pitch * (down * np.cos(angle) + right * np.sin(angle))
        waves = np.where(np.arange(free) % 2, np.cos(phase), np.sin(phase))
        filters = waves * np.exp(-(down**2 + right**2) / (0.1 * side**2))
        filters -= filters.mean(0)
        filters *= np.sqrt(pitch / pitch.mean()) / np.linalg.norm(filters, axis=0)
        return {"filters": filters, "shape": np.outer([0, math.log(0.5)], np.ones(free))}

    def arrays(self) -> dict[str, torch.Tensor]:
        """Return the filters, scaled to a convolution of norm 1, and their potentials."""
        free, side = self.weights["filters"], self._side
        free = (free + (2 * (torch.arange(free.shape[1]) % 2) - 1) * free.flip(0)) / 2
        free = free - free.mean(0)
        square = free.reshape(side, side, -1)
        turned = square.transpose(0, 1)
        bank = torch.cat([square, square.flip(0), turned, turned.flip(0)], -1)
        power = torch.view_as_real(torch.fft.fft2(bank, (64, 64), (0, 1))).square().sum((2, 3))
        most = power.max().detach()
        smooth = torch.linalg.vector_norm(power / most, _SHARPNESS)
        steepness, log_reach = self.weights["shape"].tile(4)
        p, b = 1 + _STEEPEST * steepness.sigmoid(), log_reach.exp()
        return {
            "filters": bank.flatten(0, 1) / (most * smooth / smooth.detach()).sqrt(),
            # The slope returns to zero at b, so strong edges are left alone.
            "potentials": torch.stack([0 * p, p, _CONCAVITY * b / p, 0 * p + _CONCAVITY, b]),
            "free_filters": free * (free.shape[1] ** 0.5 / free.norm()),
        }

    def denoise(self, y: torch.Tensor) -> torch.Tensor:
        """Solve the analysis criterion."""
        found = self.arrays()
        return self._minimiser(y, found["filters"], found["potentials"])


class SynthesisLearner(RidgeLearner):
    """An orthonormal basis with convex potentials, trained on the dual of the synthesis criterion.

    The residual ``y - Q ẑ`` solves an *analysis* criterion with the conjugate potentials, which is as
    large as the image and not as its patches. Their slope is ``q s - n clip(s, ±b)``, with n below q.
    The weight "filters" is the logarithm of the rotation from the first basis.
    """

    def __init__(
        self, crops: Crops, held_out: Batch, free: dict[str, Array], penalty: Callable[..., Any]
    ) -> None:
        super().__init__(crops, held_out, free | {"filters": 0 * free["filters"]}, penalty)
        self._first = torch.tensor(free["filters"])

    @staticmethod
    def initial(side: int) -> dict[str, Array]:
        """Return free weights: the DCT."""
        shape = np.array([[0.0], [4.0], [math.log(1.2 / side)]]) * np.ones(side**2)
        shape[:, 0] = 2, 0, -4  # A patch's mean is hardly shrunk.
        return {"filters": dct_matrix((side, side)).T, "shape": shape}

    def _dual(self) -> tuple[torch.Tensor, torch.Tensor]:
        turn, (steepness, flatness, log_reach) = self.weights["filters"], self.weights["shape"]
        q = _STEEPEST * steepness.sigmoid()
        shape = torch.stack([q, 0 * q, 0 * q, q * flatness.clip(max=8).sigmoid(), log_reach.exp()])
        return self._first @ torch.linalg.matrix_exp((turn - turn.T) / 2), shape

    def arrays(self) -> dict[str, torch.Tensor]:
        """Return the basis and the potentials of the criterion itself."""
        (basis, dual), size = (part.double() for part in self._dual()), self._side**2
        q, _, _, n, b = dual
        gentle, steep = 1 / (size * q), 1 / (size * (q - n))
        left, _, right = torch.linalg.svd(basis)  # Orthonormal in double precision too.
        potentials = torch.stack([gentle, steep - gentle, self._side * (q - n) * b, 0 * q, 0 * q])
        return {"filters": left @ right, "potentials": potentials, "free_filters": left @ right}

    def denoise(self, y: torch.Tensor) -> torch.Tensor:
        """Solve synthesis for the detail, through its dual."""
        low = torch.from_numpy(scipy.ndimage.gaussian_filter(y.numpy(), LOW_PASS, axes=(1, 2)))
        basis, dual = self._dual()
        return y - self._minimiser(y - low, basis / self._side, dual)
