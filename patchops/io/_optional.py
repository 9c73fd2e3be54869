"""The modules of the optional extras."""

import importlib
from typing import Any

_EXTRAS = dict.fromkeys(["nibabel", "astropy", "mrcfile", "pydicom"], "science")
_EXTRAS |= dict.fromkeys(["dask", "distributed", "zarr"], "large") | {
    "av": "video",
    "rasterio": "geo",
}


def require(name: str) -> Any:
    """Import an optional module, or say how to install it."""
    try:
        return importlib.import_module(name)
    except ImportError:
        extra = _EXTRAS[name.partition(".")[0]]
        raise ImportError(
            f'This needs {name}. In the patchops clone, run: pip install ".[{extra}]"'
        ) from None
