"""Real noise, volumes, and images larger than memory."""

import functools
import tempfile
from pathlib import Path

import bm3d
import bm4d
import numpy as np
import skimage.data
import zarr

import patchops as po
from benchmarks.protocol import add_noise, in_new_process, psnr, race, read, score, table
from benchmarks.scanners import best_total_variation, measure
from benchmarks.trained import blobs
from patchops.operators.blur_kernels import named_kernel


def blind(run):
    def rows():
        pairs = list(
            zip(
                *(run.images("camera-noise", "RGB", f"*_{kind}*") for kind in ("real", "mean")),
                strict=True,
            )
        )
        ours = np.mean([psnr(clean, po.denoise(noisy, channel_axis=-1)) for noisy, clean in pairs])
        yield (
            "camera noise",
            ours,
            "the input",
            np.mean([psnr(clean, noisy) for noisy, clean in pairs]),
        )
        for file in sorted((run.data / "confocal" / "noisy").iterdir())[: 1 if run.quick else None]:
            noisy, clean = read(file), read(run.data / "confocal" / "clean" / file.name)
            noisy, clean = (x[:256, :256] if run.quick else x for x in (noisy, clean))
            peer = functools.cache(
                lambda rung, y=noisy, x=clean: psnr(x, bm3d.bm3d(y, 1.2**rung * (y - x).std()))
            )
            rung = 2
            while not run.quick and (better := max((rung, rung + 1, rung - 1), key=peer)) != rung:
                rung = better
            yield (
                f"confocal {file.stem}",
                psnr(clean, po.denoise(noisy)),
                "bm3d (PyPI) at its best sigma",
                peer(rung),
            )
        images = run.images("Set12")
        for sigma in (25,) if run.quick else (15, 25, 50):
            blindly = score(lambda y, s: po.denoise(y), images, sigma)[0]
            yield (
                f"Set12, sigma {sigma}",
                blindly,
                "with sigma given",
                score(po.denoise, images, sigma)[0],
            )
        kept = [
            min(psnr(x, po.denoise(x, quality="fast")), 99) for x in images + run.images("BSD68")
        ]
        worst = ", ".join(f"{value:.1f}" for value in sorted(kept)[:4])
        yield "clean Set12 and BSD68, median", np.median(kept), "the worst four", worst

    table("Blind denoising: PSNR", ["data", "patchops", "beside", "its PSNR"], rows())


def volumes(run):
    side = 32 if run.quick else 64
    clean = blobs(side)
    noisy, sigma = add_noise(clean, 25, 0), 25 / 255
    calls = {
        "denoise": lambda: po.denoise(noisy, sigma),
        "denoise, slicewise": lambda: po.denoise(noisy, sigma, slicewise=True),
        "bm4d (PyPI)": lambda: bm4d.bm4d(noisy, sigma),
    }
    times = race(calls, run)
    table(
        f"A synthetic {side}³ volume at sigma 25",
        ["call", "PSNR", "seconds"],
        ([name, psnr(clean, call()), times[name]] for name, call in calls.items()),
    )


def tiles(run):
    import dask.array

    clean = np.tile(skimage.data.camera() / 255, (1, 2) if run.quick else (2, 4))
    noisy = add_noise(clean, 25, 0)
    whole, tiled = po.denoise(noisy), po.denoise(dask.array.from_array(noisy, 512)).compute()
    table(
        "Blind, in 512² Dask tiles",
        ["PSNR over the whole-image result"],
        [[f"{psnr(clean, tiled) - psnr(clean, whole):+.3f}"]],
    )

    side, block = (
        2000 if run.quick else 20_000,
        (255 * noisy[:500, :1000]).clip(0, 255).astype(np.uint8),
    )
    with tempfile.TemporaryDirectory() as folder:
        store = zarr.create_array(
            Path(folder) / "in.zarr",
            shape=(side, side),
            chunks=(1000, 1000),
            dtype="u1",
            compressors=None,
        )
        for top in range(0, side, 1000):
            store[top : top + 1000] = np.tile(block, (2, side // 1000))
        words = ["denoise", "in.zarr", "out.zarr", "--quality", "fast"]
        _, took, memory = in_new_process(
            f"from patchops.cli import main; main({words}, standalone_mode=False)", cwd=folder
        )
    table(
        "patchops denoise --quality fast, Zarr to Zarr",
        ["megapixels", "seconds", "peak MB"],
        [[side**2 // 10**6, round(took), round(memory)]],
    )


def _solids(seed, side=40):
    """Return boxes and balls of constant value."""
    rng, volume = np.random.default_rng(seed), np.zeros((side,) * 3)
    for order in [2, np.inf] * 5:
        offsets = np.indices(volume.shape) - rng.uniform(4, side - 4, (3, 1, 1, 1))
        volume[np.linalg.norm(offsets, order, 0) < rng.uniform(3, 10)] = rng.uniform(0.2, 1)
    return volume


def volume_deblurring(run):
    def figures(seed):
        x = _solids(seed)
        kernel = named_kernel("gaussian:1.2", 3)
        A = po.Blur(x.shape, kernel / kernel.sum(), boundary="periodic")
        y = measure(A, x, 0.02, seed).reshape(x.shape)
        ours = [
            po.deblur(y, kernel, 0.02, boundary="periodic", quality=q) for q in ("fast", "balanced")
        ]
        return [psnr(x, each) for each in (*ours, best_total_variation(x, y.ravel(), A, 200))]

    found = np.mean([figures(seed) for seed in range(1 if run.quick else 2)], 0)
    table("Deblurring solids in 40³", ["fast", "balanced", "total variation, best weight"], [found])
