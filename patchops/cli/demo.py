"""``patchops demo``."""

import time
from pathlib import Path
from typing import Any

import click

import patchops as po
from patchops.cli import common


@click.command()
@click.argument("target", metavar="[OUT]", type=common.OUTPUT, required=False)
@click.option(
    "--sigma",
    type=click.FloatRange(min=0, min_open=True),
    default=25.0,
    show_default=True,
    help="The noise to add, out of 255.",
)
@common.quality_option
@common.workers_option
@common.force_option
@common.plain_errors()
def demo(target: Path | None, sigma: float, quality: Any, workers: int | None, force: bool) -> None:
    """Add noise to a photograph, restore it, and draw the two side by side.

    OUT is patchops-demo.png by default, with a number added if that name is taken.
    """
    import numpy as np
    import skimage.data
    from skimage.metrics import peak_signal_noise_ratio

    from patchops.cli.figure import draw_panels

    target = target or _default_name(force)
    common.check_output(target, [], force)
    clean = skimage.data.camera()
    noisy = clean + sigma * np.random.default_rng(0).standard_normal(clean.shape)
    po.denoise(noisy[:64, :64], sigma, quality=quality)  # Keep loading and compiling off the clock.
    began = time.perf_counter()
    restored = po.denoise(
        noisy, sigma, quality=quality, workers=workers, progress=common.wants_progress()
    ).clip(0, 255)
    seconds = time.perf_counter() - began
    before, after = (peak_signal_noise_ratio(clean, x, data_range=255) for x in (noisy, restored))
    panels = {f"noisy, {before:.2f} dB": noisy, f"restored, {after:.2f} dB": restored}
    draw_panels(target, {title: image / 255 for title, image in panels.items()})
    click.echo(f"PSNR {before:.2f} dB -> {after:.2f} dB in {seconds:.2f} s; wrote {target}")


def _default_name(force: bool) -> Path:
    path, count = Path("patchops-demo.png"), 1
    while path.exists() and not force:
        count += 1
        path = Path(f"patchops-demo-{count}.png")
    return path
