"""Turn off each optional mechanism of the conditional method, and score what is left.

The first table has the error without the mechanism over the error with all of them: the geometric
mean, and in brackets the worst table or repeat. The second has the scores of `bench.grid`, and the
flags on real tables. A mechanism earns its place where some score is clearly worse without it.
The four that can excuse a large cell are also turned off together, in rows named "a+b".
"""

from collections.abc import Callable, Iterator
from dataclasses import fields, replace
from functools import cache, partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import gmean

from crm_xp._data.reading import Reading, Roles
from crm_xp._methods.conditional.method import Conditional
from crm_xp._methods.conditional.pipeline import CellModelRegression
from crm_xp._methods.conditional.settings import Mechanisms
from crm_xp._methods.pipeline import Execution
from crm_xp.datasets import make_cellwise

from . import grid
from .parallel import on_all_cores
from .reporting import make_parser, publish
from .tables import FURTHER, Sample

#: From a choice of mechanisms and the number of a table or repeat, an error.
Trial = Callable[[Mechanisms, int], float]
REAL = FURTHER.strip().splitlines()
#: Each can excuse a large cell, and so stand in for another. Every set of them is turned off.
EXCUSES = ("skew_maps", "heavy_rows", "heavy_tails", "wide_residuals")


def fit_with(use: Mechanisms, X: np.ndarray, y: np.ndarray) -> Any:
    method = Conditional(
        family="normal",
        false_alarms=0.02,
        noise="auto",
        fit_intercept=True,
        protect="auto",
        tol=0.1,
        max_iter=100,
    )
    method.use = use
    return CellModelRegression(method, Reading(), Execution()).run(X, y, Roles())


def variants() -> Iterator[tuple[str, Mechanisms]]:
    full = Mechanisms()
    alone = [(field.name,) for field in fields(full.cells)]
    together = [names for size in (2, 3, 4) for names in combinations(EXCUSES, size)]
    for names in (*alone, *together):
        yield "+".join(names), Mechanisms(replace(full.cells, **dict.fromkeys(names, False)))
    for name in (field.name for field in fields(full) if field.name != "cells"):
        yield name, replace(full, **{name: False})


@cache
def read(number: int) -> Sample:
    return Sample.read(REAL[number])


def real_table(errors: str, use: Mechanisms, number: int) -> float:
    """The error on held-out rows that are spoiled like the training rows."""
    rng = np.random.default_rng(number)
    table = read(number)
    train, test = map(table.take, np.array_split(rng.permutation(len(table.y))[:1500], 2))
    seen = train.spoiled(errors, rng)
    predicted = fit_with(use, seen.X, seen.y).predict(test.spoiled(errors, rng).X)
    return np.abs(predicted - test.y).mean()


def real_flags(errors: str, use: Mechanisms, number: int) -> tuple[float, float]:
    """The shares of the bad cells and of the good ones that are flagged."""
    seen = read(number).spoiled(errors, np.random.default_rng(number))
    flagged = fit_with(use, seen.X, seen.y).cell_outliers
    return flagged[seen.bad].sum() / max(seen.bad.sum(), 1), flagged[~seen.bad].mean()


def known_truth(name: str, use: Mechanisms, repeats: int) -> dict[str, float]:
    kinds, tables = ("long", "untouched"), range(len(REAL))
    flags = on_all_cores(name, real_flags, kinds, [use], tables, ignore=UserWarning)
    (recall, _), (_, false) = np.reshape(flags, (2, -1, 2)).mean(axis=1)
    scores = grid.summarize(grid.measure(name, partial(fit_with, use), repeats))
    return scores | {"recall on the long side": recall, "flags if untouched, %": 100 * false}


def simulation(scenario: dict[str, Any], use: Mechanisms, seed: int) -> float:
    data = make_cellwise(random_state=seed, **scenario)
    return np.abs(fit_with(use, data.X, data.y).coef - data.coef).mean()


def idle_sensor(use: Mechanisms, seed: int) -> float:
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(1600, 3))
    X[:, 2] = np.where(rng.random(1600) < 0.04, rng.uniform(20, 400, 1600), 0.02 * X[:, 2])
    y = X @ [1, -2, 0.1] + rng.normal(size=1600)
    return np.abs(fit_with(use, X[:800], y[:800]).predict(X[800:]) - y[800:]).mean()


def trials(repeats: int) -> dict[str, tuple[Trial, int]]:
    scattered = {"row_fraction": 0, "scattered": 0.05}
    scenarios = {
        "the paper's": {},
        "scattered": scattered,
        "15% one-sided": {"n": 1000, "p": 8, "row_fraction": 0, "scattered": 0.15},
        "50,000 rows": scattered | {"n": 50_000, "p": 10},
    }
    kinds = ("untouched", "scattered", "long", "slips")
    return (
        {f"real, {kind}": (partial(real_table, kind), len(REAL)) for kind in kinds}
        | {name: (partial(simulation, scenario), repeats) for name, scenario in scenarios.items()}
        | {"idle sensor": (idle_sensor, repeats)}
    )


def main() -> None:
    parser = make_parser("ablate", __doc__)
    parser.add_argument("--repeats", type=int, default=10)
    parser.add_argument("--only", nargs="*", help="the mechanisms to try; by default all")
    options, cells = parser.parse_args(), {}
    tried = {name: use for name, use in variants() if name in (options.only or [name])}
    for label, (trial, count) in trials(options.repeats).items():
        axes = [Mechanisms(), *tried.values()], range(count)
        errors = np.reshape(on_all_cores(label, trial, *axes, ignore=UserWarning), (-1, count))
        cells[label] = [f"{gmean(r):.2f} ({r.max():.2f})" for r in errors[1:] / errors[0]]
    known = {
        name: known_truth(name, use, max(options.repeats // 3, 1))
        for name, use in ({"with all": Mechanisms()} | tried).items()
    }
    tables = {
        "Error without a mechanism, over the error with it": pd.DataFrame(cells, list(tried)),
        "Slopes, coverage and flags without a mechanism": pd.DataFrame(known).T,
    }
    publish(tables, options.out / "ablate.md")


if __name__ == "__main__":
    main()
