"""`denoise` as a denoiser of deepinv's. It is a module of its own, so that it can be pickled."""

from collections.abc import Callable
from typing import Any

import deepinv
import torch


class Denoiser(deepinv.models.Denoiser):
    """Calls ``function(image, sigma)`` on each image of a batch. A module as `prior` is a part of it."""

    def __init__(self, function: Callable[..., Any], prior: Any) -> None:
        super().__init__()
        self.function, self.prior = function, prior

    def forward(self, x: Any, sigma: Any, **_: Any) -> Any:
        """Return the batch, denoised."""
        levels = torch.as_tensor(sigma).ravel()
        if len(levels) not in (1, len(x)):
            raise ValueError(f"sigma must be one number, or {len(x)}: one for each image.")
        return torch.stack([*map(self.function, x, levels.expand(len(x)))]).to(x)
