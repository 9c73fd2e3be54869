import contextlib
from pathlib import Path

import click

from benchmarks import (
    ablations,
    blind_blur,
    calibration,
    denoising,
    filters,
    formulations,
    holes,
    inverse,
    iterates,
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
    trained,
    tuning,
    uncertainty,
)
from benchmarks.protocol import Run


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
    filters.paper,
    filters.nlm_speed,
    inverse.inverse,
    random_problems.random_problems,
    inverse.deblur_speed,
    blind_blur.levin,
    blind_blur.random_blurs,
    blind_blur.kernel_speed,
    nonlinear.nonlinear,
    uncertainty.uncertainty,
    holes.holes,
    random_instruments.random_instruments,
    random_instruments.coloured_noise,
    real_noise.instruments,
    real_data.blind,
    real_data.volumes,
    real_data.volume_deblurring,
    series.video,
    series.diffusion_series,
    series.long_series,
    resources.scaling,
    resources.startup,
)
# These print no table of the manual, so they run only by name.
TOOLS = _by_name(
    tuning.tuning,
    ablations.ablations,
    release.release,
    calibration.calibration,
    iterates.iterates,
    pictures.pictures,
    stages.stages,
    denoising.cost_ratios,
    random_instruments.noise_cost,
    trained.fitting,
    real_data.tiles,
    resources.registers,
    resources.training,
    filters.pog_speed,
    own_priors.weights,
    own_priors.forwarding,
    solving.solvers,
    denoising.noise_level,
)
BY_NAME = SECTIONS | TOOLS


@click.command()
@click.argument("sections", nargs=-1, type=click.Choice(list(BY_NAME)))
@click.option(
    "--data",
    required=True,
    type=click.Path(exists=True, path_type=Path),
    help="The folder of image sets.",
)
@click.option(
    "--out",
    default=".",
    type=click.Path(file_okay=False, path_type=Path),
    help="Where pictures and trained models go.",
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
        with manual.filling(name, into) if into else contextlib.nullcontext():
            BY_NAME[name](Run(data, out, quick))


if __name__ == "__main__":
    main()
