"""``patchops denoise``."""

import functools
from pathlib import Path
from typing import Any

import click

import patchops as po
from patchops.cli import batch, common
from patchops.methods.names import METHODS


@click.command()
@common.sigma_option("a noise model is estimated")
@click.option(
    "--method", type=click.Choice(list(METHODS)), help="A named method, in place of --quality."
)
@click.option(
    "--same-noise", is_flag=True, help="Estimate the noise on the first image, and reuse it."
)
@click.option(
    "--frames-apart", is_flag=True, help="Treat the frames of a series as separate images."
)
@common.outliers_option("keep")
@common.estimate_options
@common.prior_option
@common.weight_option
@batch.command
def denoise(
    job: batch.Job,
    sigma: float | None,
    method: str | None,
    same_noise: bool,
    frames_apart: bool,
    outliers: Any,
    noise_kind: Any,
    noise_scale: float,
    prior: Path | None,
    weight: float | str | None,
    quality: Any,
    bounds: tuple[float, float] | None,
) -> None:
    """Remove noise from the images IN, and write OUT.

    IN is a PNG, TIFF, JPEG, WebP, BMP, .npy, Zarr, NIfTI, FITS, MRC or DICOM image, or a folder with
    one DICOM series, or a video. With several, or another folder, OUT is a folder.

    The frames of a series gain from each other, save under --slicewise, --method or --std.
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
    if method and job.std:
        raise click.UsageError("A named method has no posterior; drop --method or --std.")
    if outliers == "remove" and (method or job.std or same_noise):
        raise click.UsageError(
            "--outliers remove goes with none of --method, --std and --same-noise."
        )
    chosen = common.prior_options(prior, weight)
    run: Any = (
        getattr(po, METHODS[method]) if method else functools.partial(po.denoise, quality=quality)
    )
    models: list[Any] = []
    used: dict[Path, list[Any]] = {}  # The spread of each image needs its noise again.

    def noise_of(image: Any, time_axis: int | None = None) -> Any:
        if sigma is None and not (same_noise and models):
            models.append(
                po.estimate_noise(
                    image, channel_axis=-1, time_axis=time_axis, kind=noise_kind, scale=noise_scale
                )
            )
        return models[-1] if sigma is None else sigma

    def restore(image: Any, source: Path, **options: Any) -> Any:
        if outliers == "remove":  # The noise is then estimated without them.
            steer = {"noise_scale": noise_scale, "outliers": outliers}
            result = run(
                image, noise_kind if sigma is None else sigma, **steer, **chosen, **options
            )
            return result if bounds is None else result.clip(*bounds)
        known, noise = len(models), noise_of(image, options.get("time_axis"))
        used.setdefault(source, []).append(noise)
        if len(models) > known:
            click.echo(f"{source}: estimated {noise}")
        result = run(image, noise, **chosen, **options)
        return result if bounds is None else result.clip(*bounds)

    def spread(image: Any, source: Path, **options: Any) -> Any:
        from patchops.methods.inverse.spread import standard_deviation

        given: dict[str, Any] = chosen | options | {"quality": quality, "bounds": bounds}
        noise = used[source].pop(0) if used.get(source) else noise_of(image)
        return standard_deviation("denoise", image, noise, **given)

    series = not (frames_apart or job.slicewise or method or job.std)
    job.run(batch.Work(restore, spread, lazy=method is None, series=series), also_read=[prior])
