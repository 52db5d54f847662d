"""How often the bootstrap's 95% intervals cover the true slopes, on data sets of 200 x 8."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import crm_xp

from .parallel import on_all_cores
from .reporting import make_parser, publish

SCENARIOS = {"clean": {"row_fraction": 0}, "the paper's contamination": {}}


def covered(estimator: Any, scenario: dict, seed: int, n_resamples: int) -> np.ndarray:
    data = crm_xp.datasets.make_cellwise(200, 8, random_state=seed, **scenario)
    result = crm_xp.bootstrap(
        estimator, data.X, data.y, n_resamples, n_jobs=1, random_state=seed, progress=False
    )
    lower, upper = result.conf_int()[1:].T
    return (lower <= data.coef) & (data.coef <= upper)


def main() -> None:
    parser = make_parser("coverage", __doc__)
    parser.add_argument("--data-sets", type=int, default=200)
    parser.add_argument("--resamples", type=int, default=200)
    options = parser.parse_args()
    table: dict[str, dict[str, float]] = {name: {} for name in SCENARIOS}
    methods = {"CRM": crm_xp.CRMRegressor(), "conditional": crm_xp.ConditionalRegressor()}
    for method, estimator in methods.items():
        for name, scenario in SCENARIOS.items():
            run = partial(covered, estimator, scenario, n_resamples=options.resamples)
            seeds = range(options.data_sets)
            hits = on_all_cores(f"{method}, {name}", run, seeds, ignore=crm_xp.CRMWarning)
            table[name][method] = 100 * np.mean(hits)
    publish({"Slopes covered, %": pd.DataFrame(table)}, options.out / "coverage.md")


if __name__ == "__main__":
    main()
