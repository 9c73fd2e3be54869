"""Patch-based image priors as linear and proximal operators.

Only the names in ``__all__`` are public. They load on first use, since PyLops and Numba take
seconds to import.
"""

import importlib.util
from pathlib import Path

import lazy_loader

__version__ = "0.1.0"


def _check_solvers_is_ours() -> None:
    spec = importlib.util.find_spec("solvers")
    ours = Path(__file__).resolve().parents[1] / "solvers" / "__init__.py"
    if spec is not None and spec.origin is not None and Path(spec.origin).resolve() != ours:
        raise ImportError(
            f"{spec.origin} hides the solvers package that patchops needs; rename that file."
        )


_check_solvers_is_ours()
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
