"""``patchops denoise``."""

import functools
from pathlib import Path
from typing import Any

import click

import patchops as po
from patchops.cli import batch, common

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
@common.sigma_option("a noise model is estimated")
@click.option(
    "--method", type=click.Choice(list(METHODS)), help="A named method, in place of --quality."
)
@click.option(
    "--same-noise", is_flag=True, help="Estimate the noise on the first image, and reuse it."
)
@common.estimate_options
@common.prior_option
@common.weight_option
@batch.command
def denoise(
    job: batch.Job,
    sigma: float | None,
    method: str | None,
    same_noise: bool,
    noise_kind: Any,
    noise_scale: float,
    prior: Path | None,
    weight: float | str | None,
    quality: Any,
) -> None:
    """Remove noise from the images IN, and write OUT.

    IN is a PNG, TIFF, JPEG, WebP, .npy or Zarr image. With several, or a folder, OUT is a folder.
    """
    if (
        method
        and click.get_current_context().get_parameter_source("quality")
        != click.core.ParameterSource.DEFAULT
    ):
        raise click.UsageError("--method replaces --quality; pass one or the other.")
    if same_noise and sigma is not None:
        raise click.UsageError("--sigma leaves no noise to estimate; drop --same-noise.")
    if sigma is not None and (noise_kind or noise_scale != 1):
        raise click.UsageError(
            "--sigma leaves no noise to estimate; drop --noise-kind and --noise-scale."
        )
    if method and (weight is not None or (prior and method != "epll")):
        raise click.UsageError(
            "Of the named methods, only EPLL takes --prior, and none takes --weight; drop --method."
        )
    run: Any = (
        getattr(po, METHODS[method]) if method else functools.partial(po.denoise, quality=quality)
    )
    run = functools.partial(run, **common.prior_options(prior, weight))
    models: list[Any] = []

    def restore(image: Any, source: Path, **options: Any) -> Any:
        with common.reporting(source):
            if sigma is None and not (same_noise and models):
                models.append(
                    po.estimate_noise(image, channel_axis=-1, kind=noise_kind, scale=noise_scale)
                )
                click.echo(f"{source}: estimated {models[-1]}")
            return run(image, models[-1] if sigma is None else sigma, **options)

    job.run(restore, also_read=[prior], lazy=method is None)
