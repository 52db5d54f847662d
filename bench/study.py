"""Rerun the simulation study of the CRM paper and harder scenarios; write tables and figures."""

from itertools import chain
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

import crm_xp
from crm_xp.datasets import Simulation, make_cellwise

from .methods import METHODS, Outcome, ols
from .parallel import on_all_cores
from .reporting import make_parser, publish

MEASURES = [
    "MSEP",
    "MSEP on imputed X",
    "MAE",
    "MAE over clean OLS",
    "RMSEI",
    "precision",
    "recall",
]
SWEEPS = {"k": range(9), "row_fraction": np.arange(11) / 20}
AXES = {"k": "size of the outliers, k", "row_fraction": "share of rows contaminated"}


SCATTERED = {"row_fraction": 0, "scattered": 0.05}
SCENARIOS: dict[object, dict] = {
    "the paper's": {},
    "clean": {"row_fraction": 0},
    "k = 3": {"k": 3},
    "30% of rows": {"row_fraction": 0.3},
    "10% of y raised by 30": {"y_outliers": 0.1},
    "5% of cells scattered": SCATTERED,
    "the same, p = 15, k = 4": SCATTERED | {"p": 15, "k": 4, "structure": "decaying"},
    "scattered, both signs": SCATTERED | {"both_signs": True},
}
TESTED = ["clean", "the paper's", "5% of cells scattered", "the same, p = 15, k = 4"]


def score(outcome: Outcome, data: Simulation) -> dict[str, float]:
    truth, untouched = np.r_[data.intercept, data.coef], ~data.cells.any(axis=1) & ~data.y_outliers
    errors = (outcome.predict(data.X) - data.y)[untouched]
    scores = {
        "MSEP": np.mean(errors**2) if untouched.any() else np.nan,
        "MAE": np.abs(outcome.coef - truth).mean(),
        "floor": np.abs(ols(data.X_clean, data.y_clean).coef - truth).mean(),
    }
    if outcome.cells is None:
        return scores
    flagged = outcome.cells.cell_outliers
    found = (flagged & data.cells).sum()
    errors = (outcome.predict(outcome.cells.imputed) - data.y)[untouched]
    return scores | {
        "MSEP on imputed X": np.mean(errors**2) if untouched.any() else np.nan,
        "RMSEI": np.sqrt(np.mean((outcome.cells.imputed - data.X_clean) ** 2)),
        "precision": found / flagged.sum() if flagged.any() and data.cells.any() else np.nan,
        "% of clean cells flagged": 100 * flagged[~data.cells].mean(),
        "recall": found / data.cells.sum() if data.cells.any() else np.nan,
    }


def simulate(name: str, settings: dict[object, dict], repeats: int) -> pd.DataFrame:
    """One row of scores for each setting, repeat and method. The seeds are 0, 1, 2, ..."""

    def run(label: object, seed: int) -> list[dict]:
        data = make_cellwise(random_state=seed, **settings[label])
        return [
            {"setting": label, "method": method} | score(fit(data.X, data.y), data)
            for method, fit in METHODS.items()
        ]

    # The sweeps go past the breakdown point on purpose.
    scores = on_all_cores(name, run, settings, range(repeats), ignore=crm_xp.DataWarning)
    return pd.DataFrame(chain(*scores))


def new_row_errors(name: str, repeats: int) -> pd.Series:
    """Errors on 400 new rows that are contaminated like the 400 of the fit."""

    def squares(seed: int) -> dict[str, float]:
        data = make_cellwise(800, random_state=seed, **SCENARIOS[name])
        (X, X_new), (y, y_new) = np.split(data.X, 2), np.split(data.y, 2)
        fit = crm_xp.conditional_regression(X, y)
        predictions = {
            "CRM": crm_xp.crm(X, y).predict(X_new),
            "conditional, clean=False": fit.predict(X_new, clean=False),
            "conditional": fit.predict(X_new),
        }
        return {method: np.mean((p - y_new) ** 2) for method, p in predictions.items()}

    found = on_all_cores(f"new rows, {name}", squares, range(repeats), ignore=crm_xp.DataWarning)
    return pd.DataFrame(found).mean() ** 0.5


