import numpy as np

import patchops as po
from patchops.methods.denoising.synthesis_setup import rising_penalty, synthesise
from tests.helpers import add_noise, camera, gain

CLEAN = camera(96)
NOISY = add_noise(CLEAN, 25)


def test_the_set_up_beats_naive_synthesis_and_holds_when_run_longer():
    natural = po.GaussianMixturePrior.natural(data_range=255).with_options(shortlist=True)
    naive = synthesise(NOISY.astype(np.float32), 25, natural, 3, 1.0, rising_penalty(24)).image
    ours = po.synthesis_denoise(NOISY, 25)
    assert gain(CLEAN, naive, ours) > 1
    assert abs(gain(CLEAN, ours, po.synthesis_denoise(NOISY, 25, iterations=96))) < 0.2


def test_fitting_for_synthesis_improves_synthesis():
    training = [camera(160)]
    start = po.GaussianMixturePrior.fit(training, 8, n_components=12, zero_mean=True, epochs=3)
    fitted = po.fit_synthesis_prior(training, start=start, n_patches=30_000)

    def best(prior):
        results = (po.synthesis_denoise(NOISY, 25, prior=prior, weight=w) for w in (1, 1.4, 2))
        return max(gain(CLEAN, NOISY, result) for result in results)

    assert best(fitted) > best(start)
    assert best(None) > best(po.GaussianMixturePrior.natural())


def test_the_posterior_mean_beats_the_minimum():
    x = camera(64)
    y = add_noise(x, 25)
    assert gain(x, po.synthesis_denoise(y, 25), po.synthesis_denoise(y, 25, estimate="mean")) > 0.3
