"""Rounds of trained patch priors, each averaged over its own grid."""

import functools
import math
import os
from collections.abc import Iterable, Sequence
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from patchops._runtime import threads
from patchops._runtime.checks import Array, Shape, finite, number, per_axis, whole_number
from patchops.denoisers.adapters import as_denoiser
from patchops.denoisers.averaging import PatchAverage
from patchops.denoisers.base import Denoiser, DenoiserContext, run
from patchops.denoisers.spreading import spread_over
from patchops.learning.cascade import Design, enlarged, reduced
from patchops.learning.cascade_learner import (
    CascadeLearner,
    initial_steps,
    named,
    silent_carries,
    with_coarser_round,
)
from patchops.learning.conditioning import Conditioning
from patchops.learning.examples import Examples
from patchops.learning.gated_step import GatedStep
from patchops.learning.pairs import Pairs
from patchops.learning.sampling import training_images
from patchops.learning.training import Budget, train
from patchops.operators.spectrum import NoiseSpectrum
from patchops.priors import _storage
from patchops.priors.gated import GatedPrior

_DESIGN = ("extent", "channels", "scales", "n_pilots")
_PATCH_SIDES = {1: 32, 2: 8, 3: 4}
# The rate at which a trained model goes on, as a share of that from nothing; and on noisy targets.
_GOING_ON, _ON_NOISE = 0.4, 0.3
# Earlier stages are run on crops of these sides, and on this many pixels for each minute of training.
_PILOT_SIDES, _PILOT_PIXELS = {2: 160, 3: 24}, 700_000
# A plane of a volume or a colour image may hold none of the noise.
_LEAST_VARIANCE = 1e-6


