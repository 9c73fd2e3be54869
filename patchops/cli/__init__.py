"""The ``patchops`` command. Its modules import the library only when a command runs."""

import contextlib
import os
import signal
import sys
import threading
from collections.abc import Iterator
from typing import Any

import click

import patchops
from patchops.cli.demo import demo
from patchops.cli.denoise import denoise
from patchops.cli.inverse import deblur, inpaint, upscale
from patchops.cli.train import train


class _Stopped(KeyboardInterrupt):
    """A signal other than Ctrl-C's, whose number is the argument."""


def _stop(number: int, frame: Any) -> None:
    raise _Stopped(number)


@contextlib.contextmanager
def _stopping_cleanly() -> Iterator[None]:
    """Let a scheduler's or a closed terminal's signal unwind the stack, which removes partial files."""
    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    # An ignored signal, as under nohup, stays so. Only the main thread may set a handler.
    ours = [n for n in numbers if signal.getsignal(n) == signal.SIG_DFL]
    ours = ours if threading.current_thread() is threading.main_thread() else []
    for number in ours:
        signal.signal(number, _stop)
    try:
        yield
    finally:
        for number in ours:
            signal.signal(number, signal.SIG_DFL)


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        try:
            with _stopping_cleanly():
                return super().invoke(ctx)
        except KeyboardInterrupt as stop:
            # Partial files are gone by now. A normal exit would wait for the tiles under way.
            click.echo("Interrupted.", err=True)
            sys.stdout.flush()
            os._exit(128 + (stop.args[0] if isinstance(stop, _Stopped) else signal.SIGINT))


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(patchops.__version__, prog_name="patchops")
def main() -> None:
    """Restore images with patch-based priors."""


for command in (denoise, deblur, inpaint, upscale, train, demo):
    main.add_command(command)
