"""The options and the file handling that every restoring command shares."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click

import patchops as po
from patchops.cli import common


def calling(name: str, **options: Any) -> Callable[..., Any]:
    """Return the library's function `name` with these options."""
    return functools.partial(getattr(po, name), **options)


@dataclass(frozen=True)
class Job:
    """The files of one command."""

    source: Path
    target: Path
    workers: int | None
    force: bool

    def run(
        self, restore: Callable[..., Any], mask: Path | None = None, also_read: Sequence[Path] = ()
    ) -> None:
        """Restore the input, and write the output."""
        from patchops.io.picture import read, write

        common.check_output(self.target, [self.source, *filter(Path.exists, also_read)], self.force)
        picture = read(self.source)
        extra = {} if mask is None else {"mask": read(mask).pixels}
        result = restore(
            picture.pixels,
            channel_axis=picture.channel_axis,
            workers=self.workers,
            progress=common.wants_progress(),
            **extra,
        )
        write(self.target, result, picture)


def command(function: Callable[..., None]) -> Callable[..., None]:
    """Give a command the shared arguments and options, which it receives as a `Job`."""

    @click.argument("source", metavar="IN", type=common.INPUT)
    @click.argument("target", metavar="OUT", type=common.OUTPUT)
    @common.quality_option
    @common.workers_option
    @common.force_option
    @functools.wraps(function)
    def wrapper(
        source: Path, target: Path, workers: int | None, force: bool, **options: Any
    ) -> None:
        with common.plain_errors():
            function(Job(source, target, workers, force), **options)

    return wrapper
