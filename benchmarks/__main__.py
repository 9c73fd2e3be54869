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
    nonlinear,
    own_priors,
    pictures,
    random_instruments,
    random_problems,
    real_data,
    real_noise,
    resources,
    series,
    solving,
    stages,
    trained,
    tuning,
    uncertainty,
)
from benchmarks.protocol import Run

SECTIONS = {
    section.__name__.replace("_", "-"): section
    for section in (
        denoising.peers,
        denoising.set12,
        denoising.bsd68,
        denoising.cbsd68,
        trained.kinds,
        trained.fitting,
        trained.convergence,
        denoising.variants,
        denoising.cost_ratios,
        stages.stages,
        denoising.noise_level,
        solving.solvers,
        formulations.formulations,
        formulations.at_convergence,
        own_priors.forwarding,
        own_priors.weights,
        filters.paper,
        filters.nlm_speed,
        filters.pog_speed,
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
        random_instruments.noise_cost,
        real_noise.instruments,
        real_data.blind,
        real_data.volumes,
        real_data.volume_deblurring,
        series.video,
        series.diffusion_series,
        series.long_series,
        real_data.tiles,
        resources.scaling,
        resources.startup,
        resources.registers,
        resources.training,
    )
}
# These print no table of the manual, so they run only by name.
TOOLS = (
    tuning.tuning,
    ablations.ablations,
    calibration.calibration,
    iterates.iterates,
    pictures.pictures,
)
BY_NAME = SECTIONS | {section.__name__: section for section in TOOLS}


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
    help="Where the plot of quality against time goes.",
)
@click.option("--quick", is_flag=True, help="Use two images of each set, and small sizes.")
def main(sections, data, out, quick):
    """Print the tables of docs/benchmarks.md: all of them, or the sections named."""
    out.mkdir(parents=True, exist_ok=True)
    for name in sections or SECTIONS:
        BY_NAME[name](Run(data, out, quick))


main()
