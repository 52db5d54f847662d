"""Clean a large CSV from the shell, and compare with pandas' reading and writing, and the fit.

The targets are at most three times pandas' time plus the fit's, and ten times the file's size in
memory. Each measurement has a process of its own. It needs Linux or macOS.
"""

import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd

import crm_xp

from .reporting import make_parser, publish

SLIPS = 0.001  # the share of cells that are ten times too large


def write_table(path: Path, rows: int, columns: int) -> None:
    rng = np.random.default_rng(0)
    X = 50 + 5 * rng.normal(size=(rows, 1)) + 2 * rng.normal(size=(rows, columns))
    X = X.round(2) * np.where(rng.random(X.shape) < SLIPS, 10, 1)
    pd.DataFrame(X.round(2)).add_prefix("x").to_csv(path, index=False)


def clocks() -> np.ndarray:
    return np.array([time.perf_counter(), time.process_time()])


def time_library(source: Path) -> dict[str, np.ndarray]:
    start = clocks()
    table = pd.read_csv(source)
    table.to_csv(source.with_name("copy.csv"), index=False)
    copied = clocks()
    crm_xp.find_cells(table)
    return {"pandas, read and write": copied - start, "find_cells": clocks() - copied}


def time_command(source: Path) -> tuple[np.ndarray, int]:
    """Its seconds on the clock and on the CPU, imports included, and its peak memory in bytes."""
    start, target = time.perf_counter(), source.with_name("out.csv")
    command = [sys.executable, "-m", "crm_xp", "clean", source, "--output", target]
    with subprocess.Popen(command) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError("crm-xp clean failed.")
    seconds = np.array([time.perf_counter() - start, usage.ru_utime + usage.ru_stime])
    return seconds, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def measure(rows: int, columns: int) -> dict[str, pd.DataFrame]:
    # A child's peak memory starts from its parent's, so this process holds no table.
    pool = ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1)
    with pool, tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "in.csv")
        pool.submit(write_table, source, rows, columns).result()
        times, size = pool.submit(time_library, source).result(), source.stat().st_size
        times["target"] = 3 * times["pandas, read and write"] + times["find_cells"]
        times["crm-xp clean"], peak = time_command(source)
    memory = {"file": size, "target": 10 * size, "crm-xp clean": peak}
    return {
        "Seconds": pd.DataFrame(times, index=["clock", "CPU"]).T,
        "Memory": (pd.Series(memory) / 1e6).to_frame("MB"),
    }


def main() -> None:
    parser = make_parser("cli", __doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--columns", type=int, default=20)
    options = parser.parse_args()
    publish(measure(options.rows, options.columns), options.out / "cli.md")


if __name__ == "__main__":
    main()
