"""Decisions on flags, and masks of protected cells."""

import io
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_equal

import crm_xp
from crm_xp import InputError, conditional_regression, find_cells, penalized_regression
from tests.helpers import host

METHODS = {
    "cells": lambda table, **options: find_cells(table[list("abcd")], **options),
    "conditional": lambda table, **options: conditional_regression(table, "y", **options),
    "formula": lambda t, **options: conditional_regression(t, "y ~ a+b+c+d+I(a**2)", **options),
    "penalised": lambda table, **options: penalized_regression(table, "y", **options),
}
methods = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


@pytest.fixture
def table(rng):
    """With bad cells at (r10, a), (r20, b), (r30, c) and (r40, d)."""
    X = rng.normal(size=(400, 1)) + 0.4 * rng.normal(size=(400, 4))
    y = X.sum(axis=1) + 0.3 * rng.normal(size=400)
    X[[10, 20, 30, 40], range(4)] += [8, 8, 8, 1e4]
    return pd.DataFrame(X, [f"r{i}" for i in range(400)], list("abcd")).assign(y=y)


def answers(table, *cells):
    rows = [(row, name, table.loc[row, name], *rest) for row, name, *rest in cells]
    return pd.DataFrame(rows, columns=["row", "column", "value", "decision", "corrected"])


@methods
def test_decisions_are_obeyed_and_blame_no_other_cell(method, table):
    decisions = answers(
        table,
        *(("r10", "a", "keep", None), ("r20", "b", "replace", 0.25), ("r30", "c", "", None)),
        *(("r40", "d", " Keep", None), ("r50", "a", "replace", None)),
    )
    before = table.copy()
    fit = pickle.loads(pickle.dumps(method(table, decisions=decisions)))
    assert table.equals(before)
    for row in ("r10", "r40"):
        assert fit.imputed.loc[row].equals(table.loc[row, list("abcd")])
    assert fit.imputed.loc["r20", "b"] == 0.25
    assert fit.cell_outliers.loc["r30", "c"]
    assert 0 < abs(fit.imputed.loc["r50", "a"] - table.loc["r50", "a"]) < 4 * 0.45
    listed = fit.explain(min_probability=0.1).set_index(["row", "column"])
    assert ("r10", "a") not in listed.index
    assert list(listed.loc[("r20", "b"), ["value", "cause"]]) == [table["b"]["r20"], "decided"]


def test_explains_own_table_goes_back_through_a_file(table):
    numbered = table.reset_index(drop=True).drop(columns="y")
    for X, read in [(numbered, pd.read_csv), (pl.from_pandas(numbered), pl.read_csv)]:
        listed = pd.DataFrame(dict(find_cells(numbered).explain())).assign(decision="keep")
        cells = find_cells(X, decisions=read(io.StringIO(listed.to_csv(float_format="%.8g"))))
        assert not np.asarray(cells.cell_outliers)[[10, 20, 30, 40]].any()


def test_arrays_on_every_backend(xp, table):
    X, y = table[list("abcd")].to_numpy(), table["y"].to_numpy()
    decisions = {"row": [20, 10, 7], "column": [1, 0, "y"], "value": [X[20, 1], X[10, 0], y[7]]}
    decisions |= {"decision": ["replace", "keep", "replace"], "corrected": [0.25, None, None]}
    fit = conditional_regression(xp(X), xp(y), decisions=decisions)
    assert_equal(xp.back(fit.imputed)[[10, 20], [0, 1]], [X[10, 0], 0.25])
    assert host(fit.weights)[7] == 0


def test_new_rows_take_decisions(table):
    X = table.drop(columns="y")
    decisions = answers(table, ("r10", "a", "keep", None), ("r20", "b", None, 0.25))
    cleaned, flagged = find_cells(X[50:]).clean(X[:35], decisions=decisions)
    assert (cleaned["a"]["r10"], cleaned["b"]["r20"]) == (X["a"]["r10"], 0.25)
    assert list(flagged.loc[["r10", "r20", "r30"]].sum(axis=1)) == [0, 1, 1]


def test_the_model_learns_from_kept_cells(rng):
    X = pd.DataFrame(rng.normal(size=(600, 1)) + 0.4 * rng.normal(size=(600, 3)))
    X.loc[:29, 0] += rng.choice([-1, 1], 30) * rng.uniform(4, 6, 30)
    before = find_cells(X)
    after = find_cells(X, decisions=before.explain().query("row < 24").assign(decision="keep"))
    new = pd.DataFrame([[2.5, 0, 0]])
    chances = [
        cells.explain(new, 0).query("column == 0")["probability"] for cells in (before, after)
    ]
    odds = [(chance / (1 - chance)).item() for chance in chances]
    assert odds[1] < odds[0] < 1


def test_draws_leave_reviewed_cells_alone(table):
    decisions = answers(table, ("r10", "a", "keep", None), ("r20", "b", None, 0.25))
    for drawn in find_cells(table, decisions=decisions).sample(2):
        assert (drawn["a"]["r10"], drawn["b"]["r20"]) == (table["a"]["r10"], 0.25)


