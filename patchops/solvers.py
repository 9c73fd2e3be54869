"""The repository's folder ``solvers``, which takes this module's place in a wheel.

In a checkout it is loaded under this name too, so that it never meets a user's own ``solvers.py``.
"""

import importlib.util
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from solvers import *  # noqa: F403

_spec: Any = importlib.util.spec_from_file_location(
    __name__, Path(__file__).parents[1] / "solvers" / "__init__.py"
)
sys.modules[__name__] = importlib.util.module_from_spec(_spec)
_spec.loader.exec_module(sys.modules[__name__])
