"""``patchops deblur``, ``inpaint`` and ``upscale``."""

import functools
import logging
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

import patchops as po
from patchops.cli import batch, common

noise_option = click.option(
    "--noise",
    type=click.Choice(["gaussian", "poisson", "l1", "huber"]),
    default="gaussian",
    show_default=True,
    help="The data term: poisson for photon counts, l1 or huber for outliers.",
)
# Pixel sizes that differ by more than this factor show a mistaken unit, not another sampling.
_MOST_RESAMPLING = 20
_KERNEL_HELP = "An image or text file, or gaussian:SIGMA, disc:RADIUS or motion:LENGTH,DEGREES."


@click.command()
@click.option("--kernel", help=f"{_KERNEL_HELP}  [default: found from each image]")
@click.option(
    "--support", type=click.IntRange(min=3), help="The most pixels that a found kernel spans."
)
@click.option(
    "--save-kernel",
    is_flag=True,
    help="Also write the first image's found kernel, as OUT.kernel.txt.",
)
@click.option(
    "--kernel-error",
    type=click.FloatRange(min=0),
    help="Raise it if the result rings.  [default: 0; for a found kernel 0.004]",
)
@click.option(
    "--boundary",
    type=click.Choice(["unknown", "periodic", "reflect"]),
    default="unknown",
    show_default=True,
    help="What lay outside the frame.",
)
@common.sigma_option("estimated")
@noise_option
@common.outliers_option("remove")
@common.estimate_options
@common.prior_option
@common.weight_option
@batch.command
def deblur(
    job: batch.Job, kernel: str | None, support: int | None, save_kernel: bool, **options: Any
) -> None:
    """Undo the blur of the images IN, and write OUT."""
    if kernel is not None and (support or save_kernel):
        raise click.UsageError("--kernel leaves none to find; drop --support and --save-kernel.")
    work = _calling("deblur", kernel=kernel, **options)
    if kernel is None:
        work = _blind(
            work, support, options["sigma"], options["noise_kind"], options["kernel_error"]
        )
    job.run(replace(work, saves_kernel=save_kernel), also_read=[kernel, options["prior"]])


def _blind(
    work: batch.Work, support: int | None, sigma: float | None, kind: Any, error: float | None
) -> batch.Work:
    """Return the work that first finds each image's kernel. Its spread then takes the same."""
    from patchops.methods.blind.estimation import error_of_found

    found: dict[Path, list[Any]] = {}

    def with_kernel(function: Any, kernel: Any, image: Any, **shared: Any) -> Any:
        allowed = error_of_found(kernel) if error is None else error
        return function(image, kernel=kernel, kernel_error=allowed, **shared)

    def restore(image: Any, source: Path, **shared: Any) -> Any:
        kernel = po.estimate_kernel(image, kind or sigma, support=support, **shared)
        found.setdefault(source, []).append(kernel)
        return with_kernel(work.restore, kernel, image, source=source, **shared)

    def spread(image: Any, source: Path, **shared: Any) -> Any:
        found[source].append(kernel := found[source].pop(0))
        return with_kernel(work.spread, kernel, image, source=source, **shared)

    return batch.Work(restore, spread, kernels=found)


@click.command()
@click.option(
    "--mask",
    type=common.INPUT,
    help="An image that is black, or clear, where IN is known.  [default: what IN lacks]",
)
@click.option(
    "--invert-mask", is_flag=True, help="The mask is white, or opaque, where IN is known."
)
@click.option(
    "--large-holes",
    type=click.Choice(["auto", "patches", "prior"]),
    default="auto",
    show_default=True,
    help="What fills holes over 12 pixels wide.",
)
@click.option(
    "--per-channel", is_flag=True, help="Each colour of the mask marks only its own channel."
)
@common.sigma_option("0")
@noise_option
@common.estimate_options
@common.prior_option
@common.weight_option
@batch.command
def inpaint(
    job: batch.Job,
    mask: Path | None,
    per_channel: bool,
    invert_mask: bool,
    sigma: float | None,
    **options: Any,
) -> None:
    """Fill in the missing pixels of the images IN, and write OUT."""
    from patchops.cli.masks import marked
    from patchops.io import files, large

    holes = None
    if mask is None:
        options["mask"] = None
    else:
        with common.reporting(mask):
            drawn = large.read(mask) if large.is_large(mask) else files.read(mask, job.max_pixels)
            holes = marked(drawn, per_channel, invert_mask)
    if sigma is None and options["noise_kind"] is None:
        sigma = 0.0
    work = replace(_calling("inpaint", sigma=sigma, **options), mask=holes, removes=True)
    job.run(work, also_read=[mask, options["prior"]])


