"""Refusing a job that cannot fit in memory, before it takes minutes to fail."""

import os
from contextlib import suppress
from math import inf
from pathlib import Path

from crm_xp._core.errors import InputError

_TOO_SMALL_TO_ASK = 2**28  # bytes


def check_memory(n_bytes: float, job: str, remedy: str) -> None:
    if n_bytes > _TOO_SMALL_TO_ASK and n_bytes > (limit := min(_limits(), default=inf)):
        raise InputError(
            f"{job} needs about {n_bytes / 1e9:,.1f} GB of memory, and this process can have "
            f"{limit / 1e9:,.1f} GB. {remedy}"
        )


def _limits() -> list[int]:
    """The machine's memory, a container's limit and the process's, where the system tells them."""
    limits = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    with suppress(ImportError):
        import resource

        limits += [
            resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)
        ]
    return [limit for limit in limits if limit > 0]
