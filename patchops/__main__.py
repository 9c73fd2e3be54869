"""The command as a process of its own: ``patchops``, or ``python -m patchops``."""

import gc

from patchops.cli import main


def run() -> None:
    """Run the command, with little time spent in search of garbage among the modules that it loads."""
    gc.set_threshold(200_000)
    try:
        main(prog_name="patchops")
    finally:
        gc.freeze()  # Or the interpreter would search them all again as it exits.


if __name__ == "__main__":
    run()