@click.command()
@click.option(
    "--factor", type=click.IntRange(min=1), default=2, show_default=True, help="Of each side."
)
@click.option("--kernel", help=f"{_KERNEL_HELP}  [default: bicubic]")
@common.sigma_option("estimated")
@noise_option
@common.estimate_options
@common.prior_option
@common.weight_option
@batch.command
def upscale(job: batch.Job, kernel: str | None, **options: Any) -> None:
    """Enlarge the images IN by a whole factor, and write OUT."""
    work = replace(
        _calling("upscale", kernel=kernel, **options), lazy=False, factor=options["factor"]
    )
    job.run(work, also_read=[kernel, options["prior"]])


def _calling(name: str, **options: Any) -> batch.Work:
    """Return the library's function `name`, with the command's options."""
    options |= common.prior_options(options.pop("prior"), options.pop("weight"))
    if kind := options.pop("noise_kind"):
        if options["sigma"] is not None:
            raise click.UsageError("--sigma leaves no noise to estimate; drop --noise-kind.")
        options["sigma"] = kind

    def restore(image: Any, source: Path, **shared: Any) -> Any:
        import numpy as np

        if "mask" in options and isinstance(image, np.ndarray) and not np.isnan(image).any():
            warnings.warn("No pixel is marked as missing; pass --mask.", stacklevel=2)
        return getattr(po, name)(image, **options | shared)

    def spread(image: Any, source: Path, **shared: Any) -> Any:
        from patchops.methods.inverse.spread import standard_deviation

        return standard_deviation(name, image, **options | shared)

    return batch.Work(restore, spread, for_picture=functools.partial(_kernel_for, options))


def _kernel_for(options: dict[str, Any], picture: Any, slicewise: bool) -> dict[str, Any]:
    """Return a kernel file's values, on the picture's pixels wherever both state their size."""
    if not options.get("kernel") or not Path(options["kernel"]).is_file():
        return {}
    from patchops.cli.axes import axis_roles
    from patchops.io.kernel import read_kernel
    from patchops.operators.blur_kernels import resampled

    kernel, sizes = read_kernel(Path(options["kernel"]))
    if len(sizes) != kernel.ndim or not picture.spacing or picture.extras.get("guessed unit"):
        return {"kernel": kernel}
    joint, steps = [picture.axes[a] for a in axis_roles(picture, slicewise)[1]], [1.0] * kernel.ndim
    letters = joint if sorted(sizes) == sorted(joint) else list(sizes)
    kernel = kernel.transpose([list(sizes).index(letter) for letter in letters])
    for axis in range(-min(kernel.ndim, len(joint)), 0):
        size = sizes[letters[axis]]
        wanted = picture.spacing.get(joint[axis], 0) / options.get("factor", 1)
        if wanted and size and kernel.shape[axis] > 1 and abs(wanted / size - 1) > 0.01:
            found = f"The kernel's pixel size is {size:.3g} mm, and the result's {wanted:.3g}"
            if not 1 / _MOST_RESAMPLING < wanted / size < _MOST_RESAMPLING:
                raise ValueError(f"{found}; mend the unit of one, or save the kernel as .npy.")
            logging.getLogger("patchops").info(f"{found}, so the kernel is resampled.")
            steps[axis] = wanted / size
    return {"kernel": kernel if set(steps) == {1} else resampled(kernel, steps)}
