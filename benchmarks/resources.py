"""Start-up and training time, and the growth of time and memory with the image."""

import functools
import os
import platform
import subprocess
import sys
import tempfile
import time

import numpy as np
from PIL import Image

import patchops as po
from benchmarks.protocol import in_new_process, race, table
from patchops._runtime.registers import REGISTERS

_SCALING = """
import time, numpy as np, skimage.data, patchops as po
photo = skimage.data.{photo}().astype(np.float32)
image = photo[np.ix_(np.arange({height}) % 512, np.arange({width}) % 512)]
for row, rng in zip(image, np.random.default_rng(0).spawn(len(image))):
    row += 25 * rng.standard_normal(row.shape)
options = dict(quality={quality!r}, channel_axis=-1 if photo.ndim == 3 else None)
po.denoise(image[:256, :256], 25, **options)
began = time.perf_counter()
po.denoise(image, 25, **options)
print(time.perf_counter() - began)
"""
_FIRST_CALL = "import numpy, patchops; patchops.denoise(numpy.eye(64), 0.1, quality={!r})"


def scaling(run):
    cases = [("fast", "camera", side, side) for side in (500, 1600, 5000)]
    cases += [("balanced", "astronaut", *size) for size in ((500, 500), (1600, 1600), (4000, 6000))]

    def measure(quality, photo, height, width):
        [took], _, memory = in_new_process(_SCALING.format(**locals()))
        megapixels = height * width / 1e6
        kind = "grey" if photo == "camera" else "colour"
        return f"{quality}, {kind}", megapixels, float(took) / megapixels, round(memory)

    rows = (
        measure(*case)
        for case in cases
        if not run.quick or case[2] < (2000 if case[0] == "fast" else 1000)
    )
    table("Growth with size", ["call", "megapixels", "seconds a megapixel", "peak MB"], rows)


def startup(run):
    def rows():
        yield "import patchops", in_new_process("import patchops")[1]
        code = "from patchops.cli import main; main(['--help'], standalone_mode=False)"
        yield "patchops --help", in_new_process(code)[1]
        for quality in ("fast", "balanced"):
            with tempfile.TemporaryDirectory() as cache:
                env = os.environ | {"NUMBA_CACHE_DIR": cache}
                cold, warm = (in_new_process(_FIRST_CALL.format(quality), env=env)[1] for _ in "12")
            yield f"{quality}: a new process's first call", warm
            yield f"{quality}: compiling, once ever", cold - warm

    table("Start-up", ["step", "seconds"], rows())

    with tempfile.TemporaryDirectory() as folder:
        noisy = (255 * run.timing_image()).clip(0, 255).astype(np.uint8)
        Image.fromarray(noisy).save(source := f"{folder}/in.png")
        words = (
            "-m",
            "patchops",
            "denoise",
            source,
            f"{folder}/out.png",
            "--quality=fast",
            "--force",
        )
        commands = {"command": words, "imports": ("-c", "import pylops, pyproximal")}
        # An installed package has its bytecode, as PyLops has.
        env = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}
        call = functools.partial(subprocess.run, check=True, stdout=subprocess.DEVNULL, env=env)
        times = race(
            {k: functools.partial(call, [sys.executable, *w]) for k, w in commands.items()}, run
        )
    header = ["seconds", "over `import pylops, pyproximal`"]
    table(
        "The command at `fast`, blind",
        header,
        [[times["command"], times["command"] / times["imports"]]],
    )


def registers(run):
    """Where the processor has no AVX-512, both times are of the same code."""
    if platform.machine() != "x86_64":
        return
    code = _SCALING.format(photo="camera", height=512, width=512, quality="balanced")
    avx2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma,+avx"}
    pairs = [
        [float(in_new_process(code, env=os.environ | e)[0][0]) for e in ({}, avx2)] for _ in "123"
    ]
    own, narrow = np.median(pairs, axis=0)
    header = ["this processor's floats a register", "seconds", "with AVX2 only, over that"]
    table("`balanced` on 512²", header, [[REGISTERS.width, own, narrow / own]])


def training(run):
    images, count = run.training_images(), 100_000 if run.quick else 2_000_000
    began = time.perf_counter()
    po.GaussianMixturePrior.fit(images, n_patches=count, epochs=1 if run.quick else 6, augment=True)
    table(
        "Fitting 200 components",
        ["patches", "seconds"],
        [[count, round(time.perf_counter() - began)]],
    )
