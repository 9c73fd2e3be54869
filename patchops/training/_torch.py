"""PyTorch, or the error that says how to get it."""

try:
    import torch
except ImportError:
    raise ImportError(
        'Training needs PyTorch. In the patchops clone, run: pip install ".[training]"'
    ) from None

__all__ = ["torch"]
