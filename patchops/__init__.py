"""Patch-based image priors as linear and proximal operators.

Only the names in ``__all__`` are public. They load on first use, since PyLops and Numba take
seconds to import.
"""

import lazy_loader

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
