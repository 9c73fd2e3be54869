"""Two rules for turning gradients into steps. Each keeps its running means in a plain dictionary."""

import numpy as np

from patchops._runtime.checks import Array

# These make the iteration lift small singular values quickly, to about 1 (Jordan and others, 2024).
_NEWTON_SCHULZ = (3.4445, -4.775, 2.0315)


def adam(memory: dict[str, Array], name: str, gradient: Array, step: int) -> Array:
    """Return a step of about unit size an entry (Kingma and Ba, 2015). Steps count from 1."""
    mean = _running(memory, f"{name}.mean", gradient, 0.9) / (1 - 0.9**step)
    square = _running(memory, f"{name}.square", gradient**2, 0.98) / (1 - 0.98**step)
    return (0.9 * mean + 0.1 * gradient) / (np.sqrt(square) + 1e-20)


def muon(memory: dict[str, Array], name: str, gradient: Array) -> Array:
    """Return a matrix's momentum with its singular values near 1.

    Patches are so strongly correlated that a few directions would otherwise take the whole step.
    """
    X = 0.95 * _running(memory, f"{name}.mean", gradient, 0.95) + 0.05 * gradient
    wide = X.shape[0] < X.shape[1]
    X = (X.T if wide else X) / (np.linalg.norm(X) + 1e-20)
    a, b, c = _NEWTON_SCHULZ
    for _ in range(4):
        gram = X.T @ X
        X = a * X + X @ (b * gram + c * gram @ gram)
    return X.T if wide else X


def _running(memory: dict[str, Array], key: str, value: Array, keep: float) -> Array:
    mean = memory.setdefault(key, np.zeros_like(value))
    mean += (1 - keep) * (value - mean)
    return mean
