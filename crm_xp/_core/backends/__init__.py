"""The only code that knows which array library it runs on."""

from .chunks import collect_chunks, current_budget, cut, map_chunks, memory_budget, sum_chunks
from .moving import map_arrays, move, move_like, move_to, narrows, take, to_numpy
from .portable import Array, Backend, DType
from .selection import (
    HOST,
    available_backends,
    backend_of,
    is_array,
    is_partitioned,
    is_sparse,
    register_backend,
    select_backend,
    usable_devices,
    warn_if_slow,
)
from .threads import allowed_threads, single_thread
