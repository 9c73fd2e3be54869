"""Rounds of trained patch priors, each averaged over its own grid."""

import copy
import functools
import math
import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from patchops._runtime import storage, threads
from patchops._runtime.arrays import mirrored
from patchops._runtime.checks import Array, Shape, number, per_axis, whole_number
from patchops.cascade import network, weights
from patchops.cascade.conditioning import PatchNoise, adapted
from patchops.cascade.design import Design, grids
from patchops.cascade.network import Round
from patchops.denoisers import fused
from patchops.denoisers.adapters import as_denoiser
from patchops.denoisers.base import Denoiser, DenoiserContext, run
from patchops.denoisers.spreading import spread_over
from patchops.learning.sampling import training_images
from patchops.operators.spectrum import NoiseSpectrum
from patchops.solvers import cast, detached, namespace, placed, plain, suits_numpy

_DESIGN = ("extent", "channels", "scales", "n_pilots")
_PATCH_SIDES = {1: 32, 2: 8, 3: 4}
# A plane of a volume or a colour image may hold none of the noise.
_LEAST_VARIANCE = 1e-6


class PatchCascade(Denoiser):
    """A trained denoiser: rounds of ``x ← x + σ Q step(P x, P (y - x))``, from x = y.

    Each round has its own weights and its own half-overlapping grid, and some work on a halved
    image. A step is a Wiener filter in a learned frame, whose gains a small network judges::

        c = W [P x - its mean, P (y - x)] / σ
        g = gate(B relu(A energy(c) + a) + b)
        step = D (g · clip(c))

    The gate's hidden layer is recurrent: it also adds the last round's units, weighted over the
    nearest patches. In some rounds it adds a context too, which a small residual network finds from
    those units on a grid half as fine.

    The result follows any scaling, offset or sign of the input, so it needs no range. A constant
    stays constant, and the mean is kept. A grey model meets channels as principal colours, and a
    2-D one meets a volume in three orientations.

    A model that `takes_spectrum` scales each atom by its own share of coloured noise, and tells the
    gate those shares. That folds into the weights once an image.

    Get one from `natural`, `fit` or `load`.

    Attributes
    ----------
    patch_shape : tuple of int
        The extent of a patch along each axis but the channels'.
    channels : int
        How many channels a patch spans.
    n_pilots : int
        For closing rounds, how many earlier results of a `Chain` they take. They start at the last.
    scores : list of (int, float)
        From `fit`: training steps, each with the gain in decibels on held-out crops.

    Notes
    -----
    The energy is ``3 - 4 (1 + c²)^(-1/4)``, and the gate is ``(1 + s / √(1 + s²)) / 2``. Only
    differences over σ enter, and c has no bias. D's atoms have zero mean, so the mean changes only
    by a trace at the borders. c is clipped at 6, so a star or a hot pixel moves its neighbours by a
    few σ at most.

    The colour model gets its channels rotated so that the strongest direction is grey, since it
    expects edges to be grey. A 2-D model meets a volume after a DCT across each run of four slices.

    With Σ the covariance of coloured noise in a patch, ``H = ε (Σ + ε I)⁻¹`` picks the directions
    with little noise. Each atom w of W, and d of D, is then adapted by the trained p, q, U and V::

        w ← w + p H w,  d ← d + q H d,  s² = wᵀ Σ w / wᵀ w
        W ← W / s,  D ← s D,  a ← a + U log s,  b ← b + V log s

    Examples
    --------
    >>> noisy = np.random.default_rng(0).standard_normal((32, 32))
    >>> bool(po.PatchCascade.natural().prox(noisy, 1.0).std() < 0.15)
    True
    """

    def __init__(self, *, _design: Design | None = None, _rounds: Sequence[Round] = ()) -> None:
        if _design is None:
            raise TypeError("Get a PatchCascade from its natural, fit or load.")
        super().__init__()
        self._design, self._rounds = _design, tuple(_rounds)
        with threads.using():
            self._white = [weights.for_white_noise(each, _design) for each in _rounds]
        self.patch_shape, self.channels = _design.extent, _design.channels
        self.n_pilots, self.scores = _design.n_pilots, list[tuple[int, float]]()
        self.halo = 3 * _design.least_side // 2

    @property
    def takes_spectrum(self) -> bool:  # type: ignore[override]
        """Whether the model was trained on coloured noise."""
        return "U" in self._rounds[0]

    @classmethod
    def natural(
        cls,
        *,
        colour: bool = False,
        closing: bool = False,
        signal: bool = False,
        spectrum: bool = False,
        volume: bool = False,
        video: bool = False,
        iterates: bool = False,
        large: bool = False,
    ) -> Self:
        """Return a shipped model of photographs and drawn shapes, for sigma 2 to 100 out of 255.

        Parameters
        ----------
        colour : bool
            The model of three channels together, in place of the grey one.
        closing : bool
            The rounds that end `default_chain`, after a pilot and the group rounds.
        signal : bool
            The model of 1-D signals: steps, ramps, peaks, tones and rows of photographs.
        spectrum : bool
            The model that is told the noise's spectrum, and was trained on simulated instruments.
        volume : bool
            The model of 3-D patches: drawn solids, tissue and specimens, and photographs that drift.
        video : bool
            The model of 3-D patches whose first axis is time: layers of photographs that move.
        iterates : bool
            The model for plug-and-play ADMM, trained on its iterates under random operators.
        large : bool
            The pilot of "best", or its `closing` rounds. They are larger where that gains.
        """
        if (signal and (closing or volume)) or ((signal or volume) and (colour or spectrum)):
            raise ValueError(
                "The models of signals and of volumes have one channel and no spectrum, and that of "
                "signals has no closing rounds."
            )
        if video and (colour or closing or signal or spectrum or volume):
            raise ValueError("The model of video goes with no other option.")
        if iterates and (closing or signal or spectrum or video):
            raise ValueError(
                "The model of iterates goes with no other option but colour or volume."
            )
        if large and (signal or spectrum or volume or video or iterates):
            raise ValueError("A large model goes with no other option but colour or closing.")
        kinds = {"signal": signal, "volume": volume, "video": video, "colour": colour, "grey": True}
        name = next(name for name, chosen in kinds.items() if chosen)
        uses = {"closing": closing, "spectrum": spectrum, "iterates": iterates, "large": large}
        model: Any = copy.copy(_shipped(name, *(use for use, chosen in uses.items() if chosen)))
        model.scores = []
        return model

    def denoise(self, image: Array, sigma: float, context: DenoiserContext) -> Array:
        """Run the rounds; closing ones start from the context's last pilot."""
        if len(context.pilots) < self.n_pilots:
            raise ValueError(
                f"These are closing rounds: put them in a Chain, after {self.n_pilots} other stages."
            )
        inputs = [image, *context.pilots[len(context.pilots) - self.n_pilots :]]
        rounds = functools.partial(self._on_stacks, sigma=sigma)
        return spread_over(rounds, inputs, context.spectrum, len(self.patch_shape), self.channels)

    def _on_stacks(
        self, inputs: list[Array], spectrum: NoiseSpectrum | None, sigma: float
    ) -> Array:
        design, shape, rounds = self._design, inputs[0].shape, self._white
        if spectrum is not None and self.takes_spectrum:
            level = math.sqrt(spectrum.variances.mean() + _LEAST_VARIANCE)
            unit, sigma = spectrum.scaled(1 / level), sigma * level
            noises = {
                n: PatchNoise.of(
                    unit.patch_covariance(design.extent, n).astype(inputs[0].dtype), design.channels
                )
                for n in set(design.scales)
            }
            rounds = [
                adapted(w, noises[n]) for w, n in zip(self._rounds, design.scales, strict=True)
            ]
        margins = [max(-n % max(design.scales), design.least_side - n) for n in shape[1:-1]]
        if any(margins):
            padding = [(0, 0), *((0, margin) for margin in margins), (0, 0)]
            inputs = [mirrored(stack, padding) for stack in inputs]
        if suits_numpy(x := inputs[0], *inputs, sigma):
            result = placed(
                fused.denoise(design, rounds, [*map(detached, inputs)], plain(sigma)), x
            )
        else:
            places = grids(design, tuple(x.shape[1:-1]), namespace(x), x.dtype, x.device)
            rounds = [{name: cast(a, x) for name, a in each.items()} for each in rounds]
            result = sigma * network.denoise(design, rounds, [a / sigma for a in inputs], places)
        return result[tuple(map(slice, shape))]

    @classmethod
    def fit(
        cls,
        images: Iterable[ArrayLike],
        *,
        start: "PatchCascade | Literal['natural'] | None" = "natural",
        sigma: float = 0.0,
        minutes: float = 5.0,
        steps: int | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        levels: tuple[float, float] = (2 / 255, 100 / 255),
        patch_shape: Shape | None = None,
        rounds: int | None = None,
        width: int | None = None,
        after: Any = None,
        augment: bool = False,
        drawn: float = 0.0,
        noisy: Iterable[ArrayLike] | None = None,
        spectra: Iterable[NoiseSpectrum] | None = None,
        channel_axis: int | None = None,
        seed: int = 0,
        device: Any = "cpu",
        workers: int | None = None,
        progress: bool = False,
    ) -> Self:
        """Train through P and Q, on noisy crops of `images`. It needs the ``training`` extra.

        Parameters
        ----------
        images : iterable of array_like
            Signals, images or volumes, all in the same units. A tenth is held out for `scores`.
        start : PatchCascade, "natural" or None
            The model to go on from, or None for new weights. "natural" takes the shipped model if
            one suits the images, and no `patch_shape`, `rounds`, `width` or `after` is given.
        sigma : float
            The deviation of white noise in the images, if they are not clean. Training then needs
            no truth: it splits each crop into two with independent noise.
        minutes : float
            How long to train, after the set-up.
        steps : int, optional
            A budget in batches, in place of `minutes`. It makes the result repeatable.
        checkpoint : path, optional
            A file that is renewed twice a minute. If it exists, training goes on from it; but one
            of other images or options is refused. Only the budget, `device` and `workers` may differ.
        levels : (float, float)
            For clean images, the least and greatest noise to learn, as shares of their range.
        patch_shape, rounds, width : int, optional
            A new model's patch, its rounds at full size, and its atoms a round.
        after : Chain, optional
            Train closing rounds for these stages, which get the images in unit scale.
        augment : bool
            Flip the crops, and vary the scale, sharpness and colour of clean ones.
        drawn : float
            The share of crops that come from drawn shapes, text, blobs and weaves.
        noisy : iterable of array_like, optional
            A noisy recording of each image, in place of white noise that is added. The noise may
            have any spectrum, and the model then `takes_spectrum`.
        spectra : iterable of NoiseSpectrum, optional
            What the model is told of the noise in each of `noisy`. By default that is measured.
        device : str or torch.device
            Where the crops lie and the model trains, such as "cuda".
        channel_axis, seed, workers, progress
            As for `GaussianMixturePrior.fit`.

        Notes
        -----
        The loss is the logarithm of each crop's squared error. W, A and B take Muon steps, and the
        rest Adam's, with products in bfloat16 where the device has it.
        The rate falls to zero over the last 70% of the budget, so a model from the
        middle of a run is worse than one from a shorter run. With `sigma`, the model is best near
        that level, and the gains in `scores` are estimates.

        Examples
        --------
        >>> stripes = np.sin(np.arange(64.0)) * np.ones((64, 1))
        >>> cascade = po.PatchCascade.fit([stripes], rounds=1, width=16, steps=20)
        >>> cascade.scores[-1][1] > cascade.scores[0][1]
        True
        """
        from patchops.training import fitting
        from patchops.training.loop import Budget

        budget, rng = Budget(minutes, steps, checkpoint), np.random.default_rng(seed)
        arrays, noise = (
            training_images(images, channel_axis),
            number(sigma, "sigma", allow_zero=True),
        )
        stages = () if after is None else getattr(after, "stages", (as_denoiser(after),))
        if noise and stages:
            raise ValueError("Closing rounds need clean images; leave out sigma, or after.")
        paired, shape = noisy is not None, arrays[0].shape
        if (noise or drawn) if paired else spectra is not None:
            raise ValueError("spectra needs noisy; and with noisy, leave out sigma and drawn.")
        first = _starting_model(start, shape, patch_shape, rounds, width, len(stages), paired)
        if first is None:
            design = _new_design(shape, patch_shape, rounds, len(stages))
            atoms = whole_number(width or min(2 * design.patch_size, 192), "width")
            units, count = 16 * math.ceil(atoms / 32), len(design.scales)
            initial: Sequence[Round] = [
                weights.new_round(design, k, atoms, units, rng) for k in range(count)
            ]
        else:
            design, initial = first._design, first._rounds if paired else first._white
        data = fitting.Data(
            arrays,
            None if noisy is None else training_images(noisy, channel_axis),
            None if spectra is None else list(spectra),
            noise,
            levels,
            augment,
            drawn,
        )
        pace = (fitting.GOING_ON if first else 1.0) * (fitting.ON_NOISE if noise else 1.0)
        design, initial = _ready_to_learn(design, initial, paired, rng)
        with threads.using(workers, progress):
            pilots = functools.partial(pilots_of, stages)
            found, scores = fitting.fit_cascade(
                design, initial, pace, data, pilots, budget, rng, device
            )
        model = cls(_design=design, _rounds=found)
        model.scores = scores
        return model

    def save(self, path: storage.PathLike) -> None:
        """Write the model to exactly `path`, as a versioned ``.npz`` with no pickle."""
        design = {name: getattr(self._design, name) for name in _DESIGN}
        scores = {"scores": np.reshape(self.scores, (-1, 2))}
        storage.write(path, "PatchCascade", design | weights.named(self._rounds) | scores)

    @classmethod
    def load(cls, path: storage.PathLike, *, max_bytes: int = storage.MAX_BYTES) -> Self:
        """Read a model that `save` wrote, unless its arrays declare more than `max_bytes`."""
        stored = storage.read(path, "PatchCascade", (*_DESIGN, "scores"), max_bytes)
        with storage.blaming(path):
            design = Design(
                per_axis(stored["extent"].tolist(), "extent"),
                whole_number(stored["channels"].item(), "channels"),
                per_axis(stored["scales"].tolist(), "scales"),
                whole_number(stored["n_pilots"].item(), "n_pilots", 0),
            )
            arrays = {name: array for name, array in stored.items() if name[-1].isdigit()}
            model = cls(_design=design, _rounds=weights.from_named(design, arrays))
            model.scores = [(int(step), float(gain)) for step, gain in stored["scores"]]
        return model


