"""Training pairs for a cascade: simulated recordings, as the denoiser meets them."""

from collections.abc import Collection, Sequence

import numpy as np

from patchops._runtime import threads
from patchops._runtime.checks import Array
from patchops.noise.blocks import Blocks
from patchops.noise.estimator import NoiseEstimator, estimate
from patchops.noise.stabilisation import Stabiliser
from patchops.noise.terms import spectrum_of
from patchops.operators.channels import turn_to_grey
from patchops.operators.intensity import intensity_bounds
from patchops.operators.spectrum import NoiseSpectrum
from patchops.training.draws import Draws
from patchops.training.scenes import Scenes
from patchops.training.simulator.instruments import pick_family, record
from patchops.training.simulator.truth import true_model

_SHAPE, _WIDEST = (128, 128), 16


def simulated_pairs(
    photographs: Sequence[Array],
    count: int,
    channels: int,
    estimator: NoiseEstimator | None,
    seed: int,
    without: Collection[str] = (),
) -> tuple[list[Array], list[Array], list[NoiseSpectrum]]:
    """Return targets, noisy images and spectra, after the variance-stabilising transform.

    Two models in three are the `estimator`'s, so that a cascade learns to allow for its errors. The
    others are true, as a stated one is. Noise that is taken for white goes to other cascades.
    """
    scenes = Scenes(photographs, np.random.default_rng(seed))

    def pair(index: int) -> tuple[Array, Array, NoiseSpectrum]:
        draw, spectrum = Draws([seed, index]), None
        while spectrum is None:
            name = pick_family(_SHAPE, channels, draw, without)
            if name in ("white", "clean") and not draw.one_in(3):  # Seldom read as coloured.
                continue
            r = record(name, scenes, _SHAPE, channels, draw)
            if estimator is None or (not r.white and draw.one_in(3)):
                model = true_model(r)
            elif blocks := Blocks.of(r.noisy):
                model = estimate(estimator, blocks, None, False)
            else:
                continue
            low, high = intensity_bounds(r.noisy)
            if low < high and model.sigma((low + high) / 2).min() > 1e-3 * (high - low):
                spectrum = spectrum_of(model, r.noisy.shape)
        stabiliser = Stabiliser.for_data(model, r.noisy, (low + high) / 2, high - low)
        noisy = stabiliser.forward(r.noisy)
        target = np.where(r.valid | (r.clean != r.noisy), stabiliser.mean(r.clean), noisy)
        span = max(np.ptp(intensity_bounds(noisy)), 2 * stabiliser.sigma)
        target, noisy = (
            (x / span).clip(-_WIDEST, _WIDEST).astype(np.float32) for x in (target, noisy)
        )
        turn = turn_to_grey(noisy)
        return target @ turn.T, noisy @ turn.T, spectrum.mixed(turn * stabiliser.sigma / span)

    targets, images, spectra = zip(
        *threads.ordered_map(pair, range(count), "simulating"), strict=True
    )
    return list(targets), list(images), list(spectra)
