"""Set-up that the tests and the doctests share."""

import numpy as np
import pytest
from hypothesis import settings

import patchops

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace):
    doctest_namespace.update(np=np, po=patchops)
