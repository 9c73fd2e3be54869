"""The training images, and what a run of the recipe is given."""

import functools
import pickle
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image

from benchmarks.protocol import TUNING
from patchops._runtime import threads
from patchops._runtime.files import replacing
from patchops.training.loop import Budget

FOLDERS = "photos", "more-photos", "science"


@dataclass(frozen=True)
class Run:
    """The folders of a run, where it trains, and one model's share of its time."""

    data: Path
    out: Path
    device: str
    minutes: float
    steps: int | None
    fresh: bool
    seed: int

    def budget(self, name):
        return Budget(self.minutes, self.steps, self.out / f"{name}.checkpoint")

    def scaled(self, a_minute, least, most):
        """Return how many samples to make for this budget. A GPU's minute is worth a hundred."""
        if self.steps:
            return min(self.steps, most)
        return int(
            np.clip(a_minute * self.minutes * (1 if self.device == "cpu" else 100), least, most)
        )

    def images(self, mode, tuning=False, folders=FOLDERS):
        """Return the training images, or the tuning ones, from 0 to 1 and with channels last."""
        files = [file for folder in folders for file in sorted((self.data / folder).glob("*"))]
        files = [file for file in files if any(name in file.name for name in TUNING) == tuning]
        if not files:
            raise SystemExit(f"{self.data} lacks the images; see docs/training.md.")
        return list(threads.ordered_map(functools.partial(_read, mode=mode), files, "reading"))

    def kept(self, name, make):
        """Return ``make()``, which a resumed run finds in its own folder."""
        path = self.out / f"{name}.{self.seed}.samples"
        if not path.exists():
            with replacing(path) as temporary:
                temporary.write_bytes(pickle.dumps(make()))
        return pickle.loads(path.read_bytes())


def _read(file, mode):
    return np.atleast_3d(np.asarray(Image.open(file).convert(mode), np.float32)) / 255
