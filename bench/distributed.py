"""Fit Parquet data of three times the workers' combined memory limit, on a local Dask cluster.

It times two sizes on two workers and the smaller on one, and counts the passes over the data
and the bytes that an iteration sends between processes. The data go in a temporary folder.
"""

import logging
import tempfile
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import psutil
from dask.distributed import Client, LocalCluster, get_task_stream
from tqdm import tqdm

import crm_xp

from .reporting import make_parser, publish
from .worker import peak_bytes

ROWS, COLUMNS = 100_000, 20  # of one file
COEF = crm_xp.datasets.make_cellwise(2, COLUMNS, random_state=0).coef
#: By default, Dask has its workers hand freed memory straight back to the system.
KEEP_MEMORY = {
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 2**26,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 2**25,
}


def write_files(folder: Path, n_bytes: float) -> list[Path]:
    """The paper's contamination, in a multiple of four files."""
    count = 4 * int(np.ceil(n_bytes / (4 * ROWS * (COLUMNS + 1) * 8)))
    paths = [folder / f"{seed:05}.parquet" for seed in range(count)]
    for seed, path in enumerate(tqdm(paths, desc="writing")):
        data = crm_xp.datasets.make_cellwise(ROWS, COLUMNS, structure="decaying", random_state=seed)
        y = data.y + data.X_clean @ (COEF - data.coef)
        pd.DataFrame(data.X).add_prefix("x").assign(y=y).to_parquet(path, use_dictionary=False)
    return paths


@contextmanager
def cluster_of(n_workers: int, memory_limit: float) -> Iterator[Client]:
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.ERROR}
    workers = {"n_workers": n_workers, "threads_per_worker": 1, "memory_limit": memory_limit}
    with LocalCluster(**workers, **local) as cluster, Client(cluster) as client:
        yield client


def loopback_bytes() -> int:
    interfaces = psutil.net_io_counters(pernic=True).items()
    return sum(counters.bytes_sent for name, counters in interfaces if name.startswith("lo"))


def measure(
    client: Client, paths: list[Path], method: str = "crm", **options: Any
) -> dict[str, float]:
    frame = dd.read_parquet(list(map(str, paths)), split_row_groups=False)
    with get_task_stream() as stream:
        sent, start = loopback_bytes(), time.perf_counter()
        fit = getattr(crm_xp.distributed, method)(frame, "y", **options)
        seconds, sent = time.perf_counter() - start, loopback_bytes() - sent
    return {
        "million rows": len(paths) * ROWS / 1e6,
        "GB on disk": sum(path.stat().st_size for path in paths) / 1e9,
        "seconds": seconds,
        "seconds a million rows": seconds / (len(paths) * ROWS / 1e6),
        "iterations": fit.n_iter,
        "passes": sum("read_parquet" in str(task["key"]) for task in stream.data) / len(paths),
        "MB moved": sent / 1e6,
        "peak MB a worker": max(client.run(peak_bytes, "cpu").values()) / 1e6,
        "slope error": np.abs(fit.coef - COEF).mean(),
    }


def one_iteration(client: Client, paths: list[Path]) -> pd.Series:
    """Half of the difference between three iterations and one."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", crm_xp.ConvergenceWarning)
        few, many = (pd.Series(measure(client, paths, tol=0, max_iter=k)) for k in (1, 3))
    return (many - few)[["seconds", "passes", "MB moved"]] / 2


def main() -> None:
    parser = make_parser("distributed", __doc__)
    parser.add_argument("--memory-limit", type=float, default=600, help="MB for each worker")
    options = parser.parse_args()
    limit, fits, iterations = int(1e6 * options.memory_limit), {}, {}
    with tempfile.TemporaryDirectory() as folder:
        paths = write_files(Path(folder), 3 * 2 * limit)
        for n_workers, share in tqdm([(1, 4), (2, 4), (2, 1)], desc="fits"):
            with cluster_of(n_workers, limit) as client:
                measure(client, paths[:4])  # The workers import their libraries.
                label = f"{n_workers} worker{'s' * (n_workers > 1)}, 1/{share} of the files"
                fits[label] = measure(client, paths[: len(paths) // share])
        with cluster_of(2, limit) as client:
            measure(client, paths[:4])
            quarter = paths[: len(paths) // 4]
            fits["conditional, 2 workers, 1/4"] = measure(client, quarter, "conditional_regression")
            for count in (len(paths) // 16, len(paths) // 4):
                iterations[f"{count * ROWS / 1e6:g} million rows"] = one_iteration(
                    client, paths[:count]
                )
        # Last, since Dask leaves these variables set in this process.
        with dask.config.set(KEEP_MEMORY), cluster_of(2, limit) as client:
            measure(client, paths[:4])
            fits["2 workers that keep freed memory, 1/4"] = measure(client, quarter)
    tables = {"Fits": pd.DataFrame(fits).T, "One iteration, 2 workers": pd.DataFrame(iterations).T}
    publish(tables, options.out / "distributed.md")


if __name__ == "__main__":
    main()
