import pickle
import re

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import crm_xp
from crm_xp import find_cells
from tests import stored_fits
from tests.methods.test_faults import people, with_faults

N = 1500  # rows, from which normal tails are not mistaken for heavy ones
FIELDS = ["row", "column", "value", "imputed", "lower", "upper", "probability", "cause", "because"]


@pytest.fixture
def table(rng):
    frame = pd.DataFrame(
        with_faults(people(rng, N)), 100 + np.arange(N), ["height", "weight", "waist"]
    )
    frame.loc[120] = [185, 82, 130]
    frame.loc[121] = [188, 90, 64]
    frame.loc[122:125, "waist"] = -999
    return frame.assign(noise=rng.normal(size=N))


def test_each_flag_has_a_cause_and_a_sentence(table):
    table.loc[130, "noise"] = 4.25
    cells = find_cells(table, bounds={"noise": (None, 4)})
    listed = cells.explain()
    assert list(listed) == FIELDS
    assert listed["probability"].is_monotonic_decreasing
    assert len(listed) == cells.cell_outliers.to_numpy().sum()
    listed = listed.set_index(["row", "column"])
    for (row, column), cell in listed.iterrows():
        assert (cell["value"], cell["imputed"]) == (
            table.at[row, column],
            cells.imputed.at[row, column],
        )
        assert cell["lower"] <= cell["imputed"] <= cell["upper"]
    height, weight = table.loc[111, ["height", "weight"]]
    said = {
        (111, "height"): ("swap", f"height {height:g} and weight {weight:g} look swapped"),
        (105, "waist"): ("decimal slip", "times 10; usually"),
        (103, "height"): ("decimal slip", "divided by 100"),
        (108, "weight"): ("sign", "wrong sign"),
        (120, "waist"): ("extreme", "height is 185"),
        (121, "waist"): ("inconsistent", "weight is 90"),
        (123, "waist"): ("code", "waist -999 looks like a code"),
        (130, "noise"): ("out of bounds", "noise 4.25 is above its bound of 4"),
    }
    for cell, (cause, words) in said.items():
        assert listed.at[cell, "cause"] == cause
        assert words in listed.at[cell, "because"]
    assert "noise is" not in " ".join(listed["because"])


@pytest.mark.parametrize(("n", "p", "covered"), [(2000, 5, 0.95), (60, 100, 0.9)])
def test_the_range_holds_most_good_cells(n, p, covered, rng):
    X = np.exp(0.5 * (rng.normal(size=(n + 500, 1)) + 0.5 * rng.normal(size=(n + 500, p))))
    listed = find_cells(X[:n]).explain(X[n:], min_probability=0)
    assert len(listed) == 500 * p
    inside = (listed["lower"] <= listed["value"]) & (listed["value"] <= listed["upper"])
    assert inside.mean() == pytest.approx(covered, abs=0.025)
    assert np.median(np.log(listed["upper"] / listed["lower"])) < 1.4  # A column alone gives 2.2.


def test_near_misses_follow_the_flags(table):
    cells = find_cells(table)
    flagged, more = cells.explain(), cells.explain(min_probability=0.002)
    pd.testing.assert_frame_equal(more[: len(flagged)], flagged)
    near = more[len(flagged) :]
    assert len(near) > 0
    assert near["probability"].between(0.002, 0.5).all()
    assert (cells.explain(min_probability=1)["probability"] == 1).all()
    with pytest.raises(crm_xp.InputError, match="min_probability"):
        cells.explain(min_probability=2)


def test_a_broken_sum_stands_above_doubtful_values(rng):
    parts = rng.normal(50, 5, size=(1000, 2)).round(1)
    frame = pd.DataFrame(np.c_[parts, parts.sum(1), rng.normal(size=1000)], columns=list("abtz"))
    frame.loc[0, "t"] += 12
    frame.loc[1:5, "z"] = [5.5, -6, 6.5, -7, 7.5]
    cells = find_cells(frame)
    first = cells.explain().iloc[0]
    assert (first["row"], first["lower"]) == (0, first["upper"])
    assert "exact relation" in first["because"]
    assert "t = a + b" in str(cells.summary())


def test_a_label_is_named_by_its_level(rng):
    site = rng.choice(["hill", "port", "town"], 600)
    frame = pd.DataFrame({"site": site, "heat": 8.0 * (site == "port") + rng.normal(size=600)})
    new = pd.DataFrame({"site": ["port", "town"], "heat": [30.0, 30.0]})
    because = find_cells(frame).explain(new).sort_values("row")["because"].tolist()
    assert because[0].endswith("where site is port")
    assert because[1].endswith(("where site is town", "where site is not port"))


