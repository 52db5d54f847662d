"""CRM on row-partitioned Dask arrays and data frames, on a cluster or on one machine.

It needs Dask, which the ``dask`` extra installs.
"""

try:
    import dask.array
    import dask.dataframe  # noqa: F401
except ImportError as error:
    raise ImportError(
        'crm_xp.distributed needs Dask: run `pip install "dask[array,dataframe,distributed]"`.'
    ) from error

from ._distributed.api import crm
from ._distributed.fit import DistributedFit

__all__ = ["DistributedFit", "crm"]
