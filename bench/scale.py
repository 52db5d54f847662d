"""Explanations, formulas, groups and several responses, at a usual size and at ten times that.

Each is timed beside a plain conditional fit of the same rows, which have 20 columns unless the
columns are what grows, and 2% of their cells bad. Memory is the peak of the allocations.
"""

import timeit
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from crm_xp import conditional_regression
from crm_xp.datasets import make_cellwise

from .reporting import make_parser, publish

Work = Callable[[], Any]
USUAL = {"rows": 10_000, "columns": 20, "terms": 20, "groups": 500, "responses": 10}


def table(size: dict[str, int]) -> tuple[pd.DataFrame, np.ndarray]:
    n, p = size["rows"], size["columns"]
    data = make_cellwise(n, p, structure="decaying", row_fraction=0, scattered=0.02, random_state=0)
    return pd.DataFrame(data.X).add_prefix("x"), data.y


def explain(X: pd.DataFrame, y: np.ndarray, size: dict[str, int]) -> Work:
    return conditional_regression(X, y).explain


def formula(X: pd.DataFrame, y: np.ndarray, size: dict[str, int]) -> Work:
    """All columns, and so many products of two."""
    pairs = [f"{a}:{b}" if a != b else f"I({a}**2)" for i, a in enumerate(X) for b in X.columns[i:]]
    text = "y ~ " + " + ".join([*X.columns, *pairs[: size["terms"]]])
    return partial(conditional_regression, X.assign(y=y), text)


def groups(X: pd.DataFrame, y: np.ndarray, size: dict[str, int]) -> Work:
    labels = np.random.default_rng(0).integers(size["groups"], size=len(y))
    return partial(conditional_regression, X, y, groups=labels)


def responses(X: pd.DataFrame, y: np.ndarray, size: dict[str, int]) -> Work:
    noise = np.random.default_rng(0).normal(size=(len(y), size["responses"]))
    return partial(conditional_regression, X, y[:, None] + noise)


#: Each feature, and the sizes that are made ten times as large, one at a time.
CASES = {
    explain: ("rows", "columns"),
    formula: ("rows", "terms"),
    groups: ("rows", "groups"),
    responses: ("rows", "responses"),
}


def cost(work: Work, repeats: int) -> np.ndarray:
    """The best time in seconds, and the peak in bytes, from a run of its own."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([min(timeit.repeat(work, number=1, repeat=repeats)), peak])


def measure(usual: dict[str, int], repeats: int) -> pd.DataFrame:
    plain, found = {}, {}

    def costs(feature: Callable[..., Work], size: dict[str, int]) -> tuple[np.ndarray, np.ndarray]:
        X, y = table(size)
        if X.shape not in plain:
            plain[X.shape] = cost(partial(conditional_regression, X, y), repeats)
        own = cost(feature(X, y, size), repeats)
        return own, own / plain[X.shape]

    for feature, growing in tqdm(CASES.items(), desc="features"):
        small, small_over_plain = costs(feature, usual)
        for name in growing:
            large, large_over_plain = costs(feature, usual | {name: 10 * usual[name]})
            ratios = np.array([large / small, small_over_plain, large_over_plain])
            label = f"{feature.__name__}, {usual[name]:,} to {10 * usual[name]:,} {name}"
            found[label] = [small[0], *ratios[:, 0], small[1] / 1e6, *ratios[:, 1]]
    ratios = ["tenfold over usual", "usual over plain", "tenfold over plain"]
    columns = ["usual seconds", *(f"time, {r}" for r in ratios)]
    columns += ["usual MB", *(f"memory, {r}" for r in ratios)]
    return pd.DataFrame(found, columns).T


def main() -> None:
    parser = make_parser("scale", __doc__)
    parser.add_argument("--repeats", type=int, default=2, help="timed runs; the best counts")
    options = parser.parse_args()
    with warnings.catch_warnings(action="ignore"):
        publish({"Ten times the size": measure(USUAL, options.repeats)}, options.out / "scale.md")


if __name__ == "__main__":
    main()
