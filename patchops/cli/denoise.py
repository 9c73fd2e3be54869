"""``patchops denoise``."""

import functools
from pathlib import Path
from typing import Any

import click

import patchops as po
from patchops.cli import common

METHODS = {
    "epll": "epll",
    "synthesis": "synthesis_denoise",
    "nlm": "nlm",
    "bilateral": "bilateral",
    "pog-nlm": "pog_nlm",
    "glide": "glide",
    "nl-bayes": "nl_bayes",
    "bm3d": "bm3d",
}


@click.command()
@click.argument("source", metavar="IN", type=common.INPUT)
@click.argument("target", metavar="OUT", type=common.OUTPUT)
@click.option(
    "--sigma",
    type=click.FloatRange(min=0),
    help="The noise's standard deviation, in the file's units.  [default: estimated]",
)
@click.option(
    "--method", type=click.Choice(list(METHODS)), help="A named method, in place of --quality."
)
@common.quality_option
@common.workers_option
@common.force_option
@common.plain_errors()
def denoise(
    source: Path,
    target: Path,
    sigma: float | None,
    method: str | None,
    quality: Any,
    workers: int | None,
    force: bool,
) -> None:
    """Remove noise from the image IN, and write OUT."""
    from patchops.io.picture import read, write

    common.check_output(target, [source], force)
    picture = read(source)
    if sigma is None:
        sigma = po.estimate_sigma(picture.pixels, channel_axis=picture.channel_axis)
        click.echo(f"{source}: estimated sigma {sigma:.4g}")
    run = (
        functools.partial(po.denoise, quality=quality)
        if method is None
        else getattr(po, METHODS[method])
    )
    restored = run(
        picture.pixels,
        sigma,
        channel_axis=picture.channel_axis,
        workers=workers,
        progress=common.wants_progress(),
    )
    write(target, restored, picture)
