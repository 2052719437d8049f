"""One BLAS thread for every test and the processes that it starts, and the marker `table`."""

import collections
import os

import pytest
from threadpoolctl import threadpool_limits

# The matrices are small, and the idle threads of one pytest worker would spin on the cores of the others.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
    os.environ[variable] = "1"
threadpool_limits(1)  # for a library that a plugin has loaded already


@pytest.hookimpl(tryfirst=True)  # before -m selects
def pytest_collection_modifyitems(items):
    positions = collections.Counter()
    for item in items:
        if table := item.get_closest_marker("table"):
            if positions[item.function] not in table.args:
                item.add_marker("slow")
            positions[item.function] += 1
