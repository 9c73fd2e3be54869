"""The modules of the optional extras."""

import importlib
from typing import Any

_FORMATS = {"nibabel": "NIfTI", "astropy": "FITS", "mrcfile": "MRC", "pydicom": "DICOM"}


def require(name: str) -> Any:
    """Import an optional module, or say how to install it."""
    try:
        return importlib.import_module(name)
    except ImportError:
        kind = _FORMATS.get(name.partition(".")[0])
        users, extra = (f"{kind} files", "science") if kind else ("Large images", "large")
        users, extra = ("Videos", "video") if name == "av" else (users, extra)
        raise ImportError(
            f'{users} need {name}. In the patchops clone, run: pip install ".[{extra}]"'
        ) from None