class PatchCascade(Denoiser):
    """A trained denoiser: rounds of ``x ← x + σ Q step(P x, P (y - x))``, from x = y.

    Each round has its own weights and its own half-overlapping grid, and some work on a halved
    image. A step is a Wiener filter in a learned frame, whose gains a small network judges::

        c = W [P x - its mean, P (y - x)] / σ
        g = gate(B relu(A energy(c) + a) + b)
        step = D (g · clip(c))

    In a model that `fit` gives, the gate's hidden layer also adds the last round's, weighted over the
    nearest patches.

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
    Hearing the last round costs a tenth more time; the shipped models all do.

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

    def __init__(
        self,
        *,
        _design: Design | None = None,
        _steps: Sequence[GatedStep] = (),
        _conditionings: Sequence[Conditioning] = (),
        _carries: Sequence[Array] = (),
    ) -> None:
        if _design is None:
            raise TypeError("Get a PatchCascade from its natural, fit or load.")
        super().__init__()
        self._design, self._steps = _design, tuple(_steps)
        self._conditionings, self._carries = tuple(_conditionings), tuple(_carries)
        self.patch_shape, self.channels = _design.extent, _design.channels
        self.n_pilots, self.scores = _design.n_pilots, list[tuple[int, float]]()
        self.halo = 3 * _design.least_side // 2

    @property
    def takes_spectrum(self) -> bool:  # type: ignore[override]
        """Whether the model was trained on coloured noise."""
        return bool(self._conditionings)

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
            The larger models of "best": the grey `closing` rounds, or the `colour` pilot.
        """
        if (signal and (closing or volume)) or ((signal or volume) and (colour or spectrum)):
            raise ValueError(
                "The models of signals and of volumes have one channel and no spectrum, and that of "
                "signals has no closing rounds."
            )
        if video and (colour or closing or signal or spectrum or volume):
            raise ValueError("The model of video goes with no other option.")
        if iterates and (closing or signal or spectrum or volume or video):
            raise ValueError("The model of iterates goes with no other option but colour.")
        if large and (closing == colour or spectrum or volume or iterates):
            raise ValueError("A large model needs closing or colour, and no other option.")
        kinds = {"signal": signal, "volume": volume, "video": video, "colour": colour, "grey": True}
        name = next(name for name, chosen in kinds.items() if chosen)
        uses = {"closing": closing, "spectrum": spectrum, "iterates": iterates, "large": large}
        shared = _shipped("-".join([name, *(use for use, chosen in uses.items() if chosen)]))
        return cls(
            _design=shared._design,
            _steps=shared._steps,
            _conditionings=shared._conditionings,
            _carries=shared._carries,
        )

    def denoise(self, image: Array, sigma: float, context: DenoiserContext) -> Array:
        """Run the rounds; closing ones start from the context's last pilot."""
        if len(context.pilots) < self.n_pilots:
            raise ValueError(
                f"These are closing rounds: put them in a Chain, after {self.n_pilots} other stages."
            )
        inputs = [image, *context.pilots[len(context.pilots) - self.n_pilots :]]
        rounds = functools.partial(self._rounds, sigma=sigma)
        return spread_over(rounds, inputs, context.spectrum, len(self.patch_shape), self.channels)

    def _rounds(self, inputs: list[Array], spectrum: NoiseSpectrum | None, sigma: float) -> Array:
        """Denoise a stack of images, with channels last."""
        design, shape, steps = self._design, inputs[0].shape, self._steps
        if self.takes_spectrum:
            spectrum = spectrum or NoiseSpectrum(np.ones((1,) * len(design.extent) + shape[-1:]))
            level = math.sqrt(spectrum.variances.mean() + _LEAST_VARIANCE)
            noises = design.patch_noises(spectrum.scaled(1 / level), inputs[0].dtype)
            folded = map(Conditioning.fold, self._conditionings, steps, noises)
            steps, sigma = tuple(step for step, _ in folded), sigma * level
        margins = [max(-n % max(design.scales), design.least_side - n) for n in shape[1:-1]]
        if any(margins):
            padding = [(0, 0), *((0, margin) for margin in margins), (0, 0)]
            inputs = [np.pad(stack, padding, "symmetric") for stack in inputs]
        x, guides = inputs[-1], inputs[: max(design.n_pilots, 1)]
        hidden = None
        for k, (step, scale) in enumerate(zip(steps, design.scales, strict=True)):
            small = reduced(x, scale)
            P = design.patches(k, small.shape)
            differences = [reduced(g, scale) - small for g in guides[: design.n_guides(k)]]
            heard = (
                None
                if hidden is None
                else (self._carries[k - 1], hidden, design.neighbours(k, x.shape))
            )
            hidden = np.empty((P.n_patches, len(step.a)), x.dtype) if self._carries[k:] else None
            prior = GatedPrior(step, P, differences, heard, hidden)
            better = PatchAverage(prior, P).prox(small, (sigma / design.gain(k)) ** 2)
            x = better if scale == 1 else x + enlarged(better - small, scale)
        return x[tuple(map(slice, shape))]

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
        workers: int | None = None,
        progress: bool = False,
    ) -> Self:
        """Train through P and Q, on noisy crops of `images`.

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
            A file that is renewed twice a minute. If it exists, training goes on from it.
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
        channel_axis, seed, workers, progress
            As for `GaussianMixturePrior.fit`.

        Notes
        -----
        The loss is the logarithm of each crop's squared error. W, A and B take Muon steps, and the
        rest Adam's. The rate falls to zero over the last 70% of the budget, so a model from the
        middle of a run is worse than one from a shorter run. With `sigma`, the model is best near
        that level, and the gains in `scores` are estimates.

        Examples
        --------
        >>> stripes = np.sin(np.arange(64.0)) * np.ones((64, 1))
        >>> cascade = po.PatchCascade.fit([stripes], rounds=1, width=16, steps=20)
        >>> cascade.scores[-1][1] > cascade.scores[0][1]
        True
        """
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
        design = first._design if first else _new_design(shape, patch_shape, rounds, len(stages))
        width = whole_number(
            width or min(2 * math.prod(design.extent) * design.channels, 192), "width"
        )
        with threads.using(workers, progress):
            examples: Examples | Pairs
            if noisy is None:
                crop_side = _PILOT_SIDES.get(len(design.extent)) if stages else None
                options: dict[str, Any] = {
                    "noise": noise,
                    "augment": augment,
                    "drawn": drawn,
                    "crop_side": crop_side,
                }
                centred = [image - image.mean() for image in arrays]
                examples = Examples(
                    centred, design.least_side, max(design.scales), levels, rng, **options
                )
                if stages:
                    pixels = _PILOT_PIXELS * (minutes if steps is None else steps / 500)
                    examples.add_pilots(functools.partial(_pilots, stages), round(pixels), rng)
            weights = first._steps if first else initial_steps(design, width, rng)
            conditionings = list(first._conditionings) if first and paired else []
            if noisy is not None:
                if not conditionings:
                    design, weights = with_coarser_round(design, weights)
                    conditionings = list(map(Conditioning.initial, weights))
                told = None if spectra is None else list(spectra)
                recordings = training_images(noisy, channel_axis)
                examples = Pairs(
                    arrays, recordings, told, design.least_side, max(design.scales), augment
                )
                if stages:
                    examples.add_pilots(functools.partial(_pilots, stages))
            pace = (_GOING_ON if first else 1.0) * (_ON_NOISE if noise else 1.0)
            carries = silent_carries(design, weights)
            if first and len(first._carries) == len(carries):
                carries = list(first._carries)
            learner = CascadeLearner(design, weights, conditionings, carries, examples, pace)
            scores = train(learner, examples.held_out, budget, int(rng.integers(2**63)))
        model = cls(
            _design=design,
            _steps=learner.steps,
            _conditionings=learner.conditionings,
            _carries=learner.carries,
        )
        model.scores = scores
        return model

    def save(self, path: _storage.PathLike) -> None:
        """Write the model to exactly `path`, as a versioned ``.npz`` with no pickle."""
        design = {name: getattr(self._design, name) for name in _DESIGN}
        scores = np.reshape(self.scores, (-1, 2))
        arrays = (
            design | named(self._steps, self._conditionings, self._carries) | {"scores": scores}
        )
        _storage.write(
            path, "PatchCascade", arrays, 3 if self._carries else 1 + self.takes_spectrum
        )

    @classmethod
    def load(cls, path: _storage.PathLike, *, max_bytes: int = _storage.MAX_BYTES) -> Self:
        """Read a model that `save` wrote, unless its arrays declare more than `max_bytes`."""
        stored = _storage.read(path, "PatchCascade", (*_DESIGN, "scores"), max_bytes)
        with _storage.blaming(path):
            design = Design(
                per_axis(stored["extent"].tolist(), "extent"),
                whole_number(stored["channels"].item(), "channels"),
                per_axis(stored["scales"].tolist(), "scales"),
                whole_number(stored["n_pilots"].item(), "n_pilots", 0),
            )
            size = math.prod(design.extent) * design.channels
            steps = [
                GatedStep.checked(
                    [stored.get(f"{n}{k}") for n in GatedStep._fields], size, design.n_guides(k)
                )
                for k in range(len(design.scales))
            ]
            conditionings = [
                Conditioning.checked([stored.get(f"{n}{k}") for n in Conditioning._fields], step)
                for k, step in enumerate(
                    steps if stored["format_version"] == 2 or "U0" in stored else ()
                )
            ]
            blanks = silent_carries(design, steps) if stored["format_version"] > 2 else []
            found: list[Any] = [stored.get(f"M{k + 1}") for k in range(len(blanks))]
            carries = [finite(M, "Each weight").astype(np.float32, order="C") for M in found]
            if [M.shape for M in carries] != [M.shape for M in blanks]:
                raise ValueError("the shapes of a round's weights do not agree.")
            model = cls(
                _design=design, _steps=steps, _conditionings=conditionings, _carries=carries
            )
            model.scores = [(int(step), float(gain)) for step, gain in stored["scores"]]
        return model


@functools.cache
def _shipped(name: str) -> PatchCascade:
    return _storage.shipped(PatchCascade, f"cascade-{name}")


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


def _pilots(
    stages: Sequence[Denoiser], noisy: Array, sigma: float, spectrum: NoiseSpectrum | None = None
) -> list[Array]:
    results: list[Array] = []
    for stage in stages:
        context = DenoiserContext(
            pilots=tuple(results), units=(0.0, 1.0), channel_axis=-1, spectrum=spectrum
        )
        results.append(run(stage, noisy, sigma, context))
    return results
