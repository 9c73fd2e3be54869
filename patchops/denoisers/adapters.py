"""Whatever a caller passes as a prior, as a `Denoiser`; or a refusal."""

from collections.abc import Iterator
from typing import Any

from patchops._runtime.checks import Array
from patchops.denoisers.base import Denoiser, InCallersUnits
from patchops.denoisers.from_prior import PriorDenoiser
from patchops.denoisers.pytorch import TorchDenoiser
from patchops.denoisers.signatures import takes_image_and_sigma
from patchops.priors.base import PatchPrior
from patchops.solvers import is_module, placed, prox_of, size_of

_KINDS = "a patch prior, a Denoiser, a proximal operator on images, or a function(image, sigma)"


def as_denoiser(prior: Any) -> Denoiser:
    """Return a patch prior, a whole-image prox or a plain function as a denoiser."""
    if isinstance(prior, type):
        raise TypeError(f"prior is the class {prior.__name__}; pass an instance of it.")
    if isinstance(prior, PatchPrior):
        return PriorDenoiser(prior)
    if isinstance(prior, Denoiser):
        return prior._as_written()
    if type(prior).__module__.startswith("deepinv.") and hasattr(prior, "prox"):
        raise TypeError(
            f"deepinv's {type(prior).__name__} takes its step as gamma, and a batch; pass its denoiser, "
            "or TorchDenoiser(lambda x, sigma: prior.prox(x, gamma=sigma**2))."
        )
    if callable(getattr(prior, "prox", None)):
        if any(isinstance(part, PatchPrior | Denoiser) for part in _wrapped(prior)):
            raise TypeError(
                f"PyProximal's {type(prior).__name__} hides the prior inside it, whose patches "
                "are then unknown; wrap it as PerPatch(operator, patch_shape), or use w * prior."
            )
        return InCallersUnits(_FlatProx(prior), None, _declared_shape(prior))
    if is_module(prior):
        return TorchDenoiser(prior)
    if hasattr(prior, "prox_patches"):
        raise TypeError(f"{type(prior).__name__} must subclass PatchPrior to be used as a prior.")
    if not callable(prior) or hasattr(prior, "matvec") or not takes_image_and_sigma(prior):
        raise TypeError(f"prior must be {_KINDS}; not {prior!r}.")
    return InCallersUnits(prior, Denoiser.halo, None)


class _FlatProx:
    def __init__(self, operator: Any) -> None:
        self._operator = operator

    def __call__(self, image: Array, sigma: float) -> Array:
        result = placed(prox_of(self._operator, image.ravel(), sigma**2), image)
        return result.reshape(image.shape) if size_of(result) == size_of(image) else result


def _wrapped(operator: Any) -> Iterator[Any]:
    """Yield what PyProximal's products, sums and compositions hold, at any depth."""
    if type(operator).__module__.startswith("pyproximal."):
        for part in vars(operator).values():
            if hasattr(part, "prox"):
                yield part
                yield from _wrapped(part)


def _declared_shape(operator: Any) -> tuple[int, ...] | None:
    """Return the image shape that a proximal operator names, itself or by a linear operator."""
    for part in (operator, *_wrapped(operator)):
        holders = [part, *(getattr(part, name, None) for name in ("P", "Op", "Q"))]
        found = [getattr(part, "shape", None), *(getattr(h, "dims", None) for h in holders)]
        for shape in found:
            if isinstance(shape, tuple | list) and shape:
                return tuple(map(int, shape))
    return None
