"""One BLAS thread for the tests, the doctests and every process that they start.

The matrices are small, and the idle threads of one pytest worker would spin on the cores of the others.
"""

import os

from threadpoolctl import threadpool_limits

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
    os.environ[variable] = "1"
threadpool_limits(1)  # for a library that a plugin has loaded already
