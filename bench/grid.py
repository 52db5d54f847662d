"""Score the regressions where the slopes are known, on every crossing of shape and error.

A table has 800 rows and four columns of one shape, independent or with correlation 0.6, and 2% or
5% of its cells are bad. "slopes" is the root mean square error of the slopes, over that of least
squares on the rows with no bad cell. "cover" is the share of slopes inside their 95% intervals.
"harmful" is the share that is flagged of the cells that move a prediction by four times the noise.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import crm_xp

from .parallel import on_all_cores
from .reporting import make_parser, publish

SHAPES = {
    "normal": stats.norm(20, 3),
    "uniform": stats.uniform(2, 6),
    "t(5)": stats.t(5, 12),
    "gamma(2)": stats.gamma(2),
    "lognormal(0.4)": stats.lognorm(0.4),
    "lognormal(1)": stats.lognorm(1),
}
ERRORS = ("both sides", "long side", "times ten")
NOISE = 0.5
METHODS = {
    "conditional": crm_xp.conditional_regression,
    "penalised": crm_xp.penalized_regression,
    "CRM": crm_xp.crm,
    "MM": crm_xp.mm_regression,
}


@dataclass(frozen=True)
class Design:
    shape: str
    error: str
    correlation: float = 0.0
    rate: float = 0.05

    def draw(self, seed: int, n: int = 800, p: int = 4) -> "Known":
        rng, shape = np.random.default_rng([seed, n, p]), SHAPES[self.shape]
        scatter = self.correlation + (1 - self.correlation) * np.eye(p)
        true = shape.ppf(stats.norm.cdf(rng.multivariate_normal(np.zeros(p), scatter, n)))
        slopes = np.linspace(1, 0.6, p) * (-1) ** np.arange(p) / shape.std()
        y, shift = true @ slopes + rng.normal(0, NOISE, n), rng.uniform(3, 8, (n, p)) * shape.std()
        wrong = {
            "both sides": true + rng.choice([-1, 1], (n, p)) * shift,
            "long side": true + shift,
            "times ten": 10 * true,
        }[self.error]
        return Known(np.where(rng.random((n, p)) < self.rate, wrong, true), y, true, slopes)


@dataclass(frozen=True)
class Known:
    X: np.ndarray
    y: np.ndarray
    true: np.ndarray
    slopes: np.ndarray

    def scores(self, fit: Any) -> dict[str, float]:
        whole = (self.true == self.X).all(axis=1)
        limit = np.linalg.lstsq(np.c_[self.X, np.ones(len(whole))][whole], self.y[whole])[0][:-1]
        scores = {"ours": fit.coef, "limit": limit}
        scores = {name: np.mean((coef - self.slopes) ** 2) for name, coef in scores.items()}
        if hasattr(fit, "std_error"):
            lower, upper = fit.conf_int()[1:].T
            scores["cover"] = np.mean((lower < self.slopes) & (self.slopes < upper))
        if hasattr(fit, "cell_outliers"):
            harmful = np.abs((self.X - self.true) * self.slopes) > 4 * NOISE
            scores["harmful"] = fit.cell_outliers[harmful].mean()
        return scores


DESIGNS = [Design(*levels) for levels in product(SHAPES, ERRORS, (0.0, 0.6), (0.02, 0.05))]


def _score(method: Callable[..., Any], design: Design, seed: int) -> dict[str, float]:
    table = design.draw(seed)
    return table.scores(method(table.X, table.y))


def measure(name: str, method: Callable[..., Any], repeats: int) -> pd.DataFrame:
    """One row for each design."""
    work = partial(_score, method)
    runs = pd.DataFrame(on_all_cores(name, work, DESIGNS, range(repeats), ignore=UserWarning))
    means = runs.groupby(runs.index // repeats).mean()
    slopes = np.sqrt(means["ours"] / means["limit"])
    return means.assign(slopes=slopes).reindex(columns=["slopes", "cover", "harmful"])


def summarize(scores: pd.DataFrame) -> dict[str, float]:
    slopes, cover = scores["slopes"], scores["cover"]
    return {
        "slopes": stats.gmean(slopes),
        "worst slopes": slopes.max(),
        "cover": cover.mean(),
        "worst cover": cover.min(),
        "harmful": scores["harmful"].mean(),
    }


def main() -> None:
    parser = make_parser("grid", __doc__)
    parser.add_argument("methods", nargs="*", default=list(METHODS))
    parser.add_argument("--repeats", type=int, default=20)
    options = parser.parse_args()
    rows = {m: summarize(measure(m, METHODS[m], options.repeats)) for m in options.methods}
    publish({"Known slopes": pd.DataFrame(rows).T}, options.out / "grid.md")


if __name__ == "__main__":
    main()
