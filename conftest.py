"""Set-up that the tests and the doctests share."""

import importlib.util
import sys
import types

import numpy as np
import pytest
from hypothesis import settings

import patchops

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


def _without_pytorch(name):
    if name != "torch":
        raise AttributeError(name)
    pytest.skip("training needs the extra of that name", allow_module_level=True)


# Whatever trains is skipped where it would import PyTorch: tests, doctests, examples and snippets.
if not importlib.util.find_spec("torch"):
    sys.modules["patchops.training._torch"] = types.ModuleType("patchops.training._torch")
    sys.modules["patchops.training._torch"].__getattr__ = _without_pytorch
    collect_ignore = ["patchops/training"]  # a skipped import would leave its modules half made


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace):
    doctest_namespace.update(np=np, po=patchops)
