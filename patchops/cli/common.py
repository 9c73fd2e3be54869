"""Options and error handling that the commands share."""

import contextlib
import logging
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import click

from patchops._runtime.files import (
    FORMATS,
    MAX_PIXELS,
    check_folder_of,
    is_zarr,
    is_zarr_array,
    named_format,
)

INPUT = click.Path(exists=True, path_type=Path)
OUTPUT = click.Path(path_type=Path)

quality_option = click.option(
    "--quality",
    type=click.Choice(["fast", "balanced", "best"]),
    default="balanced",
    show_default=True,
    help="Trade time for quality.",
)
workers_option = click.option(
    "--workers", type=click.IntRange(min=1), help="Threads to use.  [default: one a core]"
)
slicewise_option = click.option(
    "--slicewise", is_flag=True, help="Treat a stack's slices as separate images."
)
channel_axis_option = click.option(
    "--channel-axis", type=int, help="The axis of channels, for .npy and Zarr arrays."
)
max_pixels_option = click.option(
    "--max-pixels",
    type=click.IntRange(min=1),
    default=MAX_PIXELS,
    show_default=True,
    help="Refuse to load a file that declares more.",
)
prior_option = click.option(
    "--prior",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="A saved prior of any kind, as train writes.  [default: the shipped one]",
)


class _Weight(click.ParamType):
    name = "weight"

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        positive = click.FloatRange(min=0, min_open=True)
        return value if value == "auto" else positive.convert(value, param, ctx)


weight_option = click.option(
    "--weight",
    type=_Weight(),
    metavar="W|auto",
    help="The prior's weight, or auto to find it from the data.  [default: 1]",
)
force_option = click.option("--force", is_flag=True, help="Replace an existing output.")


def wants_progress() -> bool:
    """Tell whether someone is watching."""
    return sys.stderr.isatty()


@contextlib.contextmanager
def plain_errors(about: Path | None = None) -> Iterator[None]:
    """Report the errors that bad input causes as one line, without a traceback."""
    try:
        yield
    except (
        ArithmeticError,
        ImportError,
        MemoryError,
        OSError,
        RuntimeError,
        TypeError,
        ValueError,
    ) as error:
        if isinstance(error, click.exceptions.Exit | click.Abort):
            raise
        message = str(error) or type(error).__name__
        if isinstance(error, OSError) and error.strerror:
            message = f"{error.filename or about}: {error.strerror}."
        elif about is not None and str(about) not in message:
            message = f"{about}: {message}"
        raise click.ClickException(message) from None


def check_output(target: Path, sources: Iterable[Path], force: bool) -> None:
    """Refuse, before any work is done, an output that would fail or destroy something."""
    check_folder_of(target)
    if not target.exists():
        return
    for source in filter(Path.exists, sources):
        if target.samefile(source) or source.resolve().is_relative_to(target.resolve()):
            raise FileExistsError(f"{target} is an input; choose another name for the output.")
    if target.is_dir() and not is_zarr_array(target):
        raise FileExistsError(
            f"{target} is a folder or a Zarr group; choose another name for the output."
        )
    if not force:
        raise FileExistsError(f"{target} exists; pass --force to replace it.")


def is_folder(path: Path) -> bool:
    """Tell whether `path` is a folder of files, rather than a file or a Zarr array."""
    return path.is_dir() and not is_zarr(path)


def image_files(sources: Iterable[Path]) -> list[Path]:
    """Replace each folder by the image files in it, sorted by name. Hidden files are passed over."""
    files = []
    for source in sources:
        if not is_folder(source):
            files.append(source)
        elif found := [p for p in sorted(source.iterdir()) if named_format(p) and p.name[0] != "."]:
            files += found
        else:
            raise FileNotFoundError(f"{source} holds no file that ends in {', '.join(FORMATS)}.")
    return files


def sigma_option(default: str) -> Callable[[Any], Any]:
    """Return the ``--sigma`` option, described with this default."""
    text = f"The noise's standard deviation, in the file's units.  [default: {default}]"
    return click.option("--sigma", type=click.FloatRange(min=0), help=text)


def prior_options(prior: Path | None, weight: float | str | None) -> dict[str, Any]:
    """Return the library's arguments for the ``--prior`` and ``--weight`` that were given."""
    options: dict[str, Any] = {} if weight is None else {"weight": weight}
    if prior is not None:
        from patchops.cli.saved_priors import load_prior

        options["prior"] = load_prior(prior)
    return options


def estimate_options(command: Any) -> Any:
    """Add the options that steer the estimate of the noise."""
    kinds = click.Choice(["white", "poisson", "speckle", "rician", "correlated", "curved"])
    kind = click.option("--noise-kind", type=kinds, help="The kind of noise to estimate.")
    scale = click.option(
        "--noise-scale",
        type=click.FloatRange(min=0, min_open=True),
        default=1.0,
        help="A factor on the estimated noise.  [default: 1]",
    )
    return kind(scale(command))


@contextlib.contextmanager
def reporting(source: Path) -> Iterator[None]:
    """Print what the library estimates, and each of its warnings, as one plain line."""

    class Echo(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            click.echo(f"{source}: {record.getMessage()}")

    logger, handler = logging.getLogger("patchops"), Echo()
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda text, *_, **__: click.echo(
                f"{source}: warning: {text}", err=True
            )
            yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