def many_rows_error(name: str, repeats: int) -> pd.Series:
    """The slopes' error at 200,000 x 10, where a bias shows, over that of clean least squares."""

    def errors(seed: int) -> dict[str, float]:
        data = make_cellwise(
            200_000, 10, structure="decaying", random_state=seed, **SCENARIOS[name]
        )
        fits = {method: METHODS[method](data.X, data.y) for method in ("CRM", "conditional", "MM")}
        fits["floor"] = ols(data.X_clean, data.y_clean)
        return {method: np.abs(fit.coef[1:] - data.coef).mean() for method, fit in fits.items()}

    found = pd.DataFrame(
        on_all_cores(name, errors, range(repeats), ignore=crm_xp.DataWarning)
    ).mean()
    return found.drop("floor") / found["floor"]


def means(scores: pd.DataFrame) -> pd.DataFrame:
    table = scores.groupby(["setting", "method"], sort=False).mean()
    return table.assign(**{"MAE over clean OLS": table["MAE"] / table["floor"]})


def by_method(scores: pd.DataFrame, measure: str) -> pd.DataFrame:
    return means(scores)[measure].unstack().loc[scores["setting"].unique(), list(METHODS)]


def scale_axis(ax: Axes, measure: str) -> None:
    """Errors go on a log scale, labelled in plain numbers."""
    if measure in ("MSEP", "MAE"):
        ax.set_yscale("log")
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        ax.yaxis.set(major_formatter="{x:g}", minor_formatter=NullFormatter())
    elif measure != "RMSEI":
        ax.set_ylim(-0.03, 1.03)


def draw_boxes(scores: pd.DataFrame, path: Path) -> None:
    figure = Figure(figsize=(12, 3.8), layout="constrained")
    measures = ["MSEP", "MAE", "RMSEI", "precision", "recall"]
    for ax, measure in zip(
        figure.subplots(1, 5, width_ratios=[2, 2, 1, 1, 1]), measures, strict=True
    ):
        groups = scores.dropna(subset=measure).groupby("method", sort=False)[measure]
        values = dict(list(groups))
        if measure not in ("MSEP", "MAE"):
            values["DDC"] = values.pop("DDC-MM")
            del values["DDC-OLS"]
        ax.boxplot(values.values(), tick_labels=list(values), flierprops={"markersize": 3})
        ax.set_title(measure)
        scale_axis(ax, measure)
        ax.tick_params(axis="x", rotation=90)
    figure.savefig(path, dpi=110)


def draw_sweeps(sweeps: dict[str, pd.DataFrame], path: Path) -> None:
    figure = Figure(figsize=(12, 6.5), layout="constrained")
    for axes, (parameter, scores) in zip(figure.subplots(2, 4), sweeps.items(), strict=True):
        for ax, measure in zip(axes, ["MSEP", "MAE", "precision", "recall"], strict=True):
            table = by_method(scores, measure)
            for method, marker in zip(METHODS, "oPs^vD*", strict=False):
                ax.plot(table[method], marker=marker, ms=4, lw=1, label=method)
            ax.set(xlabel=AXES[parameter], ylabel=measure)
            scale_axis(ax, measure)
            ax.grid(alpha=0.3)
    figure.legend(
        *ax.get_legend_handles_labels(), loc="outside upper center", ncols=7, frameon=False
    )
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = make_parser("study", __doc__)
    parser.add_argument("--repeats", type=int, default=100, help="a tenth as many in the sweeps")
    options = parser.parse_args()
    few = max(1, options.repeats // 10)
    scenarios = simulate("scenarios", SCENARIOS, options.repeats)
    new_rows = {name: new_row_errors(name, options.repeats) for name in TESTED}
    sweeps = {
        name: simulate(f"sweep of {name}", {value: {name: value} for value in values}, few)
        for name, values in SWEEPS.items()
    }
    paper = scenarios[scenarios["setting"] == "the paper's"]
    conditional = means(scenarios).xs("conditional", level="method")
    tables = {
        "The paper's study": means(paper).loc["the paper's", MEASURES].T,
        "MAE over clean OLS": by_method(scenarios, "MAE over clean OLS"),
        "The conditional method's cells": conditional[[*MEASURES[-3:], "% of clean cells flagged"]],
        "Root mean square error on new rows": pd.DataFrame(new_rows).T,
        "Many rows": pd.DataFrame({name: many_rows_error(name, few) for name in TESTED[1:3]}).T,
    }
    tables |= {f"MAE by {AXES[name]}": by_method(scores, "MAE") for name, scores in sweeps.items()}
    publish(tables, options.out / "study.md")
    draw_boxes(paper, options.out / "study.png")
    draw_sweeps(sweeps, options.out / "sweeps.png")


if __name__ == "__main__":
    main()
