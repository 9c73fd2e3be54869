"""The options and the file handling that every restoring command shares."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from patchops._runtime.files import is_zarr, named_format
from patchops.cli import common

if TYPE_CHECKING:
    from patchops.io.picture import Picture


@dataclasses.dataclass(frozen=True)
class Job:
    """The files of one command, and how to treat them."""

    sources: tuple[Path, ...]
    target: str
    slicewise: bool
    channel_axis: int | None
    compare: bool
    scheduler: str | None
    max_pixels: int
    workers: int | None
    force: bool

    def run(
        self,
        restore: Callable[..., Any],
        mask: "Picture | None" = None,
        also_read: Sequence[Path | str | None] = (),
        lazy: bool = True,
    ) -> None:
        """Restore every input. `restore` takes an image and its file; a bad file stops only itself."""
        pairs, failures = self._pairs(), 0
        protected = [source for source, _ in pairs] + [Path(path) for path in also_read if path]
        with self._cluster():
            for source, target in pairs:
                try:
                    with common.plain_errors(about=source):
                        self._run_one(
                            source,
                            target,
                            protected,
                            functools.partial(restore, source=source),
                            mask,
                            lazy,
                        )
                except click.ClickException as error:
                    error.show()
                    failures += 1
        if failures and len(pairs) > 1:
            click.echo(f"{failures} of {len(pairs)} files failed.", err=True)
        if failures:
            raise click.exceptions.Exit(1)

    def _pairs(self) -> list[tuple[Path, Path]]:
        files, target = common.image_files(self.sources), Path(self.target)
        into_folder = common.is_folder(target) or self.target.endswith(("/", os.sep))
        if files == list(self.sources[:1]) and not into_folder:
            return [(files[0], target)]
        if not into_folder and (target.exists() or named_format(target)):
            raise click.UsageError(f"With several inputs, OUT must be a folder, not {target}.")
        names = [_output_name(file) for file in files]
        if len({name.casefold() for name in names}) < len(names):
            raise click.UsageError("Two inputs have the same name, so their outputs would collide.")
        target.mkdir(parents=True, exist_ok=True)
        return [(file, target / name) for file, name in zip(files, names, strict=True)]

    def _cluster(self) -> Any:
        if self.scheduler is None:
            return contextlib.nullcontext()
        from patchops.io._optional import require

        return require("distributed").Client(self.scheduler, timeout=10)

    def _run_one(
        self,
        source: Path,
        target: Path,
        protected: list[Path],
        restore: Callable[..., Any],
        mask: "Picture | None",
        lazy: bool,
    ) -> None:
        figure = target.with_name(f"{target.name}.compare.png")
        for output in [target, figure][: 1 + self.compare]:
            common.check_output(output, protected, self.force)
        from patchops.cli import restoring
        from patchops.io import files, large
        from patchops.io.picture import check_size

        tiff_or_zarr = is_zarr(target) or named_format(target) == "tiff"
        if self.scheduler and not lazy:
            raise ValueError("upscale and --method cannot use a cluster; leave --scheduler out.")
        streamed = lazy and large.is_large(source) and (tiff_or_zarr or is_zarr(source))
        pictures = [large.read(source)] if streamed else large.read_whole(source, self.max_pixels)
        pictures = [
            restoring.with_channel_axis(picture, self.channel_axis, source) for picture in pictures
        ]
        if self.scheduler:
            pictures = [large.as_lazy(picture) for picture in pictures]
        if not is_zarr(target):
            files.check_writable(target, pictures)
        elif len(pictures) > 1:
            raise ValueError(
                f"Zarr cannot hold {len(pictures)} separate images; name a .tif output."
            )

        run = functools.partial(
            restore, workers=self.workers, progress=common.wants_progress() and not streamed
        )
        results = [
            restoring.restore_picture(picture, run, self.slicewise, mask) for picture in pictures
        ]
        if is_zarr(target) or (streamed and tiff_or_zarr):
            large.write(target, results[0], common.wants_progress(), self.workers)
        else:
            if streamed:
                check_size(source, results[0].pixels.size, self.max_pixels)
            results = [large.loaded(result) for result in results]
            files.write(target, results)
        if self.compare:
            from patchops.cli.comparison import draw_comparison

            draw_comparison(figure, pictures[0], results[0])


def _output_name(source: Path) -> str:
    """Return the input's name; but an array such as slide.zarr/0 becomes slide-0.zarr."""
    if named_format(source) or not is_zarr(source):
        return source.name
    source = source.resolve()
    root = next((path for path in source.parents if named_format(path) == "zarr"), source)
    return "-".join([root.name.removesuffix(".zarr"), *source.relative_to(root).parts]) + ".zarr"


def command(function: Callable[..., None]) -> Callable[..., None]:
    """Give a command the shared arguments and options, which it receives as a `Job`."""

    @click.argument(
        "sources", metavar="IN...", nargs=-1, required=True, type=click.Path(path_type=Path)
    )
    @click.argument("target", metavar="OUT")
    @common.quality_option
    @common.slicewise_option
    @common.channel_axis_option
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
