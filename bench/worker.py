"""Times one contender on one data set, in a process of its own, and prints the result as JSON."""

import json
import logging
import re
import sys
import time
import timeit
import tracemalloc
import warnings
from collections import Counter
from itertools import pairwise
from pathlib import Path

import numpy as np

from .contenders import ADAPTERS, Fit

_PATIENCE = 10  # seconds, after which no further repeat is started


class StageClock(logging.Handler):
    """Notes when crm-xp logs the start of a stage."""

    def __init__(self, device: str) -> None:
        super().__init__()
        self.device = device
        self.starts: list[tuple[str, float]] = []
        logging.getLogger("crm_xp").addHandler(self)
        logging.getLogger("crm_xp").setLevel(logging.DEBUG)

    def emit(self, record: logging.LogRecord) -> None:
        synchronize(self.device)
        self.starts.append((re.sub(r" \d+$", "s", record.getMessage()), time.perf_counter()))

    def durations(self, end: float) -> dict[str, float]:
        seconds: Counter[str] = Counter()
        for (stage, start), (_, stop) in pairwise([*self.starts, ("", end)]):
            seconds[stage] += stop - start
        self.starts.clear()
        return dict(seconds)


def synchronize(device: str) -> None:
    if device != "cpu" and "cupy" in sys.modules:
        sys.modules["cupy"].cuda.Device().synchronize()
    elif device != "cpu" and "torch" in sys.modules:
        sys.modules["torch"].accelerator.synchronize(device)


def peak_bytes(device: str, reset: bool = False) -> float:
    """The most memory held since the last reset, on the device; NaN where that is not known."""
    if device != "cpu" and "cupy" in sys.modules:
        return sys.modules["cupy"].get_default_memory_pool().total_bytes()
    if device.startswith("cuda") and "torch" in sys.modules:
        if reset:
            sys.modules["torch"].cuda.reset_peak_memory_stats(device)
        return sys.modules["torch"].cuda.max_memory_allocated(device)
    try:
        if reset:
            Path("/proc/self/clear_refs").write_text("5")
        status = Path("/proc/self/status").read_text()
    except OSError:
        return float("nan")
    return 1024 * int(status.partition("VmHWM:")[2].split()[0])


def measure(fit: Fit, device: str, repeats: int) -> dict[str, object]:
    """The best of the repeats. The first run warms up, and gives the peak memory."""
    clock, runs = StageClock(device), []
    before = peak_bytes(device, reset=True)
    while not runs or (len(runs) <= repeats and sum(run[0] for run in runs) < _PATIENCE):
        synchronize(device)
        start = time.perf_counter()
        slopes = fit()
        synchronize(device)
        end = time.perf_counter()
        if not runs:
            peak = peak_bytes(device) - before
        runs.append((end - start, clock.durations(end)))
    seconds, stages = min(runs, key=lambda run: run[0])
    return {"seconds": seconds, "stages": stages, "peak": peak, "coef": list(map(float, slopes))}


def side_by_side(fits: dict[str, Fit], n_bytes: int) -> dict[str, dict[str, float]]:
    """In one process: each fit's time over the first one's, and its peak memory over ``n_bytes``.

    The memory is that which Python and NumPy allocate, in a run of its own.
    """
    seconds, peaks = {}, {}
    for name, fit in fits.items():
        tracemalloc.start()
        fit()
        peaks[name] = tracemalloc.get_traced_memory()[1] / n_bytes
        tracemalloc.stop()
        seconds[name] = min(timeit.repeat(fit, number=1, repeat=2))
    first = next(iter(seconds.values()))
    return {"time": {name: own / first for name, own in seconds.items()}, "memory": peaks}


def main(name: str, folder: str, dtype: str, device: str, repeats: str) -> None:
    warnings.simplefilter("ignore")
    y = np.fromfile(Path(folder, "y.bin"), dtype)
    X = np.fromfile(Path(folder, "X.bin"), dtype).reshape(len(y), -1)
    print(json.dumps(measure(ADAPTERS[name](X, y, device), device, int(repeats))))


if __name__ == "__main__":
    main(*sys.argv[1:])