@pytest.mark.parametrize("method", [conditional_regression, penalized_regression])
@pytest.mark.parametrize("family", ["normal", "poisson"])
def test_responses_are_kept_corrected_or_left_out(method, family, table, rng):
    table["y"] = 1.0 * rng.poisson(np.exp(2 + table["y"] / 10))
    table.loc[["r1", "r2", "r3"], "y"] = 90
    decisions = answers(
        table, ("r1", "y", "keep", None), ("r2", "y", None, 8), ("r3", "y", "replace", None)
    )
    assert method(table, "y", family=family).rejected_rows[1:4].all()
    fit = method(table, "y", family=family, decisions=decisions)
    assert not fit.rejected_rows[1:4].any()
    assert fit.weights[1] > 0 == fit.weights[3]
    assert abs(fit.residuals[2]) < 15


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"row": "gone"}, "row 'gone', column 'a' names a row that X does not have"),
        ({"column": "e"}, "column 'e' names a column that X does not have"),
        ({"value": 1.5}, "row 'r10', column 'a' was made for the value 1.5, but the cell now"),
        ({"decision": "maybe"}, "row 'r10', column 'a' is 'maybe'"),
        ({"corrected": 3}, "is 'keep', but it has a corrected value too"),
        ({"decision": "replace", "corrected": "3,5"}, "'3,5', which is no finite number"),
    ],
)
def test_a_decision_that_does_not_fit_is_named(change, message, table):
    with pytest.raises(InputError, match=message):
        find_cells(table, decisions=answers(table, ("r10", "a", "keep", None)).assign(**change))


def test_a_decision_that_cannot_be_applied_is_refused(table):
    table = table.assign(y=np.exp(table["y"] / 5), w=1.0)
    table.loc["r2", "y"] = np.nan
    for formula, cell, message in [
        ("np.log(y) ~ a", ("r1", "y"), r"gives the response np.log\(y\)"),
        ("y ~ a", ("r1", "w"), "gives the sample_weight"),
        ("y ~ a", ("r2", "y"), "missing response"),
    ]:
        decisions = answers(table, (*cell, None, 2.0))
        with pytest.raises(InputError, match=message):
            conditional_regression(
                table, formula, sample_weight="w", missing_y="drop", decisions=decisions
            )
    with pytest.raises(InputError, match="'correction': name it"):
        find_cells(table, decisions=decisions.rename(columns={"corrected": "Correction"}))


def test_a_kept_count_cannot_reverse_a_slope(rng):
    X = rng.normal(size=(300, 2))
    y, row = 1.0 * rng.poisson(np.exp(1 + 0.4 * X[:, 0])), int(np.argmin(X[:, 0]))
    y[row] = 5000
    decisions = {"row": [row], "column": ["y"], "value": [5000], "decision": ["keep"]}
    fit = conditional_regression(X, y, family="poisson", decisions=decisions)
    assert fit.weights[row] > 0
    assert abs(fit.coef[0] - 0.4) < 4 * 0.033


def test_two_answers_for_one_cell(table):
    decisions = answers(table, ("r10", "a", "keep", None), ("r10", "a", "replace", None))
    with pytest.raises(InputError, match="twice"):
        find_cells(table, decisions=decisions)


@methods
def test_a_mask_protects_exactly_its_cells(method, table):
    mask = pd.DataFrame(False, table.index, table.columns[::-1])
    mask.loc["r10", "a"] = mask.loc["r40", "d"] = True
    flagged = method(table, protect=mask).cell_outliers
    assert list(flagged.loc[["r10", "r20", "r30", "r40"]].sum(axis=1)) == [0, 1, 1, 0]


def test_a_protected_cell_was_not_swapped(rng):
    X = np.round(rng.normal([170, 70, 40], 3, (400, 3)), 1)
    X[:3, :2] = X[:3, 1::-1].copy()
    mask = np.zeros(X.shape, bool)
    mask[0, 0] = True
    cells = find_cells(X, protect=mask)
    assert_allclose(cells.imputed[1, :2], X[1, 1::-1])
    assert cells.imputed[0, 0] == X[0, 0] != cells.imputed[0, 1]


def test_a_mask_in_a_wide_table(rng):
    X, mask = rng.normal(size=(40, 60)), np.zeros((40, 60), bool)
    X[:2, 0], mask[0, 0] = 12, True
    assert list(find_cells(X, protect=mask).cell_outliers[:2, 0]) == [False, True]


def test_other_forms_of_protect_are_refused(table):
    X, y = table.drop(columns="y"), table["y"]
    for protect in [X.isna()[1:], X.isna().astype(int), X.isna()[["a"]], {"a": False}]:
        with pytest.raises(InputError, match="protect is a"):
            find_cells(X, protect=protect)
    with pytest.raises(InputError, match="protect is a table, but here takes"):
        crm_xp.crm(X, y, protect=X.isna())
    with pytest.raises(InputError, match="protect is a table, but a CellCleaner"):
        crm_xp.CellCleaner(protect=X.isna()).fit(X)
