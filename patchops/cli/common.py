"""Options and error handling that the commands share."""

import contextlib
import logging
import sys
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator
from pathlib import Path
from typing import Any

import click

from patchops._runtime.files import check_folder_of
from patchops.io.formats import MAX_PIXELS, check_replaceable

INPUT = click.Path(exists=True, path_type=Path)
OUTPUT = click.Path(path_type=Path)
_EXPECTED = ArithmeticError, ImportError, MemoryError, OSError, RuntimeError, TypeError, ValueError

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


def _axes(ctx: Any, param: Any, text: str | None) -> str | None:
    if text is None:
        return None
    axes = text.upper()
    if set(axes) - set("XYZCT") or "X" not in axes or any(axes.count(a) > 1 for a in "XYZC"):
        raise click.BadParameter(
            "give X, and any of Y, Z, C and T, in the array's order; only T may repeat."
        )
    return axes


axes_option = click.option(
    "--axes",
    callback=_axes,
    metavar="LETTERS",
    help="The array's axes, such as XYZT: Z is depth, C channels, and T time.",
)


def _paths(ctx: Any, param: Any, words: tuple[str, ...]) -> tuple[tuple[Path, ...], str]:
    if len(words) < 2:
        raise click.UsageError(f"Missing argument {'OUT' if words else 'IN'!r}.")
    return tuple(map(Path, words[:-1])), words[-1]


paths_argument = click.argument("paths", metavar="IN... OUT", nargs=-1, callback=_paths)


def _bounds(ctx: Any, param: Any, text: str | None) -> tuple[float, float] | None:
    if text is None:
        return None
    try:
        low, high = (
            float(word or end) for word, end in zip(text.split(","), ("-inf", "inf"), strict=True)
        )
    except ValueError:
        raise click.BadParameter(
            "give LOW,HIGH, such as 0,255; or 0, for no upper bound."
        ) from None
    if not low < high:
        raise click.BadParameter("LOW must be under HIGH.")
    return low, high


bounds_option = click.option(
    "--bounds",
    callback=_bounds,
    metavar="LOW,HIGH",
    help="Limits on the result, in the file's units. Either may be left out.",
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
    """Report any failure as one line, without a traceback."""
    try:
        yield
    except (click.ClickException, click.exceptions.Exit, click.Abort):
        raise
    except Exception as error:
        message = " ".join(str(error).split()) or type(error).__name__
        if not isinstance(error, _EXPECTED):  # Its message may say little without its type.
            message = f"{type(error).__name__}: {message}"
        if isinstance(error, OSError) and error.strerror:
            message = f"{error.filename or about}: {error.strerror}."
        elif about is not None and str(about) not in message:
            message = f"{about}: {message}"
        raise click.ClickException(message) from None


def identities(sources: Iterable[Path]) -> set[tuple[int, int]]:
    """Return the device and the inode of each input, and of each folder that holds one."""
    paths = {p for s in map(Path.resolve, filter(Path.exists, sources)) for p in (s, *s.parents)}
    return {(status.st_dev, status.st_ino) for status in map(Path.stat, paths)}


def check_output(target: Path, inputs: Collection[tuple[int, int]], force: bool) -> None:
    """Refuse, before any work is done, an output that would fail or destroy one of these `identities`."""
    check_folder_of(target)
    if not target.exists():
        return
    if (target.stat().st_dev, target.stat().st_ino) in inputs:
        raise FileExistsError(f"{target} is an input; choose another name for the output.")
    check_replaceable(target)
    if not force:
        raise FileExistsError(f"{target} exists; pass --force to replace it.")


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


def outliers_option(default: str) -> Any:
    """Return the option that says what becomes of hot pixels, zingers and the like."""
    return click.option(
        "--outliers",
        type=click.Choice(["keep", "remove"]),
        default=default,
        show_default=True,
        help="What becomes of lone wild values, such as hot pixels.",
    )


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

    said: set[str] = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        text = str(message)
        if text not in said:
            said.add(text)
            click.echo(f"{source}: warning: {text}", err=True)

    logger, handler = logging.getLogger("patchops"), Echo()
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = show
            yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
