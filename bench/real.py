"""Score the methods on public tables, as published and with errors put in.

Errors are mean absolute errors on a held-out 30% of the rows, over that of least squares on the
unspoiled training rows. "line" uses the coefficients alone and "predict" the method's own
prediction, both on unspoiled rows; "dirty" predicts rows that are spoiled like the training rows.

--sweep scores 167 further tables instead, on one split, for the worst cases as well as the mean.
"""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import gmean
from sklearn.linear_model import HuberRegressor, LinearRegression
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import crm_xp

from .parallel import on_all_cores
from .reporting import make_parser, publish
from .tables import ERRORS, FURTHER, SOURCES, SWEEP, Sample

MODELS: dict[str, Callable[[], Any]] = {
    "conditional": crm_xp.ConditionalRegressor,
    "CRM": crm_xp.CRMRegressor,
    "MM": crm_xp.MMRegressor,
    "Huber": lambda: make_pipeline(StandardScaler(), HuberRegressor()),
    "least squares": lambda: make_pipeline(StandardScaler(), LinearRegression(tol=1e-10)),
}
POOR = 1.25  # times the error of least squares
SWEPT_ERRORS = ("untouched", "scattered", "slips", "long")


def flag_scores(flagged: np.ndarray, bad: np.ndarray) -> dict[str, float]:
    if not bad.any():
        return {"% flagged": 100 * flagged.mean()}
    return {"F1": 2 * (flagged & bad).sum() / (flagged.sum() + bad.sum())}


def fault_scores(cells: crm_xp.CellFit, seen: Sample, true: np.ndarray) -> dict[str, float]:
    """A cell that was made 0 cannot be restored, and does not count."""
    listed, right = cells.explain(), np.isclose(cells.imputed, true, rtol=1e-9, atol=0)
    named = listed[np.isin(listed["cause"], ["decimal slip", "sign", "swap"])]
    moved = seen.bad & (seen.X != 0)
    return {
        "% restored": 100 * right[moved].mean() if moved.any() else np.nan,
        "flags": len(listed),
        "named": len(named),
        "named right": right[named["row"], named["column"]].sum(),
    }


def score(
    methods: Sequence[str], kinds: Sequence[str], source: str, seed: int
) -> list[dict[str, Any]]:
    whole, rng, found = Sample.read(source), np.random.default_rng(seed), []
    split = train_test_split(np.arange(len(whole.y)), test_size=0.3, random_state=seed)
    train, test = map(whole.take, split)
    # Where y is all but exact, a ratio of two tiny errors would be noise.
    least = 0.02 * np.abs(test.y - np.median(test.y)).mean()

    def error(predicted: np.ndarray) -> float:
        return max(np.abs(predicted - test.y).mean(), least)

    limit = error(MODELS["least squares"]().fit(train.X, train.y).predict(test.X))
    for errors in kinds:
        seen, dirty = train.spoiled(errors, rng), test.spoiled(errors, rng)
        cells = crm_xp.find_cells(seen.X)
        found_by = flag_scores(cells.cell_outliers, seen.bad) | fault_scores(cells, seen, train.X)
        scores = {"find_cells": found_by}
        for name in methods:
            with warnings.catch_warnings(record=True, action="always") as caught:
                model = MODELS[name]().fit(seen.X, seen.y)
            predicted = {"predict": model.predict(test.X), "dirty": model.predict(dirty.X)}
            plain = {"clean": False} if name == "conditional" else {}
            predicted["line"] = model.predict(test.X, **plain)
            scores[name] = {key: error(value) / limit for key, value in predicted.items()}
            scores[name]["warned"] = any("Redundant" not in str(w.message) for w in caught)
            if errors == "untouched" and hasattr(model, "predict_interval"):
                lower, upper = model.predict_interval(test.X).T
                scores[name]["% covered"] = 100 * np.mean((lower <= test.y) & (test.y <= upper))
            if hasattr(model, "cell_outliers_"):
                scores[name] |= flag_scores(model.cell_outliers_, seen.bad)
        found += [{"method": m, "errors": errors, "table": source} | s for m, s in scores.items()]
    return found


def summarize(scores: pd.DataFrame) -> pd.DataFrame:
    """Each cell lists the kinds of error in order."""
    tables = scores.groupby(["method", "errors", "table"], sort=False).mean()
    summary = tables.groupby(["method", "errors"], sort=False).agg(
        **{name: (name, gmean) for name in ("line", "predict", "dirty")},
        **{"worst predict": ("predict", "max"), "% flagged": ("% flagged", "mean")},
        F1=("F1", "mean"),
        **{"% covered": ("% covered", "mean")},
    )
    summary.loc[(slice(None), "untouched"), "dirty"] = np.nan
    by_method = summary.groupby("method", sort=False)
    listed = by_method.agg(lambda values: " / ".join(f"{v:.2f}" for v in values.dropna()))
    return listed.loc[[*MODELS, "find_cells"]]


def worst_cases(scores: pd.DataFrame) -> pd.DataFrame:
    def describe(one: pd.DataFrame) -> pd.Series:
        poor = one["predict"].dropna() > POOR
        return pd.Series(
            {
                "predict": gmean(one["predict"]),
                "worst": one["predict"].max(),
                f"% over {POOR}": 100 * poor.mean(),
                "% so, and silent": 100 * (poor & (one["warned"].dropna() == 0)).mean(),
                "% warned": 100 * one["warned"].mean(),
                "dirty": gmean(one["dirty"]),
                "% flagged": one["% flagged"].mean(),
                "most % flagged": one["% flagged"].max(),
                "F1": one["F1"].mean(),
                "% restored": one["% restored"].mean(),
                "% named": 100 * one["named"].sum() / max(one["flags"].sum(), 1),
                "% of those right": 100 * one["named right"].sum() / max(one["named"].sum(), 1),
            }
        )

    return scores.groupby(["method", "errors"]).apply(describe)


def main() -> None:
    parser = make_parser("real", __doc__)
    parser.add_argument("--splits", type=int, default=5)
    parser.add_argument(
        "--sweep", nargs="*", choices=list(MODELS), help="the methods; by default all"
    )
    options, tables = parser.parse_args(), {}
    if options.sweep is not None:
        run = partial(score, options.sweep or list(MODELS), SWEPT_ERRORS)
        scores = pd.DataFrame(chain(*on_all_cores("sweep", run, SWEEP, [0], ignore=UserWarning)))
        publish({"The sweep": worst_cases(scores)}, options.out / "sweep.md")
        return
    for title, sources in {"Sixteen tables": SOURCES, "Fourteen more": FURTHER}.items():
        axes = sources.strip().splitlines(), range(options.splits)
        scores = on_all_cores(
            title, partial(score, list(MODELS), ERRORS), *axes, ignore=UserWarning
        )
        tables[f"{title}: {' / '.join(ERRORS)}"] = summarize(pd.DataFrame(chain(*scores)))
    publish(tables, options.out / "real.md")


if __name__ == "__main__":
    main()
