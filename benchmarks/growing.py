"""``python -m benchmarks.growing IN OUT WIDTH HIDDEN SCALE...`` enlarges a cascade, to train it on.

Each round gets WIDTH atoms and HIDDEN units, and a round is added for each SCALE. Nothing new
reaches the output at first, so the result denoises just as the small cascade did.
"""

import sys
from dataclasses import replace

import numpy as np

import patchops as po
from patchops.learning.gated_step import GatedStep


def _widened(step, width, hidden, rng):
    """New atoms are mixtures of old ones, and new units read them all."""
    atoms, units = step.A.shape
    mixtures = rng.standard_normal((atoms, width - atoms)) ** 5
    new = step.W @ (mixtures / np.linalg.norm(mixtures, axis=0))
    A, B = np.zeros((width, hidden)), np.zeros((hidden, width))
    A[:atoms, :units], B[:units, :atoms] = step.A, step.B
    A[:, units:] = rng.normal(0, step.A.std() / 2, (width, hidden - units))
    B[:, atoms:] = rng.normal(0, step.B.std() / 2, (hidden, width - atoms))
    a, b = np.pad(step.a, (0, hidden - units)), np.pad(step.b, (0, width - atoms))
    parts = np.hstack([step.W, new]), A, a, B, b, np.pad(step.D, ((0, width - atoms), (0, 0)))
    return GatedStep(*(np.ascontiguousarray(part, np.float32) for part in parts))


def grown(cascade, width, hidden, scales):
    """Return a cascade that has carries, made wider and deeper."""
    rng = np.random.default_rng(0)
    steps = [_widened(step, width, hidden, rng) for step in cascade._steps]
    carries = [np.pad(M, ((0, 0), (0, hidden - M.shape[1]))) for M in cascade._carries]
    steps += [steps[-1]._replace(D=0 * steps[-1].D)] * len(scales)
    carries += carries[-1:] * len(scales)
    design = replace(cascade._design, scales=(*cascade._design.scales, *scales))
    return po.PatchCascade(_design=design, _steps=steps, _carries=carries)


if __name__ == "__main__":
    source, target, *sizes = sys.argv[1:]
    width, hidden, *scales = map(int, sizes)
    grown(po.PatchCascade.load(source), width, hidden, scales).save(target)
