"""Sensor logs: the faults found in simulated ones, and the cost of `time` and of live rows.

Six sensors follow two slow factors, with noise of their own. Each log gets twelve faults of one
kind, of 1 to 3 standard deviations of their columns. A repair's error is over a straight line's.
"""

import time

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import crm_xp

from .parallel import on_all_cores
from .reporting import make_parser, publish
from .worker import side_by_side

LENGTHS = {"untouched": 0, "spike": 1, "stuck": 60, "offset": 60, "drift": 160}


def simulate(n: int, p: int, rng: np.random.Generator) -> np.ndarray:
    slow = lfilter([0.14], [1, -0.99], rng.standard_t(5, (n, 2 + p)), axis=0)
    return slow[:, :2] @ rng.normal(size=(2, p)) + 0.3 * slow[:, 2:] + rng.normal(0, 0.05, (n, p))


def spoil(X: np.ndarray, kind: str, rng: np.random.Generator) -> np.ndarray:
    spoiled, length = X.copy(), LENGTHS[kind]
    for start in np.linspace(200, len(X) - 400, 12).astype(int):
        j, rows = rng.integers(X.shape[1]), slice(start, start + length)
        size = rng.choice([-1, 1]) * rng.uniform(1, 3) * X[:, j].std()
        shape = np.linspace(0, 1, length + 1)[1:] if kind == "drift" else 1
        spoiled[rows, j] = X[start - 1, j] if kind == "stuck" else X[rows, j] + size * shape
    return spoiled


def score(kind: str, seed: int) -> dict[str, float]:
    rng = np.random.default_rng(seed)
    X = simulate(5000, 6, rng)
    spoiled = spoil(X, kind, rng)
    bad, cells = spoiled != X, crm_xp.find_cells(spoiled, time=np.arange(len(X)))
    scores = {"false flags, %": 100 * cells.cell_outliers[~bad].mean()}
    if (found := bad & cells.cell_outliers).any():
        line = pd.DataFrame(X).mask(bad).interpolate().to_numpy()
        errors = [np.abs(own - X)[found].mean() for own in (cells.imputed, line)]
        scores["repair"] = errors[0] / errors[1]
    if bad.any():
        scores["found"] = found.sum() / bad.sum()
        scores["without time"] = crm_xp.find_cells(spoiled).cell_outliers[bad].mean()
    return scores


def speed(n: int) -> pd.DataFrame:
    rng, times = np.random.default_rng(0), np.arange(n)
    X = spoil(simulate(n, 20, rng), "offset", rng)
    fits = {
        "find_cells": lambda: crm_xp.find_cells(X),
        "with time": lambda: crm_xp.find_cells(X, time=times),
    }
    return pd.DataFrame(side_by_side(fits, X.nbytes))


def live_milliseconds() -> float:
    X, spent = simulate(6000, 20, np.random.default_rng(0)), []
    monitor = crm_xp.find_cells(X[:5000], time=np.arange(5000)).monitor()
    monitor.update(X[5000:5800], time=np.arange(5000, 5800))
    for row in range(5800, 6000):
        start = time.perf_counter()
        monitor.update(X[row : row + 1], time=[row])
        spent.append(time.perf_counter() - start)
    return 1000 * float(np.median(spent))


def main() -> None:
    parser = make_parser("logs", __doc__)
    parser.add_argument("--repeats", type=int, default=10, help="0 leaves out the accuracy")
    parser.add_argument("--rows", type=int, default=1_000_000, help="0 leaves out the speed")
    options, tables = parser.parse_args(), {}
    if options.repeats:
        seeds = range(options.repeats)
        found = {
            kind: on_all_cores(kind, score, [kind], seeds, ignore=UserWarning) for kind in LENGTHS
        }
        tables["Accuracy"] = pd.DataFrame({k: pd.DataFrame(v).mean() for k, v in found.items()}).T
    if options.rows:
        tables["Speed"] = speed(options.rows)
        tables["A live row"] = pd.DataFrame({"ms": [live_milliseconds()]}, index=["20 columns"])
    publish(tables, options.out / "logs.md")


if __name__ == "__main__":
    main()
