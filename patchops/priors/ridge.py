"""A trained penalty on filter responses, whose denoising criterion is convex."""

import copy
import functools
import math
import os
from collections.abc import Iterable
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from patchops._runtime import storage, threads
from patchops._runtime.checks import (
    Array,
    Shape,
    floating,
    number,
    parameter,
    per_axis,
    scalar,
    whole_number,
)
from patchops.learning import _potential_kernels as kernels
from patchops.learning.sampling import training_images
from patchops.priors.base import PatchPrior
from patchops.priors.smooth import SmoothPrior
from patchops.solvers import (
    AnyArray,
    cast,
    detached,
    is_complex,
    is_tensor,
    namespace,
    plain,
    suits_numpy,
)

_ARRAYS = ("patch_shape", "filters", "potentials", "sigma", "synthesis", "scores")
# What training changes, kept so that it can go on.
_FREE = ("filters", "shape")
_CROP = 44


class RidgePrior(PatchPrior):
    """``φ(z) = Σ_k ψ_k(w_kᵀ z / σ)``, with ``ψ'(t) = q t + p clip(t, ±r) - n clip(t, ±b)``.

    It is trained through the converged minimiser, for a patch at every pixel and a weight of 1.

    For analysis, ψ levels off, so edges are not shrunk. The filters have zero mean and a
    convolution of norm 1, so ``|x - y|² / 2σ² + Σ_m φ(P_m x)`` is convex although φ is not (Goujon,
    Neumayer and Unser, 2024, *Learning weakly convex regularizers for convergent image-reconstruction
    algorithms*). Its prox is found by descent.

    For synthesis, the filters are an orthonormal basis and ψ is convex, with an exact prox. It
    describes the detail ``y - gaussian_filter(y, 4)``.

    Get one from `natural`, `fit` or `load`.

    Attributes
    ----------
    filters : ndarray, shape (patch_size, n_filters)
        The w_k, as columns.
    potentials : ndarray, shape (5, n_filters)
        q, p, r, n and b. Either may be replaced by a tensor that wants a gradient.
    sigma : float
        σ, the noise for which the prior is scaled.
    synthesis : bool
        Whether it was trained for the synthesis criterion.
    scores : list of (int, float)
        As for `PatchCascade`.

    Examples
    --------
    >>> y = 0.1 * np.random.default_rng(0).standard_normal((32, 32))
    >>> prior = po.RidgePrior.natural(0.1)
    >>> P = po.PatchExtraction(y.shape, prior.patch_shape, boundary="reflect")
    >>> result = po.analysis_map(y, 0.1, prior, P)
    >>> result.status, bool(result.image.std() < 0.03)
    (<Status.CONVERGED: 'converged'>, True)
    """

    chunk_values = 1 << 16

    def __init__(self, *, _arrays: dict[str, Any] | None = None) -> None:
        if _arrays is None:
            raise TypeError("Get a RidgePrior from its natural, fit or load.")
        super().__init__(np.asarray(_arrays["patch_shape"]).tolist())
        self.filters, self.potentials = (
            parameter(_arrays[name], name) for name in ("filters", "potentials")
        )
        if (len(self.filters), tuple(self.potentials.shape)) != (
            self.patch_size,
            (5, self.filters.shape[1]),
        ):
            raise ValueError("the shapes of its filters and potentials do not agree.")
        self.sigma, self.synthesis = number(_arrays["sigma"], "sigma"), bool(_arrays["synthesis"])
        self.scores = [(int(step), float(gain)) for step, gain in _arrays["scores"]]
        self._free = {name: _arrays[f"free_{name}"] for name in _FREE}
        self.convex, self.summed = self.synthesis, not self.synthesis
        self.exact_prox = self.synthesis

    @classmethod
    def natural(cls, sigma: float, *, synthesis: bool = False) -> Self:
        """Return the shipped prior of grey photographs, for noise of `sigma` in the image's units."""
        return _shipped("synthesis" if synthesis else "analysis").for_sigma(sigma)

    def for_sigma(self, sigma: float) -> Self:
        """Return a cheap copy for another noise level."""
        other = copy.copy(self)
        other.sigma = scalar(sigma, "sigma")
        return other

    def _level(self, like: AnyArray) -> Any:
        return self.sigma if is_tensor(like) else plain(self.sigma)

    def _responses(self, patches: Array) -> tuple[Array, Array, Array]:
        """Return ``wᵀ z / σ``, with the scaled filters and the potentials in the patches' precision."""
        if is_complex(rows := self._rows(patches)):
            raise TypeError(
                "A ridge prior models real patches; treat real and imaginary parts apart."
            )
        filters = cast(self.filters, rows) / self._level(rows)
        return rows @ filters, filters, cast(self.potentials, rows)

    def cost_patches(self, patches: Array) -> Array:
        """Return φ for each row."""
        t, _, potentials = self._responses(patches)
        if suits_numpy(t, potentials):
            kernels.to_values(detached(t), np.ascontiguousarray(detached(potentials)))
            return t @ cast(np.ones(t.shape[1]), t)
        (q, p, r, n, b), size = potentials, abs(t)
        near, far = size.clip(None, r), size.clip(None, b)
        return (q * t**2 / 2 + p * near * (size - near / 2) - n * far * (size - far / 2)).sum(1)

    def grad_patches(self, patches: Array) -> Array:
        """Return ``Σ_k w_k ψ_k'(w_kᵀ z / σ) / σ`` for each row."""
        t, filters, potentials = self._responses(patches)
        if suits_numpy(t, potentials):
            forces = namespace(t).empty_like(t)
            kernels.slopes(
                detached(t), np.ascontiguousarray(detached(potentials)), detached(forces)
            )
        else:
            q, p, r, n, b = potentials
            forces = q * t + p * t.clip(-r, r) - n * t.clip(-b, b)
        return forces @ filters.T

    def prox_patches(self, patches: Array, tau: float) -> Array:
        """Return the prox of each row: a local one, if φ is not convex and tau is large."""
        if not self.synthesis:
            descent = SmoothPrior(
                self.cost_patches, self.grad_patches, self.patch_shape, max_iter=40
            )
            return descent.prox_patches(floating(patches), tau)
        responses, filters, (q, p, r, _, _) = self._responses(patches)
        step = tau / (variance := self._level(responses) ** 2)
        near = (responses / (1 + step * (q + p))).clip(-r, r)
        return (responses - step * p * near) / (1 + step * q) @ (variance * filters.T)

    @classmethod
    def fit(
        cls,
        images: Iterable[ArrayLike],
        *,
        start: "RidgePrior | Literal['natural'] | None" = "natural",
        sigma: float = 0.0,
        synthesis: bool = False,
        minutes: float = 5.0,
        steps: int | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        levels: tuple[float, float] = (10 / 255, 50 / 255),
        patch_shape: Shape | None = None,
        width: int | None = None,
        augment: bool = False,
        drawn: float = 0.0,
        channel_axis: int | None = None,
        seed: int = 0,
        workers: int | None = None,
        progress: bool = False,
    ) -> Self:
        """Train through the converged minimiser, on noisy crops of grey 2-D images.

        It needs the ``training`` extra.

        The result is scaled for the noise in `images`, or else for the geometric mean of `levels`;
        `for_sigma` changes that.

        Parameters
        ----------
        synthesis : bool
            Train for the synthesis criterion.
        patch_shape : int, optional
            A new prior's side, which must be odd: 7 by default.
        width : int, optional
            A new analysis prior's filters, in fours: 64 by default.
        images, start, sigma, minutes, steps, checkpoint, levels, augment, drawn
            As for `PatchCascade.fit`.
        channel_axis, seed, workers, progress
            As for `GaussianMixturePrior.fit`.

        Examples
        --------
        >>> stripes = np.sin(np.arange(48.0)) * np.ones((48, 1))
        >>> po.RidgePrior.fit([stripes], patch_shape=3, width=8, steps=2).filters.shape
        (9, 8)
        """
        from patchops.training import examples, loop, ridge

        budget, rng = loop.Budget(minutes, steps, checkpoint), np.random.default_rng(seed)
        arrays, noise = (
            training_images(images, channel_axis),
            number(sigma, "sigma", allow_zero=True),
        )
        if arrays[0].shape[2:] != (1,):
            raise ValueError("A ridge prior learns from grey 2-D images; pass slices or channels.")
        first = _starting_prior(start, synthesis, patch_shape is not None or width is not None)
        side, other = first.patch_shape if first else per_axis(patch_shape or 7, "patch_shape", 2)
        count = first.filters.shape[1] if first else whole_number(width or 64, "width")
        if side != other or side % 2 == 0 or side < 3 or (synthesis and width is not None):
            raise ValueError(
                "A ridge prior's patches are square, with an odd side of 3 or more; and for "
                "synthesis its filters are a basis, so leave width out."
            )
        kind: Any = ridge.SynthesisLearner if synthesis else ridge.AnalysisLearner
        fresh = kind.initial(side) if synthesis else kind.initial(side, count, rng)
        free = first._free if first else fresh
        free = {name: free[name].astype(np.float32) for name in _FREE}
        options: dict[str, Any] = {"noise": noise, "augment": augment, "drawn": drawn}
        run = loop.fingerprint([*arrays, *free.values()], synthesis, levels, options, seed)
        with threads.using(workers, progress):
            sides, device = (2 * side, _CROP, 1), loop.as_device("cpu")
            learner = kind(
                *examples.crops_of(arrays, sides, levels, rng, device, **options), free, _penalty
            )
            scores = loop.train(learner, budget, seed, run)
        found = learner.arrays() | {"free_shape": learner.weights["shape"]}
        level = noise or examples.typical_span(arrays) * float(np.sqrt(np.prod(levels)))
        stated = {"patch_shape": (side, side), "sigma": level, "synthesis": synthesis}
        return cls(
            _arrays={n: a.numpy(force=True) for n, a in found.items()} | stated | {"scores": scores}
        )

    def save(self, path: storage.PathLike) -> None:
        """Write the prior to exactly `path`, as a versioned ``.npz`` with no pickle."""
        arrays = {name: detached(getattr(self, name)) for name in _ARRAYS}
        free = {f"free_{name}": array for name, array in self._free.items()}
        storage.write(path, "RidgePrior", arrays | free)

    @classmethod
    def load(cls, path: storage.PathLike, *, max_bytes: int = storage.MAX_BYTES) -> Self:
        """Read a prior that `save` wrote, unless its arrays declare more than `max_bytes`."""
        names = (*_ARRAYS, *(f"free_{name}" for name in _FREE))
        stored = storage.read(path, "RidgePrior", names, max_bytes)
        with storage.blaming(path):
            return cls(_arrays=stored)


def _penalty(filters: Any, potentials: Any) -> RidgePrior:
    """Return the prior that is being trained."""
    side = math.isqrt(len(filters))
    stated = {"patch_shape": (side, side), "sigma": 1.0, "synthesis": False, "scores": []}
    free = {f"free_{name}": None for name in _FREE}
    return RidgePrior(_arrays={"filters": filters, "potentials": potentials} | stated | free)


@functools.cache
def _shipped(name: str) -> Any:
    return storage.shipped(RidgePrior, f"ridge-{name}")


def _starting_prior(start: Any, synthesis: bool, shaped: bool) -> RidgePrior | None:
    if isinstance(start, str) and start == "natural":
        return None if shaped else RidgePrior.natural(1.0, synthesis=synthesis)
    if start is not None and not isinstance(start, RidgePrior):
        raise TypeError(f'start must be a RidgePrior, "natural" or None, not {start!r}.')
    if start is not None and (shaped or start.synthesis != synthesis):
        raise ValueError(
            "start fixes the prior's shape and criterion; match its synthesis, and leave out "
            "patch_shape and width."
        )
    return start
