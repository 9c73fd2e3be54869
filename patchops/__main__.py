"""Lets ``python -m patchops`` run the command."""

from patchops.cli import main

if __name__ == "__main__":
    main(prog_name="patchops")
