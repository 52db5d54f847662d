"""How often 95% intervals cover the true slopes, and the responses of good new rows."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import crm_xp
from crm_xp.datasets import make_cellwise

from .parallel import on_all_cores
from .reporting import make_parser, publish

SCENARIOS = ("clean", "contaminated", "missing cells", "growing noise")
#: The share of the data sets that each size gets, which gives each about as sure a figure.
SIZES = {(200, 8): 1.0, (5000, 20): 0.25, (200_000, 10): 0.1}
MODELS = {
    "MM": crm_xp.MMRegressor(),
    "CRM": crm_xp.CRMRegressor(),
    "conditional": crm_xp.ConditionalRegressor(),
}
_NEW_ROWS = 1000


def simulate(n: int, p: int, scenario: str, seed: int) -> tuple[np.ndarray, ...]:
    """X, y and the true slopes; then good new rows and their responses."""
    share = 0.05 * (scenario == "contaminated")
    data = make_cellwise(
        n + _NEW_ROWS, p, row_fraction=share, structure="decaying", random_state=seed
    )
    X, y, rng = data.X, data.y, np.random.default_rng([seed, 1])
    new = data.X_clean[n:]
    if scenario == "missing cells":
        X = np.where(rng.random(X.shape) < 0.2 / p, np.nan, X)  # in about a fifth of the rows
        new = X[n:]
    if scenario == "growing noise":
        y = 10 + X @ data.coef + 0.5 * np.exp(0.4 * X[:, 0]) * rng.normal(size=len(y))
    return X[:n], y[:n], data.coef, new, y[n:]


def inside(intervals: np.ndarray, truth: np.ndarray) -> float:
    return 100 * np.mean((intervals[:, 0] <= truth) & (truth <= intervals[:, 1]))


def sandwich(model: Any, size: tuple[int, int], scenario: str, seed: int) -> tuple[float, float]:
    X, y, slopes, X_new, y_new = simulate(*size, scenario, seed)
    fit = type(model)().fit(X, y).result_
    return inside(fit.conf_int()[1:], slopes), inside(fit.predict_interval(X_new), y_new)


def resampled(model: Any, n_resamples: int, scenario: str, seed: int) -> float:
    X, y, slopes, _, _ = simulate(200, 8, scenario, seed)
    result = crm_xp.bootstrap(model, X, y, n_resamples, n_jobs=1, random_state=seed, progress=False)
    return inside(result.conf_int()[1:], slopes)


def main() -> None:
    parser = make_parser("coverage", __doc__)
    parser.add_argument("--data-sets", type=int, default=200, help="at the smallest size")
    parser.add_argument("--resamples", type=int, default=0, help="to try the bootstrap too")
    options, slopes, rows, boot = parser.parse_args(), {}, {}, {}

    def mean(label: str, run: Any, share: float) -> np.ndarray:
        seeds = range(max(1, round(share * options.data_sets)))
        found = on_all_cores(label, run, SCENARIOS, seeds, ignore=crm_xp.CRMWarning)
        return np.reshape(found, (len(SCENARIOS), len(seeds), -1)).mean(axis=1).T

    for name, model in MODELS.items():
        for size, share in SIZES.items():
            label = f"{name}, {size[0]:,} x {size[1]}"
            slopes[label], rows[label] = mean(label, partial(sandwich, model, size), share)
        if options.resamples:
            (boot[name],) = mean(name, partial(resampled, model, options.resamples), 1)
    found = {"Slopes, %": slopes, "New rows, %": rows, "Slopes by the bootstrap, 200 x 8, %": boot}
    tables = {title: pd.DataFrame(cells, SCENARIOS).T for title, cells in found.items() if cells}
    publish(tables, options.out / "coverage.md")


if __name__ == "__main__":
    main()
