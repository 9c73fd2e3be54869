"""The ``patchops`` command. Its modules import the library only when a command runs."""

import os
import sys
from typing import Any

import click

import patchops
from patchops.cli.demo import demo
from patchops.cli.denoise import denoise
from patchops.cli.inverse import deblur, inpaint, upscale
from patchops.cli.train import train


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except KeyboardInterrupt:
            # Partial files are gone by now. A normal exit would wait for the tiles under way.
            click.echo("Interrupted.", err=True)
            sys.stdout.flush()
            os._exit(130)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(patchops.__version__, prog_name="patchops")
def main() -> None:
    """Restore images with patch-based priors."""


for command in (denoise, deblur, inpaint, upscale, train, demo):
    main.add_command(command)
