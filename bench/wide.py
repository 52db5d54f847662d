"""The cellwise lasso and ridge on simulated and real wide tables, beside scikit-learn's."""

import time
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.linear_model import LassoCV, RidgeCV
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import crm_xp

from .parallel import on_all_cores
from .reporting import make_parser, publish
from .tables import Sample

_NEW_ROWS = 2000


def plain(l1_ratio: float) -> Any:
    model = LassoCV(cv=5) if l1_ratio else RidgeCV(np.geomspace(1e-6, 1e4, 41))
    return make_pipeline(StandardScaler(), model)


def shifted(values: np.ndarray, size: float, rng: np.random.Generator) -> np.ndarray:
    """With 5% of the values moved by ±N(size, 1)."""
    shifts = rng.choice([-1, 1], values.shape) * rng.normal(size, 1, values.shape)
    return values + shifts * (rng.random(values.shape) < 0.05 * (size > 0))


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def sparse_table(n: int, p: int, noise: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The design of Su, Tarr, Muller and Wang: ten slopes of 1, and correlation 0.5 ** lag."""
    X = crm_xp.datasets.make_cellwise(n, p, structure="decaying", random_state=seed).X_clean
    return X, 1 + X[:, :10].sum(axis=1) + noise * np.random.default_rng([seed, 1]).normal(size=n)


def compare(X: np.ndarray, y: np.ndarray, l1_ratio: float, size: float, seed: int) -> list[float]:
    """Our error on clean new rows after training on spoiled ones, the plain fit's, and our F1."""
    rng, n = np.random.default_rng([seed, 2]), len(y) - _NEW_ROWS
    fit = crm_xp.penalized_regression(
        shifted(X[:n], size, rng), shifted(y[:n], size, rng), l1_ratio
    )
    errors = [
        rms(model.predict(X[n:]) - y[n:]) for model in (fit, plain(l1_ratio).fit(X[:n], y[:n]))
    ]
    return [*errors, 2 * np.count_nonzero(fit.coef[:10]) / (10 + np.count_nonzero(fit.coef))]


def sparse(p: int, noise: float, size: float, seed: int) -> list[float]:
    return compare(*sparse_table(200 + _NEW_ROWS, p, noise, seed), 1, size, seed)


def dense(seed: int) -> list[float]:
    """100 active columns of 500, in blocks of 20 with correlation 0.8."""
    rng, n = np.random.default_rng(seed), 200 + _NEW_ROWS
    X = np.sqrt(0.8) * rng.normal(size=(n, 25)).repeat(20, axis=1) + np.sqrt(0.2) * rng.normal(
        size=(n, 500)
    )
    return compare(X, 0.2 * X[:, :100].sum(axis=1) + rng.normal(size=n), 0, 6, seed)


def cross_validate(table: Sample, l1_ratio: float, seed: int) -> list[float]:
    """Of the plain fit, ours, and ours with 3% of the training cells spoiled."""
    rng, errors = np.random.default_rng(seed), []
    for train, test in KFold(5, shuffle=True, random_state=seed).split(table.X):
        seen, new = table.take(train), table.take(test)
        spoiled = seen.spoiled("scattered", rng)
        fits = [plain(l1_ratio).fit(seen.X, seen.y)]
        fits += [crm_xp.penalized_regression(rows.X, rows.y, l1_ratio) for rows in (seen, spoiled)]
        errors.append([np.mean((fit.predict(new.X) - new.y) ** 2) for fit in fits])
    return np.sqrt(np.mean(errors, axis=0)).tolist()


def real_tables(paths: list[Path], repeats: int) -> pd.DataFrame:
    tables = {"meats": Sample.read("modeldata/meats: fat water protein")}
    for path in paths:
        values = pd.read_csv(path).select_dtypes("number").to_numpy(float)
        tables[path.stem] = Sample(values[:, 1:], values[:, 0], np.zeros(values[:, 1:].shape, bool))
    found = {}
    for (name, table), (kind, l1_ratio) in product(
        tables.items(), {"lasso": 1, "ridge": 0}.items()
    ):
        run = partial(cross_validate, table, l1_ratio)
        errors = np.mean(on_all_cores(name, run, range(repeats), ignore=UserWarning), axis=0)
        found[f"{name}, {kind}"] = [errors[0], *errors[1:] / errors[0]]
    return pd.DataFrame(found, ["plain error", "ours over it", "ours, spoiled, over it"]).T


def seconds(work: Callable[[], Any]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def speed(n: int, p: int) -> dict[str, float]:
    X, y = sparse_table(n, p, 1, 0)
    X, fit = shifted(X, 6, np.random.default_rng(0)), partial(crm_xp.penalized_regression, y=y)
    tracemalloc.start()
    alphas = fit(X).path.alphas
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    ours = seconds(lambda: fit(X))
    return {
        "seconds": ours,
        "over LassoCV on our path": ours / seconds(lambda: LassoCV(cv=5, alphas=alphas).fit(X, y)),
        "over LassoCV on its own": ours / seconds(lambda: LassoCV(cv=5).fit(X, y)),
        "memory over the data's": peak / X.nbytes,
    }


def main() -> None:
    parser = make_parser("wide", __doc__)
    parser.add_argument("paths", type=Path, nargs="*", help="CSV files, with the response first")
    parser.add_argument("--repeats", type=int, default=20, help="a tenth as many on real tables")
    options, found = parser.parse_args(), {}
    seeds = range(options.repeats)
    for p, noise, size in product((50, 300), (1, 3), (0, 4, 8)):
        label = f"p = {p}, noise {noise}, g = {size}"
        found[label] = on_all_cores(
            label, partial(sparse, p, noise, size), seeds, ignore=UserWarning
        )
    found["dense, ridge"] = on_all_cores("dense", dense, seeds, ignore=UserWarning)
    means = pd.DataFrame({label: np.mean(runs, axis=0) for label, runs in found.items()}).T
    tables = {
        "Simulations": pd.DataFrame(
            {"error over the plain fit's": means[0] / means[1], "F1": means[2]}
        )
    }
    tables["Real tables"] = real_tables(options.paths, max(1, options.repeats // 10))
    with warnings.catch_warnings(action="ignore"):
        sizes = [(200, 300), (1000, 5000), (500, 20_000)]
        tables["Speed"] = pd.DataFrame({f"{n} x {p}": speed(n, p) for n, p in sizes}).T
    publish(tables, options.out / "wide.md")


if __name__ == "__main__":
    main()
