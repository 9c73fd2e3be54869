import numpy as np
import pytest
from click.testing import CliRunner
from PIL import Image

from patchops.cli import main
from tests.helpers import add_noise, camera


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda *words: CliRunner().invoke(main, [str(w) for w in words], catch_exceptions=False)


@pytest.fixture
def noisy(run):
    pixels = add_noise(camera(96), 15).clip(0, 255).round().astype(np.uint8)
    Image.fromarray(pixels).save("in.png")
    return pixels


@pytest.fixture
def copy(run):
    def copy(source, target):
        result = run("denoise", "--sigma", 0, source, target)
        assert result.exit_code == 0, result.output
        return target

    return copy