@pytest.mark.parametrize(
    "model", [crm_xp.ConditionalRegressor(), crm_xp.PenalizedRegressor(), crm_xp.CRMRegressor()]
)
def test_a_rejected_response_is_listed(model, rng):
    X = pd.DataFrame(people(rng, N), columns=["height", "weight", "waist"])
    true = X @ [0.1, 0.2, 0.1]
    y = (true + 0.3 * rng.normal(size=N)).rename("dose")
    y[7], X.loc[9, "waist"] = 123.4, 190.3
    listed = model.fit(X, y).explain().set_index(["row", "column"])
    response = listed.loc[7, "dose"]
    assert (response["value"], response["cause"]) == (123.4, "extreme")
    assert response["lower"] < true[7] < response["upper"] < true[7] + 1
    assert response["probability"] > 0.99
    assert listed.at[(9, "waist"), "cause"] == "extreme"


def test_crm_judges_no_new_rows(rng):
    X = people(rng, N)
    with pytest.raises(crm_xp.InputError, match="conditional_regression"):
        crm_xp.crm(X, X.sum(1) + rng.normal(size=N)).explain(X)


def test_every_kind_of_input_gets_the_same_list(xp, table):
    X = table.to_numpy()
    y = np.arange(N, dtype=float) % 7 + 1000 * (np.arange(N) == 50)
    expected = crm_xp.conditional_regression(table, y).explain()
    for given in (pl.DataFrame(table.to_dict("list")), xp(X)):
        fit = crm_xp.conditional_regression(given, y if hasattr(given, "columns") else xp(y))
        assert_array_equal(fit.explain()["row"], expected["row"] - 100)
        assert_allclose(fit.explain()["upper"], expected["upper"], rtol=1e-6)
        assert "y" in list(fit.explain()["column"])
        assert len(fit.explain(given[40:45, :])) == 0


def test_dask_rows_are_explained_lazily(table):
    cleaner = crm_xp.CellCleaner().fit(table)
    listed = cleaner.explain(dd.from_pandas(table, 3)).compute()
    assert sorted(listed["because"]) == sorted(cleaner.explain(table)["because"])
    X = da.from_array(table.to_numpy(), chunks=(100, 4))
    fit = crm_xp.distributed.conditional_regression(X, np.arange(N, dtype=float) % 7)
    assert sorted(fit.explain(X).compute()["row"]) == sorted(fit.explain(table.to_numpy())["row"])
    with pytest.raises(crm_xp.InputError, match=r"explain\(X\)"):
        fit.explain()


@pytest.mark.filterwarnings("ignore::crm_xp.DataWarning")
@pytest.mark.parametrize("version", [0, 1])
def test_fits_of_earlier_releases_can_be_explained(version):
    entries, _ = pickle.loads((stored_fits.FOLDER / f"format-{version}-frames.pickle").read_bytes())
    fits = [pickle.loads(entries[name][0]) for name in ("crm", "conditional")]
    if version == 0:
        with pytest.raises(crm_xp.CRMError, match="refit"):
            fits.pop().explain()
    for fit in fits:
        listed = fit.explain()
        assert (listed["column"] != "y").sum() == len(fit.flagged_cells())


def test_another_unit_is_pointed_out_and_scattered_errors_are_not(rng):
    X = (people(rng, 1000) / [2.54, 1, 1]).round()
    other, shifted = X.copy(), X.copy()
    other[:40, 0] = (2.54 * X[:40, 0]).round()
    shifted[:80, 1] += (rng.uniform(3, 20, 80) * 11).round()
    cells = find_cells(other)
    factor = re.search(r"cells of x0 are about (\S+) times what is expected", str(cells.summary()))
    assert float(factor[1]) == pytest.approx(2.54, abs=0.1)
    assert sum("another unit" in because for because in cells.explain()["because"]) >= 34
    assert "units" not in str(find_cells(shifted).summary())


def test_the_summary_counts_by_cause_and_keeps_names_as_text(table):
    table.loc[140, "waist"] = np.nan
    summary = crm_xp.CellCleaner().fit(table.rename(columns={"waist": "<b>w</b>"})).summary()
    header, *rows = (line.split("   ") for line in str(summary).splitlines()[2:7])
    header, row = ([cell.strip() for cell in line if cell.strip()] for line in (header, rows[2]))
    counts = dict(zip(header, row[1:], strict=True))
    assert [counts[name] for name in ("code", "decimal slip", "swap", "missing")] == list("4101")
    assert "-999 in <b>w</b> (4 cells)" in str(summary)
    assert "<b>" not in summary._repr_html_()
    assert "&lt;b&gt;w&lt;/b&gt;" in summary._repr_html_()


def test_the_plot_of_a_column(table):
    cells = find_cells(table.assign(sex=np.resize(["f", "m"], N)))
    ax = crm_xp.plot.column(cells, "waist", Figure().subplots())
    points = {part.get_label(): part.get_offsets() for part in ax.collections}
    assert len(points["not flagged"]) == N - cells.cell_outliers["waist"].sum()
    assert {"code (4)", "decimal slip (1)"} <= set(points)
    assert_allclose(points["extreme (1)"], [[cells.imputed.at[120, "waist"], 130]])
    for name, message in {"sex": "labels", "hip": "not a column"}.items():
        with pytest.raises(crm_xp.InputError, match=message):
            crm_xp.plot.column(cells, name)
