import numpy as np

from patchops.training._torch import torch
from patchops.training.examples import crops_of


def crops_of_tones(lengths):
    """Return training crops of signals whose frequencies tell them apart, and their sources."""
    rng, frequencies = np.random.default_rng(0), np.arange(1, len(lengths) + 1) / 20
    tones = [
        np.sin(2 * np.pi * f * np.arange(n))[:, None]
        for f, n in zip(frequencies, lengths, strict=True)
    ]
    source, _ = crops_of(tones, (16, 1024, 4), (0.1, 0.1), rng, "cpu", augment=False)
    crops = source.draw(200, torch.Generator()).target[..., 0].numpy()
    peaks = np.abs(np.fft.rfft(crops)).argmax(1) / crops.shape[1]
    return crops, set(np.rint(20 * peaks).astype(int) - 1)


def test_one_long_signal_does_not_push_the_others_out():
    _, sources = crops_of_tones([600, 640, 700, 1000, 620, 660])
    assert sources == set(range(6))


def test_one_short_signal_does_not_shorten_every_crop():
    crops, sources = crops_of_tones([800, 800, 40, 800])
    assert crops.shape[1] == 720
    assert sources == {0, 1, 3}