@functools.cache
def _shipped(*words: str) -> PatchCascade:
    """Return the model of this name; or else the general one, which has also learned that last use."""
    name = "-".join(["cascade", *words])
    if storage.is_shipped(name) or len(words) == 1:
        return storage.shipped(PatchCascade, name)
    model = _shipped(*words[:-1])
    if words[-1] != ("large" if model.n_pilots else "iterates") or "e" not in model._rounds[0]:
        return model
    return PatchCascade(_design=model._design, _rounds=[*map(weights.for_variant, model._rounds)])


def _starting_model(
    start: Any,
    shape: tuple[int, ...],
    patch_shape: Any,
    rounds: Any,
    width: Any,
    n_pilots: int,
    paired: bool,
) -> PatchCascade | None:
    shaped = any(option is not None for option in (patch_shape, rounds, width))
    if isinstance(start, str) and start == "natural":
        if shape[3:] == (1,) and not (shaped or n_pilots or paired):
            return PatchCascade.natural(volume=True)
        suits = len(shape) == 3 and shape[-1] in (1, 3) and not shaped and not n_pilots
        return PatchCascade.natural(colour=shape[-1] == 3, spectrum=paired) if suits else None
    if start is None:
        return None
    if not isinstance(start, PatchCascade):
        raise TypeError(f'start must be a PatchCascade, "natural" or None, not {start!r}.')
    if shaped:
        raise ValueError("start fixes the model's shape; leave out patch_shape, rounds and width.")
    if (len(start.patch_shape), start.channels, start.n_pilots) != (
        len(shape) - 1,
        shape[-1],
        n_pilots,
    ):
        raise ValueError(
            f"start is for {len(start.patch_shape)}-D data with {start.channels} channel(s), after "
            f"{start.n_pilots} stage(s); these are {len(shape) - 1}-D with {shape[-1]}, after "
            f"{n_pilots}. Pass start=None."
        )
    return start


