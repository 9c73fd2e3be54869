"""Time series: video, diffusion MRI beside DIPY, and the cost of a long series."""

import functools
import time
import warnings

import numpy as np
import tifffile

import patchops as po
from benchmarks.protocol import add_noise, in_new_process, psnr, table
from benchmarks.series_scenes import diffusion

LUMA = np.array([0.299, 0.587, 0.114])


def _timed(call):
    began = time.process_time()
    return call(), time.process_time() - began


def video(run):
    clips = [tifffile.imread(file) / 255 for file in sorted((run.data / "video").iterdir())]
    clips = [clips[0][:4, :64, :64]] if run.quick else clips
    methods = {
        "frame by frame": {"slicewise": True},
        "as a volume": {},
        "`time_axis`, fast": {"time_axis": 0, "quality": "fast"},
        "`time_axis`": {"time_axis": 0},
    }

    def row(sigma, colour):
        cells = []
        for name, options in methods.items():
            if (sigma, colour) != cases[0] and name in ("as a volume", "`time_axis`, fast"):
                cells.append("")
                continue
            call = functools.partial(
                po.denoise, sigma=sigma / 255, channel_axis=-1 if colour else None, **options
            )
            scores = []
            for clean in clips if colour else [clip @ LUMA for clip in clips]:
                result, seconds = _timed(functools.partial(call, add_noise(clean, sigma, 0)))
                scores.append((psnr(clean, result), seconds))
            cells.append(f"{np.mean(scores, 0)[0]:.2f} ({np.median(scores, 0)[1]:.1f} s)")
        return f"{'colour' if colour else 'grey'}, sigma {sigma}", *cells

    cases = [(20, False), (10, False), (40, False), (20, True)][: 1 if run.quick else None]
    table("Video: PSNR (CPU seconds a clip)", ["clips", *methods], (row(*case) for case in cases))


def diffusion_series(run):
    from dipy.denoise.localpca import mppca
    from dipy.denoise.patch2self import patch2self

    rng = np.random.default_rng(25)
    clean, b_values = diffusion(rng, *(12, (12, 24, 24)) if run.quick else (60, (32, 64, 64)))
    clean = np.moveaxis(clean, 0, -1)
    noisy = np.hypot(rng.normal(clean, 0.04), rng.normal(0, 0.04, clean.shape)).astype(np.float32)
    po.denoise(noisy[:12, :12, :12], time_axis=-1)
    calls = {
        "the input": lambda: noisy,
        "`denoise`, blind": lambda: po.denoise(noisy, time_axis=-1),
        "DIPY `mppca`": lambda: mppca(noisy),
        "DIPY `patch2self`": lambda: patch2self(noisy, b_values),
    }

    def row(name):
        with warnings.catch_warnings(action="ignore"):
            result, seconds = _timed(calls[name])
        return name, f"{np.sqrt(np.mean((result - clean)[clean > 0] ** 2)):.4f}", seconds

    header = ["method", "error in the head", "CPU seconds"]
    table(f"A Rician diffusion series of shape {clean.shape}", header, map(row, calls))


def long_series(run):
    side = 128 if run.quick else 512

    def row(frames):
        code = f"""
import dask.array, numpy as np, patchops as po, time
scene = np.kron(np.random.default_rng(0).random((16, 16), "f4"), np.ones(({side} // 16,) * 2, "f4"))
rng = dask.array.random.default_rng(0)
noise = rng.standard_normal(({frames}, {side}, {side}), dtype="f4", chunks=(40, 256, 256))
began = time.process_time()
po.denoise(scene + 0.1 * noise, 0.1, time_axis=0, quality="fast").mean().compute()
print(time.process_time() - began)"""
        words, _, peak = in_new_process(code)
        return frames, float(words[0]) / frames, round(peak)

    header = ["frames", "CPU seconds a frame", "peak MB"]
    table(
        f"A lazy series of {side}², at fast",
        header,
        map(row, (40, 80) if run.quick else (100, 1000)),
    )
