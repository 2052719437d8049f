"""Where the points of a sweep run."""

from pta.runs.workers import dask_executor

__all__ = ["dask_executor"]
