"""How images are loaded, degraded, scored and timed."""

import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import click
import numpy as np
from PIL import Image, ImageOps
from skimage.metrics import structural_similarity

data_option = click.option(
    "--data",
    required=True,
    type=click.Path(exists=True, path_type=Path),
    help="The folder of image sets.",
)

TUNING = (
    "casa-mila",
    "otters",
    "colosseum",
    "osprey",
    "blue-periwinkle",
    "girl",
    "guitar",
    "gb82_city",
    "bliznaca",
    "petit-minou",
)


@dataclass(frozen=True)
class Run:
    """Where the data is, where figures go, and whether to use only a little of the data."""

    data: Path
    out: Path
    quick: bool

    def images(self, name, mode="L", pattern="*"):
        """Return a set's images from 0 to 1, sorted by name; only two in a quick run."""
        files = sorted((self.data / name).glob(pattern))
        if not files:
            raise SystemExit(f"{self.data / name} holds no images; see docs/benchmarks.md.")
        return [read(file, mode) for file in files[: 2 if self.quick else None]]

    def training_images(self, mode="L"):
        files = sorted((self.data / "photos").iterdir())
        files = [f for f in files if not any(name in f.name for name in TUNING)]
        return [read(file, mode) for file in files[: 2 if self.quick else None]]

    def tuning_photographs(self):
        """Return the photographs that are set apart for tuning, whole and in colour."""
        return [read(f, "RGB") for name in TUNING for f in (self.data / "photos").glob(f"*{name}*")]

    def tuning_images(self, mode="L"):
        """Return the central 256² of each photograph set apart for tuning, shrunk to 360 pixels."""
        files = [f for name in TUNING for f in (self.data / "photos").glob(f"*{name}*")]
        images = [
            ImageOps.fit(Image.open(f).convert(mode), (360, 360), Image.LANCZOS) for f in files
        ]
        return [
            np.asarray(image)[52:308, 52:308] / 255 for image in images[: 2 if self.quick else None]
        ]

    def timing_image(self):
        """Return a noisy 512² image; or 256² in a quick run."""
        file = sorted((self.data / "Set12").iterdir())[0 if self.quick else 7]
        return add_noise(read(file), 25, 0)


def read(file, mode="L"):
    return np.asarray(Image.open(file).convert(mode)) / 255


def add_noise(image, sigma, index):
    return image + sigma / 255 * np.random.default_rng(index).standard_normal(image.shape)


def psnr(clean, estimate):
    return -10 * np.log10(np.mean((np.clip(estimate, 0, 1) - clean) ** 2))


def score(denoise, images, sigma):
    """Return the mean PSNR and SSIM of ``denoise(noisy, sigma)``."""
    scores = []
    for index, clean in enumerate(images):
        estimate = np.clip(denoise(add_noise(clean, sigma, index), sigma / 255), 0, 1)
        axis = -1 if clean.ndim == 3 else None
        similarity = structural_similarity(clean, estimate, data_range=1, channel_axis=axis)
        scores.append((psnr(clean, estimate), similarity))
    return np.mean(scores, axis=0)


def _wait_until_idle():
    """Wait, for a second at most, on threads that spin after their work, as BLAS's do."""
    for _ in range(50):
        used = time.process_time()
        time.sleep(0.02)
        if time.process_time() - used < 0.002:
            return


def race(calls, run, rounds=7):
    """Return each call's median warm time. They take turns, so that a busy spell slows all alike.

    A call drops out once it has used 20 seconds, or 1 in a quick run.
    """
    times = {name: [] for name in calls}
    for call in calls.values():
        call()
    for _ in range(rounds):
        for name, call in calls.items():
            if sum(times[name]) < (1 if run.quick else 20):
                _wait_until_idle()
                began = time.perf_counter()
                call()
                times[name].append(time.perf_counter() - began)
    return {name: float(np.median(each)) for name, each in times.items()}


def in_new_process(code, **options):
    """Run `code`; return its printed words, its wall time, and its peak memory in MB (Linux)."""
    peak = "\nprint(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    began = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-c", code + peak],
        stdout=subprocess.PIPE,
        text=True,
        check=True,
        **options,
    )
    *words, kilobytes = done.stdout.split()
    return words, time.perf_counter() - began, int(kilobytes) * 1024 / 1e6


def table(title, header, rows):
    """Print a Markdown table, a row at a time."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        cells = (f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)
