"""The modules of the "large" extra."""

import importlib
from typing import Any


def require(name: str) -> Any:
    """Import one of the optional modules for large images, or say how to install it."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise ImportError(
            f'Large images need {name}. In the patchops clone, run: pip install ".[large]"'
        ) from None
