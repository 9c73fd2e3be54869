"""The options and the file handling that every restoring command shares."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from patchops.cli import common
from patchops.cli.sources import beside, image_files, is_folder, output_name
from patchops.io.formats import holds_floats, is_zarr, named_format

if TYPE_CHECKING:
    from patchops.io.picture import Picture


@dataclasses.dataclass(frozen=True)
class Work:
    """`restore` and `spread` take an image and its file, and give the result and its uncertainty.

    With `series`, they take a `time_axis` too. They enlarge by `factor`, and fill `kernels` by file.
    """

    restore: Callable[..., Any]
    spread: Callable[..., Any]
    mask: "Picture | None" = None
    lazy: bool = True
    series: bool = False
    factor: int = 1
    kernels: dict[Path, list[Any]] = dataclasses.field(default_factory=dict)
    saves_kernel: bool = False
    removes: bool = False  # Whether the user wants some of the input gone.
    # The arguments that depend on a picture's grid, given whether its slices are restored apart.
    for_picture: Callable[["Picture", bool], dict[str, Any]] = lambda *_: {}


@dataclasses.dataclass(frozen=True)
class Job:
    """The files of one command, and how to treat them."""

    paths: tuple[tuple[Path, ...], str]
    slicewise: bool
    axes: str | None
    channel_axis: int | None
    missing: float | None
    as_float: bool
    strip_metadata: bool
    std: bool
    samples: int
    compare: bool
    scheduler: str | None
    max_pixels: int
    workers: int | None
    force: bool

    def run(self, work: Work, also_read: Sequence[Path | str | None] = ()) -> None:
        """Restore every input. A bad file stops only itself."""
        pairs, failures = self._pairs(), 0
        protected = common.identities(
            [*(pair[0] for pair in pairs), *map(Path, filter(None, also_read))]
        )
        with self._cluster():
            for source, target in pairs:
                try:
                    with common.plain_errors(about=source), common.reporting(source):
                        self._run_one(source, target, protected, work)
                except click.ClickException as error:
                    error.show()
                    failures += 1
        if failures and len(pairs) > 1:
            click.echo(f"{failures} of {len(pairs)} files failed.", err=True)
        if failures:
            raise click.exceptions.Exit(1)

    def _pairs(self) -> list[tuple[Path, Path]]:
        (sources, name), files = self.paths, image_files(self.paths[0])
        target = Path(name)
        into_folder = is_folder(target) or name.endswith(("/", os.sep))
        # A DICOM series goes into a file only if OUT is named like one.
        if is_folder(files[0]):
            into_folder |= not named_format(target)
        if files == list(sources[:1]) and not into_folder:
            return [(files[0], target)]
        if not into_folder and (target.exists() or named_format(target)):
            raise click.UsageError(f"With several inputs, OUT must be a folder, not {target}.")
        names = [output_name(file) for file in files]
        if len({name.casefold() for name in names}) < len(names):
            raise click.UsageError("Two inputs have the same name, so their outputs would collide.")
        target.mkdir(parents=True, exist_ok=True)
        return [(file, target / name) for file, name in zip(files, names, strict=True)]

    def _cluster(self) -> Any:
        if self.scheduler is None:
            return contextlib.nullcontext()
        from patchops.io._optional import require

        return require("distributed").Client(self.scheduler, timeout=10)

    def _run_one(self, source: Path, target: Path, protected: Any, work: Work) -> None:
        figure, spread = target.with_name(f"{target.name}.compare.png"), beside(target, "std")
        table = target.with_name(f"{target.name}.kernel.txt")
        for output in (
            [target] + [figure] * self.compare + [spread] * self.std + [table] * work.saves_kernel
        ):
            common.check_output(output, protected, self.force)
        from patchops.cli.restoring import restored_values, with_mask_as_holes
        from patchops.io import large
        from patchops.io.picture import check_size
        from patchops.io.rehearsal import rehearse
        from patchops.io.values import as_spread, with_values

        if self.scheduler and not work.lazy:
            raise ValueError("upscale and --method cannot use a cluster; leave --scheduler out.")
        streams = is_zarr(source) or large.takes_stream(target)
        streamed = work.lazy and streams and large.is_large(source, self.max_pixels)
        pictures = self._read(source, streamed)
        pictures = [*map(with_mask_as_holes, pictures)] if work.removes else pictures
        if self.compare and "Y" not in pictures[0].axes:
            raise ValueError("--compare needs an image, not a signal.")
        forms = [picture.as_float() if self.as_float else picture for picture in pictures]
        forms = [form.stripped() if self.strip_metadata else form for form in forms]
        if streamed and not large.takes_stream(target):
            check_size(source, pictures[0].pixels.size, self.max_pixels)
        if work.removes:
            forms = [dataclasses.replace(f, extras=f.extras | {"inpainted": True}) for f in forms]
        rehearse(target, forms, work.factor)

        def through(function: Callable[..., Any], forms: list["Picture"]) -> list["Picture"]:
            progress = common.wants_progress() and not streamed
            run = functools.partial(
                function, source=source, workers=self.workers, progress=progress
            )
            found = []
            for picture, form in zip(pictures, forms, strict=True):
                on_grid = functools.partial(run, **work.for_picture(picture, self.slicewise))
                values = restored_values(
                    picture,
                    on_grid,
                    self.slicewise,
                    work.mask,
                    work.series,
                    work.factor,
                    function is work.restore,
                )
                found.append(with_values(form, values, holds_floats(target)))
            return found

        results = self._write(target, through(work.restore, forms), streamed)
        if self.std:
            sampling = functools.partial(work.spread, n_samples=self.samples)
            self._write(spread, through(sampling, [*map(as_spread, forms)]), streamed)
        kernel = work.kernels.get(source, [None])[0]
        if work.saves_kernel and kernel is not None:
            from patchops.io.kernel import write_kernel

            write_kernel(table, kernel)
        if self.compare:
            from patchops.cli.comparison import draw_comparison

            draw_comparison(figure, pictures[0], results[0], kernel)

    def _read(self, source: Path, streamed: bool) -> list["Picture"]:
        from patchops.cli.axes import with_axes
        from patchops.cli.restoring import with_missing
        from patchops.io import large

        pictures = [large.read(source)] if streamed else large.read_whole(source, self.max_pixels)
        pictures = [
            with_axes(picture, self.axes, self.channel_axis, source) for picture in pictures
        ]
        if self.missing is not None:
            pictures = [with_missing(picture, self.missing) for picture in pictures]
        # Floats have no white for premultiplied colours to be a share of.
        pictures = [picture.straight() if self.as_float else picture for picture in pictures]
        return [large.as_lazy(picture) for picture in pictures] if self.scheduler else pictures

    def _write(self, target: Path, results: list["Picture"], streamed: bool) -> list["Picture"]:
        from patchops.io import files, large

        if is_zarr(target) or (streamed and large.takes_stream(target)):
            large.write(target, results[0], common.wants_progress(), self.workers)
            return results
        results = [large.loaded(result) for result in results]
        files.write(target, results)
        return results


def command(function: Callable[..., None]) -> Callable[..., None]:
    """Give a command the shared arguments and options, which it receives as a `Job`."""

    @common.paths_argument
    @common.quality_option
    @common.bounds_option
    @common.slicewise_option
    @common.axes_option
    @common.channel_axis_option
    @click.option("--missing", type=float, help="A value that means no data, as 0 in a depth map.")
    @click.option(
        "--float", "as_float", is_flag=True, help="Write floats, in the same units, unrounded."
    )
    @click.option(
        "--strip-metadata",
        is_flag=True,
        help="Leave out the exposure, colour profile, position and descriptions.",
    )
    @click.option(
        "--std", is_flag=True, help="Also write the posterior's standard deviation, as NAME.std.*"
    )
    @click.option(
        "--samples", type=click.IntRange(min=2), default=16, show_default=True, help="Behind --std."
    )
    @click.option(
        "--compare", is_flag=True, help="Also write before, after and residual as OUT.compare.png."
    )
    @click.option("--scheduler", metavar="ADDRESS", help="Compute on this Dask cluster.")
    @common.max_pixels_option
    @common.workers_option
    @common.force_option
    @functools.wraps(function)
    def wrapper(**options: Any) -> None:
        job = Job(**{field.name: options.pop(field.name) for field in dataclasses.fields(Job)})
        with common.plain_errors():
            function(job, **options)

    return wrapper
