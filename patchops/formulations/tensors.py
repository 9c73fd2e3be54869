"""A caller's tensors. A problem is set up in NumPy, from their values, and is then solved on them."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from patchops._runtime.checks import floating
from patchops.formulations.levels import noise_map
from patchops.formulations.likelihood import Likelihood
from patchops.solvers import (
    AnyArray,
    cast,
    constant,
    first_tensor,
    is_tensor,
    is_tracked,
    namespace,
    placed,
    size_of,
    without_gradient,
)


@dataclass(frozen=True)
class Tensors:
    """`like` has the solve's precision and device. `y` and `sigma` are kept if they are tensors."""

    like: AnyArray
    y: AnyArray = None
    sigma: AnyArray = None

    @classmethod
    def of(cls, y: Any, sigma: Any, *others: Any) -> Self | None:
        """Return them, if the data is a tensor, or if any other argument wants a gradient."""
        tensor = first_tensor(y, *filter(is_tracked, (sigma, *others)))
        if tensor is None:
            return None
        like = floating(y if is_tensor(y) or isinstance(y, np.ndarray) else tensor).real.ravel()[:0]
        return cls(placed(constant(like), tensor), first_tensor(y), first_tensor(sigma))

    def values(self, data: Likelihood, origin: AnyArray) -> AnyArray:
        """Return the likelihood's values, with their gradients in y and in their `origin`."""
        shape, xp = data.values.shape, namespace(self.like)
        if self.y is None:
            given = cast(data._data, self.like)
        else:
            given = xp.where(placed(data.known, self.y), cast(self.y, self.like).reshape(shape), 0)
        values = (given - origin) * cast(data.known / np.asarray(data.unit), self.like)
        return values + 0j if np.iscomplexobj(data.values) else values

    def noise_factor(self, data: Likelihood) -> Any:
        """Return ones that are proportional to sigma, so that a product with them has its gradient."""
        if not is_tracked(sigma := self.sigma):
            return 1.0
        if size_of(sigma) > 1:
            entries = np.arange(size_of(sigma)).reshape(tuple(sigma.shape))
            index = noise_map(entries, data.values.shape, data.axis).astype(int)
            sigma = sigma.ravel()[placed(index, sigma)]
        sigma = cast(sigma.squeeze() if size_of(sigma) == 1 else sigma, self.like)
        counts = cast(data.noise / data.unit > data.least, sigma)  # Else a floor stands in for it.
        return 1 + counts * (sigma - constant(sigma)) / constant(sigma).clip(1e-30)

    def refusing(self, x: AnyArray, why: str, *others: Any) -> AnyArray:
        """Return x, but with no gradient if y, sigma or any of the `others` wants one."""
        return without_gradient(x, [self.y, self.sigma, *others], why)
