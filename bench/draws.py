"""How often 95% intervals cover the true slopes, after `sample`, statsmodels and `pool`.

Each table has four predictors with correlations of 0.5, and the outcome. The first predictor is
missing in 45% of the rows with a high outcome and 10% of the others, and the second in 30% or 5%,
by the fourth. Of the predictors' cells 3% are bad: moved by 4 to 8 standard deviations, or
multiplied by ten. Skewed predictors are log-normal.
"""

from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.special import expit

import crm_xp

from .parallel import on_all_cores
from .reporting import make_parser, publish

SLOPES = np.array([1.0, -0.5, 0.5, 0.0])
MODELS = ("least squares", "logistic")
#: The standard deviation of a predictor's logarithm, or 0 if it is normal; and the errors.
SCENARIOS = {
    "normal, shifts": (0.0, "shifts"),
    "normal, slips": (0.0, "slips"),
    "skewed, shifts": (0.5, "shifts"),
    "skewed, slips": (0.5, "slips"),
    "skewed, gaps alone": (0.5, None),
    "very skewed, shifts": (0.9, "shifts"),
    "very skewed, gaps alone": (0.9, None),
}


def simulate(n: int, model: str, scenario: str, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The true table and the recorded one, with the outcome last."""
    (skew, errors), rng = SCENARIOS[scenario], np.random.default_rng(seed)
    Z = (rng.normal(size=(n, 1)) + rng.normal(size=(n, 4))) / 2**0.5
    X = np.exp(skew * Z - skew**2 / 2) / np.expm1(skew**2) ** 0.5 if skew else 5 + Z
    mean = (X - (np.expm1(skew**2) ** -0.5 if skew else 5)) @ SLOPES
    y = mean + rng.normal(size=n) if model == MODELS[0] else 1.0 * (rng.random(n) < expit(mean))
    shifted = X + rng.choice([-1, 1], X.shape) * rng.uniform(4, 8, X.shape)
    bad = rng.random(X.shape) < (0.03 if errors else 0)
    recorded = np.where(bad, shifted if errors == "shifts" else 10 * X, X)
    recorded[rng.random(n) < np.where(y > 0, 0.45, 0.1), 0] = np.nan
    recorded[rng.random(n) < np.where(Z[:, 3] > 0, 0.3, 0.05), 1] = np.nan
    return np.c_[X, y], np.c_[recorded, y]


def fit(table: np.ndarray, model: str) -> Any:
    y, design = table[:, -1], sm.add_constant(table[:, :-1])
    return sm.OLS(y, design).fit() if model == MODELS[0] else sm.Logit(y, design).fit(disp=False)


def covered(n: int, m: int, model: str, scenario: str, seed: int) -> np.ndarray:
    """For the true table, the imputed one and the draws: each slope's coverage, and its width."""
    true, recorded = simulate(n, model, scenario, seed)
    cells = crm_xp.find_cells(recorded)
    fits = [fit(table, model) for table in cells.sample(m, random_state=seed)]
    pooled = crm_xp.pool(
        [f.params for f in fits], [f.cov_params() for f in fits], complete_df=fits[0].df_resid
    )
    results = (fit(true, model), fit(cells.imputed, model), pooled)
    lower, upper = np.moveaxis([result.conf_int()[1:] for result in results], -1, 0)
    return np.array([(lower <= SLOPES) & (upper >= SLOPES), upper - lower])


def main() -> None:
    parser = make_parser("draws", __doc__)
    parser.add_argument("--data-sets", type=int, default=300)
    parser.add_argument("--rows", type=int, default=500)
    parser.add_argument("--draws", type=int, default=20)
    parser.add_argument("--scenarios", nargs="+", default=list(SCENARIOS), choices=SCENARIOS)
    options, rows = parser.parse_args(), {}
    for model in MODELS:
        for scenario in options.scenarios:
            axes = [options.rows], [options.draws], [model], [scenario], range(options.data_sets)
            label = f"{model}, {scenario}"
            found = np.array(on_all_cores(label, covered, *axes, ignore=crm_xp.CRMWarning))
            inside, width = 100 * found[:, 0], found[:, 1].mean(axis=(0, 2))
            true, imputed, drawn = inside.mean(axis=(0, 2))
            rows[label] = {
                "true table, %": true,
                "imputed, %": imputed,
                "draws, %": drawn,
                "its standard error": inside[:, 2].mean(axis=1).std() / len(found) ** 0.5,
                "worst slope, %": inside[:, 2].mean(axis=0).min(),
                "width over the true table's": width[2] / width[0],
            }
    table = pd.DataFrame(rows).T.round(2)
    publish({f"Coverage of the slopes, {options.rows:,} rows": table}, options.out / "draws.md")


if __name__ == "__main__":
    main()
