"""Fits to row-partitioned Dask arrays and data frames, on a cluster or on one machine.

It needs Dask, which the ``dask`` extra installs.
"""

try:
    import dask.array
    import dask.dataframe  # noqa: F401
except ImportError as error:
    raise ImportError(
        'crm_xp.distributed needs Dask: run `pip install "dask[array,dataframe,distributed]"`.'
    ) from error

from ._integrations.dask.api import conditional_regression, crm
from ._integrations.dask.result import DistributedConditionalFit, DistributedFit

__all__ = ["DistributedConditionalFit", "DistributedFit", "conditional_regression", "crm"]
