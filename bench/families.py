"""Logistic and Poisson fits: coverage on the grid of known slopes, and speed beside their peers.

The predictors and their errors are those of `bench.grid`. Overdispersed counts have the variance
μ + μ² / 2. The limit is statsmodels' GLM, with sandwich errors, on the rows with no bad cell.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import stats
from scipy.special import expit
from sklearn.linear_model import LogisticRegression, PoissonRegressor

import crm_xp

from .grid import DESIGNS, Design
from .parallel import on_all_cores
from .reporting import make_parser, publish
from .worker import side_by_side

#: Each outcome's family, and the size of its slopes on standardised columns.
OUTCOMES = {
    "yes or no": ("binomial", 1.0),
    "counts": ("poisson", 0.3),
    "overdispersed counts": ("poisson", 0.3),
}


def draw(outcome: str, eta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    if outcome == "yes or no":
        return 1.0 * (rng.random(len(eta)) < expit(eta))
    frailty = rng.gamma(2, 0.5, len(eta)) if outcome == "overdispersed counts" else 1.0
    return 1.0 * rng.poisson(np.exp(1 + eta) * frailty)


def glm(X: np.ndarray, y: np.ndarray, family: str, **options: Any) -> Any:
    kind = sm.families.Binomial() if family == "binomial" else sm.families.Poisson()
    return sm.GLM(y, sm.add_constant(X), kind).fit(**options)


def score(outcome: str, design: Design, seed: int) -> dict[str, float]:
    (family, size), table = OUTCOMES[outcome], design.draw(seed)
    slopes, whole = size * table.slopes, (table.true == table.X).all(axis=1)
    y = draw(outcome, (table.true - table.true.mean(axis=0)) @ slopes, np.random.default_rng(seed))
    ours = crm_xp.conditional_regression(table.X, y, family=family)
    limit = glm(table.X[whole], y[whole], family, cov_type="HC1")
    scores = {}
    for name, fit, coef in [("ours", ours, ours.coef), ("limit", limit, limit.params[1:])]:
        lower, upper = fit.conf_int()[1:].T
        scores[name] = np.mean((coef - slopes) ** 2)
        scores[f"{name} cover"] = np.mean((lower < slopes) & (slopes < upper))
    return scores


def coverage(outcome: str, repeats: int) -> dict[str, float]:
    axes = [outcome], DESIGNS, range(repeats)
    runs = pd.DataFrame(on_all_cores(outcome, score, *axes, ignore=UserWarning))
    means = runs.groupby(runs.index // repeats).mean()
    slopes = np.sqrt(means["ours"] / means["limit"])
    return {
        "slopes": stats.gmean(slopes),
        "worst slopes": slopes.max(),
        "cover": means["ours cover"].mean(),
        "worst cover": means["ours cover"].min(),
        "the limit's cover": means["limit cover"].mean(),
    }


def speed(n: int, p: int) -> pd.DataFrame:
    data, rng = crm_xp.datasets.make_cellwise(n, p, random_state=0), np.random.default_rng(0)
    X, eta = data.X, (data.y - np.median(data.y)) / data.y.std()
    fits: dict[str, Callable[[], Any]] = {
        "normal": lambda: crm_xp.conditional_regression(X, data.y).coef
    }
    peers = {"yes or no": LogisticRegression(C=np.inf), "counts": PoissonRegressor(alpha=0)}
    for outcome, peer in peers.items():
        y, (family, _) = draw(outcome, eta / 2, rng), OUTCOMES[outcome]
        ours = partial(crm_xp.conditional_regression, X, y, family=family)
        fits[family] = lambda ours=ours: ours().coef
        fits[f"{family}, statsmodels"] = lambda y=y, family=family: glm(X, y, family).params
        fits[f"{family}, scikit-learn"] = lambda y=y, peer=peer: peer.fit(X, y).coef_.ravel()
    return pd.DataFrame(side_by_side(fits, X.nbytes))


def main() -> None:
    parser = make_parser("families", __doc__)
    parser.add_argument("--repeats", type=int, default=8, help="0 leaves out the coverage")
    parser.add_argument("--rows", type=int, default=1_000_000, help="0 leaves out the speed")
    options, tables = parser.parse_args(), {}
    if options.repeats:
        rows = {outcome: coverage(outcome, options.repeats) for outcome in OUTCOMES}
        tables["Known slopes"] = pd.DataFrame(rows).T
    if options.rows:
        tables[f"{options.rows:,} x 20"] = speed(options.rows, 20)
    publish(tables, options.out / "families.md")


if __name__ == "__main__":
    main()
