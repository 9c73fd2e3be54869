"""The training images, and what a run of the recipe is given."""

import functools
import multiprocessing
import pickle
import time
from concurrent.futures import FIRST_COMPLETED, ProcessPoolExecutor, wait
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
    """The folders of a run, where it trains, and one model's share of its time.

    It makes samples for `sampling` minutes, and then trains for `minutes`.
    """

    data: Path
    out: Path
    device: str
    minutes: float
    steps: int | None
    fresh: bool
    seed: int
    sampling: float

    def budget(self, name):
        return Budget(self.minutes, self.steps, self.out / f"{name}.{self.seed}.checkpoint")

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

    def sampled(self, name, new_task, share, most):
        """Return up to about `most` samples, from this share of the time. ``new_task()()`` makes some.

        They are kept, for a resumed run; and those of other seeds in the same folder come with them.
        """
        path = self.out / f"{name}.{self.seed}.samples"
        if not path.exists():
            end, found = time.monotonic() + 60 * self.sampling * share, []
            for samples in _outcomes(new_task):
                found += samples
                if len(found) >= min(most, self.steps or most) or (
                    not self.steps and time.monotonic() > end
                ):
                    break
            with replacing(path) as temporary, open(temporary, "wb") as file:
                pickle.dump(found, file)
        files = sorted(self.out.glob(f"{name}.*.samples"))
        return [sample for file in files for sample in pickle.loads(file.read_bytes())]


def _outcomes(new_task):
    """Yield the results of endless tasks. They are mostly Python, so threads would gain little."""
    count, pending = threads.worker_count(), set()
    while count == 1:
        yield new_task()()
    while True:
        pending |= {
            _processes(count).submit(_alone, new_task()) for _ in range(count - len(pending))
        }
        done, pending = wait(pending, return_when=FIRST_COMPLETED)
        yield from (future.result() for future in done)


@functools.cache
def _processes(count):
    return ProcessPoolExecutor(count, multiprocessing.get_context("spawn"))


def _alone(task):
    with threads.using(1):
        return task()


def _read(file, mode):
    return np.atleast_3d(np.asarray(Image.open(file).convert(mode), np.float32)) / 255