def _new_design(shape: tuple[int, ...], patch_shape: Any, rounds: Any, n_pilots: int) -> Design:
    ndim = len(shape) - 1
    extent = per_axis(patch_shape or _PATCH_SIDES[ndim], "patch_shape", ndim)
    if min(extent) < 2:
        raise ValueError(f"A cascade's patches need 2 pixels a side or more, not {extent}.")
    count = whole_number(3 if rounds is None else rounds, "rounds")
    # Noise that is wider than a patch is removed on a halved image, once the finest is gone.
    scales = (1,) * count if n_pilots or count == 1 else (1, 2) + (1,) * (count - 1)
    return Design(extent, shape[-1], scales, n_pilots)


def _ready_to_learn(
    design: Design, rounds: Sequence[Round], coloured: bool, rng: np.random.Generator
) -> tuple[Design, list[dict[str, Array]]]:
    """Give the rounds a recurrent state; and for `coloured` noise, the weights that adapt to it."""
    rounds = [weights.without_variant(each) for each in rounds]
    if coloured and "U" not in rounds[0] and max(design.scales) == 2:
        # Such noise has far wider blotches, so a faint copy of the halved round runs on 4x4 means.
        k = design.scales.index(2) + 1
        rounds.insert(k, {**rounds[k - 1], "D": rounds[k - 1]["D"] / 4})
        design = replace(design, scales=(*design.scales[:k], 4, *design.scales[k:]))
    recurrent = len({len(each["a"]) for each in rounds}) == 1
    return design, [
        weights.extended(design, k, each, "U" * coloured + "M" * (recurrent and k > 0), rng)
        for k, each in enumerate(rounds)
    ]


def pilots_of(
    stages: Sequence[Denoiser], noisy: Array, sigma: float, spectrum: NoiseSpectrum | None
) -> list[Array]:
    """Return the result of each stage of a chain, on an image in unit scale."""
    results: list[Array] = []
    for stage in stages:
        context = DenoiserContext(
            pilots=tuple(results), units=(0.0, 1.0), channel_axis=-1, spectrum=spectrum
        )
        results.append(run(stage, noisy, sigma, context))
    return results
