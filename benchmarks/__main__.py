import contextlib
import time
from pathlib import Path

import click

from benchmarks import (
    ablations,
    blind_blur,
    convex,
    denoising,
    features,
    filters,
    formulations,
    holes,
    inverse,
    manual,
    nonlinear,
    own_priors,
    pictures,
    random_instruments,
    random_problems,
    real_data,
    real_noise,
    release,
    resources,
    series,
    solving,
    stages,
    tensors,
    trained,
    tuning,
    uncertainty,
)
from benchmarks.protocol import Run, data_option


def _by_name(*sections):
    return {section.__name__.replace("_", "-"): section for section in sections}


SECTIONS = _by_name(
    denoising.peers,
    denoising.set12,
    denoising.bsd68,
    denoising.cbsd68,
    trained.kinds,
    trained.convergence,
    denoising.variants,
    formulations.formulations,
    formulations.at_convergence,
    convex.convex,
    solving.solvers,
    tensors.tensors,
    filters.paper,
    filters.nlm_speed,
    inverse.inverse,
    random_problems.random_problems,
    inverse.deblur_speed,
    blind_blur.levin,
    blind_blur.random_blurs,
    blind_blur.blur_harm,
    blind_blur.kernel_speed,
    nonlinear.nonlinear,
    uncertainty.uncertainty,
    holes.holes,
    random_instruments.random_instruments,
    random_instruments.harm,
    random_instruments.coloured_noise,
    real_noise.instruments,
    real_data.blind,
    real_data.volumes,
    real_data.volume_deblurring,
    series.video,
    series.diffusion_series,
    series.long_series,
    features.features,
    resources.scaling,
    resources.startup,
)
# These print no table of the manual, so they run only by name.
PURPOSES = {
    tuning.tuning: "a new search for the constants of the denoisers and the inverse schedule",
    ablations.ablations: "random inverse problems, with one mechanism turned off at a time",
    release.release: "PSNR and time beside the last release's; it needs the git history",
    pictures.pictures: "the README's pictures",
    stages.stages: "each stage's rate beside BLAS's",
    denoising.cost_ratios: "the cost of colour, and of one thread",
    random_instruments.noise_cost: "the cost of a noise model",
    resources.registers: "the cost of AVX2, where there is AVX-512",
    trained.fitting: "five minutes of a cascade on text",
    resources.training: "the time to fit a mixture",
    real_data.tiles: "Dask tiles beside the whole image, and 400 megapixels from Zarr to Zarr",
    filters.pog_speed: "pog_nlm beside dense EM",
    own_priors.weights: 'the loss of weight="auto" to the best weight',
    own_priors.forwarding: "the time of a user's prior over ours",
    denoising.noise_level: "the error of estimate_sigma",
}
TOOLS = _by_name(*PURPOSES)
BY_NAME = SECTIONS | TOOLS
# Click does not wrap a paragraph that starts with a backspace.
EPILOG = "\n".join(
    ["\b", "Only by name:", *(f"  {name:12} {PURPOSES[tool]}" for name, tool in TOOLS.items())]
)


@click.command(epilog=EPILOG)
@click.argument("sections", nargs=-1, type=click.Choice(list(BY_NAME)))
@data_option
@click.option(
    "--out",
    default=".",
    type=click.Path(file_okay=False, path_type=Path),
    help="Where pictures and figures go.",
)
@click.option("--quick", is_flag=True, help="Use two images of each set, and small sizes.")
@click.option(
    "--into",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="The manual's folder, whose tables are then replaced.",
)
def main(sections, data, out, quick, into):
    """Print the manual's tables: all of them, or the sections named."""
    sections = sections or SECTIONS
    if into:
        if quick:
            raise click.UsageError("The manual takes only full runs; drop --quick or --into.")
        for name in sections:
            manual.page_of(name, into)
    out.mkdir(parents=True, exist_ok=True)
    for name in sections:
        began = time.perf_counter()
        with manual.filling(name, into) if into else contextlib.nullcontext():
            BY_NAME[name](Run(data, out, quick))
        click.echo(f"{name} took {(time.perf_counter() - began) / 60:.1f} minutes.", err=True)


if __name__ == "__main__":
    main()
