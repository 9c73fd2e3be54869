"""The ``patchops`` command. Its modules import the library only when a command runs."""

import click

import patchops
from patchops.cli.demo import demo
from patchops.cli.denoise import denoise
from patchops.cli.inverse import deblur, inpaint, upscale
from patchops.cli.train import train


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(patchops.__version__, prog_name="patchops")
def main() -> None:
    """Restore images with patch-based priors."""


for command in (denoise, deblur, inpaint, upscale, train, demo):
    main.add_command(command)
