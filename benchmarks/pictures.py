"""Draws the README's pictures, which are figures of the gallery."""

import functools
import runpy
from pathlib import Path
from unittest.mock import patch

import matplotlib.pyplot as plt


def pictures(run):
    for name in "real_noise", "unknown_blur", "compressed_sensing":
        target = run.out / f"{name.replace('_', '-')}.jpg"
        save = functools.partial(plt.savefig, target, pil_kwargs={"quality": 92})
        with patch.object(plt, "show", save):
            runpy.run_path(str(Path(__file__).parents[1] / "examples" / f"{name}.py"))
