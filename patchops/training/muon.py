"""Muon, on stacks of matrices."""

from collections.abc import Sequence

from patchops.training._torch import torch

_MOMENTUM, _DECAY, _STEPS = 0.95, 0.01, 4
# The odd quintic that drives singular values toward 1 fastest (Jordan et al., 2024).
_QUINTIC = 3.4445, -4.7750, 2.0315


class Muon(torch.optim.Optimizer):
    """The steps of `torch.optim.Muon`, for all the matrices of one shape at once.

    PyTorch's own takes them singly, which costs a GPU more than a cascade's whole gradient. It also
    reads its rate on the host, so it cannot be part of a CUDA graph.
    """

    def __init__(self, matrices: Sequence[torch.Tensor], rate: float) -> None:
        shapes = dict.fromkeys(matrix.shape for matrix in matrices)
        groups = [{"params": [m for m in matrices if m.shape == shape]} for shape in shapes]
        super().__init__(groups, {"lr": rate})

    @torch.no_grad()
    def step(self) -> None:
        """Move each matrix against the orthogonal factor of its Nesterov momentum."""
        for group in self.param_groups:
            matrices = group["params"]
            gradients, state = torch.stack([m.grad for m in matrices]), self.state[matrices[0]]
            if not state:
                state["momentum"] = torch.zeros_like(gradients)
            ahead = gradients.lerp(state["momentum"].lerp_(gradients, 1 - _MOMENTUM), _MOMENTUM)
            rows, columns = matrices[0].shape
            factors = _orthogonal(ahead.mT).mT if rows > columns else _orthogonal(ahead)
            steps = _DECAY * torch.stack(matrices) + max(rows / columns, 1) ** 0.5 * factors
            torch._foreach_sub_(matrices, (group["lr"] * steps).contiguous().unbind())


def _orthogonal(wide: torch.Tensor) -> torch.Tensor:
    """Run the Newton-Schulz iteration, which needs little precision."""
    x, (a, b, c) = (wide / wide.norm(dim=(1, 2), keepdim=True).clip(1e-7)).bfloat16(), _QUINTIC
    for _ in range(_STEPS):
        gram = x @ x.mT
        x = x.baddbmm(gram.baddbmm(gram, gram, beta=b, alpha=c), x, beta=a)
    return x
