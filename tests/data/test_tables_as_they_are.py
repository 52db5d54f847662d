"""A frame is cleaned as it comes, and keeps its columns, its types and its good cells."""

import pickle
from decimal import Decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal, assert_series_equal

import crm_xp
from crm_xp import DataWarning, InputError, find_cells
from crm_xp._data.inputs.groups import read_groups
from crm_xp._data.inputs.table import read_table

N = 300


def measurements():
    rng = np.random.default_rng(0)
    X = 50 + 8 * (rng.normal(size=(N, 1)) + 0.3 * rng.normal(size=(N, 3)))
    return pd.DataFrame(X, columns=list("abc"), index=np.arange(N)[::-1]), rng


def carried_columns(rng):
    days = pd.to_timedelta(rng.integers(0, 900, N), unit="D")
    return {
        "order": [f"ORD-{k}" for k in range(N)],
        "CustomerId": np.r_[10**17 + 1, rng.integers(100, 200, N - 1)],
        "PID": rng.permutation(N) * 7,
        "line": rng.permutation(N) + 1,
        "sent": pd.Timestamp("2023-01-01", tz="Europe/Paris") + days,
        "day": np.resize(["2023-01-05", "2023-01-06", None], N),
        "wait": days,
        "blank": np.nan,
        "tags": [["x"] * (k % 3) for k in range(N)],
        "remark": ["left at the door", "called them twice", "box was wet"] + [None] * (N - 3),
    }


def test_identifiers_text_and_dates_are_carried_and_change_no_answer():
    numbers, rng = measurements()
    numbers.iloc[5, 1] += 40
    others = carried_columns(rng)
    table = numbers.assign(**others)[["order", "a", *list(others)[1:], "b", "c"]]
    cells, alone = find_cells(table), find_cells(numbers)
    assert_frame_equal(cells.imputed, table.assign(**alone.imputed))
    assert_frame_equal(cells.explain(), alone.explain())
    assert_frame_equal(cells.cell_outliers[list("abc")], alone.cell_outliers)
    assert not cells.cell_outliers[list(others)].any(axis=None)
    assert not cells.cell_deviations[list(others)].any(axis=None)
    assert_frame_equal(cells.sample(1)[0], table.assign(**alone.sample(1)[0]))
    small = pickle.loads(pickle.dumps(cells.without_data()))
    assert_frame_equal(small.clean(table[:9])[0], table[:9].assign(**alone.clean(numbers[:9])[0]))
    assert (
        "CustomerId (identifiers), PID (identifiers), line (row numbers), sent (dates"
        in " ".join(str(cells.summary()).split())
    )
    crm_xp.plot.cell_map(cells, Figure().subplots())
    with pytest.raises(InputError, match="'line' was not examined"):
        crm_xp.plot.column(cells, "line")
    with pytest.raises(InputError, match=r"'order'.*identifier"):
        crm_xp.conditional_regression(table, "a")
    with pytest.raises(InputError, match="no column of numbers or labels"):
        find_cells(table[list(others)])


@pytest.mark.parametrize("name", ["humid", "key_presses", "year"])
def test_a_measurement_is_not_taken_for_an_identifier(name):
    values = np.arange(N) // (1 if name == "year" else 2)
    assert read_table(pd.DataFrame({name: values}), carry=True).schema.features == [name]


def test_a_sparse_rating_is_a_label():
    table = measurements()[0].assign(pool=["Ex", "Ex", "Gd", "TA", "Fa"] + [None] * (N - 5))
    with pytest.warns(DataWarning, match="'pool' is missing in"):
        assert read_table(table).schema.columns[3].levels == ("Ex", "Fa", "Gd", "TA")


@pytest.mark.parametrize("form", ["{}", "CHF {}.50", "{},50 EUR", "({}.00)", "$({})", "R$ {}"])
def test_amounts_as_text_are_never_labels(form):
    table = measurements()[0].assign(fee=[form.format(k % 7) for k in range(N)])
    with pytest.raises(InputError, match="'fee' holds numbers saved as text"):
        read_table(table)
    with pytest.warns(DataWarning, match="'fee' is not examined"):
        assert read_table(table, carry=True).schema.features == list("abc")


@pytest.fixture(scope="module")
def whole():
    table = measurements()[0].round().astype("int64")
    table.iloc[5, 1] += 40
    return table, find_cells(table)


def test_integers_are_rounded_alike_everywhere(whole):
    table, cells = whole
    exact = find_cells(table.astype(float)).imputed
    assert exact.iloc[5, 1] % 1
    assert_frame_equal(cells.imputed, exact.round().astype("int64"))
    for listed in (cells.explain(), cells.flagged_cells(), cells.explain(table)):
        assert listed.imputed[0] == cells.imputed.iloc[5, 1]
    assert (cells.sample(1)[0].dtypes == "int64").all()
    answer = cells.explain()[:1].assign(decision="replace", corrected=41.5)
    assert cells.clean(table, answer)[0].iloc[5, 1] == 41.5
    assert find_cells(table, decisions=answer).sample(1)[0].iloc[5, 1] == 41.5


DECIMAL = pd.ArrowDtype(pa.decimal128(21, 2))


@pytest.mark.parametrize(
    "dtype", ["uint8", "Int16", "int32[pyarrow]", "float32", "Float64", DECIMAL]
)
def test_pandas_dtypes_are_kept(whole, dtype):
    table, cells = whole
    given = table.astype(dtype)
    assert_frame_equal(cells.clean(given)[0], cells.clean(table)[0].astype(dtype))
    assert_frame_equal(given, table.astype(dtype))


@pytest.mark.parametrize("dtype", [pl.UInt8, pl.Int128, pl.Float32, pl.Decimal(9, 2)])
def test_polars_dtypes_are_kept(whole, dtype):
    table, cells = whole
    table = table.astype("Int64").mask(table == 50)
    expected = pl.from_pandas(cells.clean(table)[0]).cast(dtype)
    cleaned = cells.clean(pl.from_pandas(table).cast(dtype))[0]
    assert cleaned.schema == expected.schema
    assert cleaned.equals(expected)


def test_mixed_types_with_gaps_keep_their_good_cells_and_do_not_overflow():
    table, rng = measurements()
    total = (table.a.round() * 3 - 40).clip(-128, 127)
    table = table.assign(
        total=total.astype("Int8"),
        price=[Decimal(f"{value:.2f}") for value in table.b + rng.normal(size=N)],
        paid=pd.array(rng.random(N) < 0.5, "boolean"),
        site=pd.arrays.ArrowExtensionArray(pa.array(rng.choice(["u", "v"], N)).dictionary_encode()),
    )
    top = table.a.idxmax()
    table.loc[top, ["total", "price", "paid", "site"]] = None
    cells = find_cells(table)
    assert_series_equal(cells.imputed.dtypes, table.dtypes)
    alone = cells.clean(table.loc[[top]])[0]  # Its price is just None, which has no type.
    assert_series_equal(alone.dtypes, table.astype({"price": float}).dtypes)
    assert cells.imputed.total[top] > 120
    assert isinstance(cells.imputed.price[top], Decimal)
    assert cells.imputed.notna().all(axis=None)
    kept = ~cells.repaired_rows & (table.index != top)
    assert_frame_equal(cells.imputed[kept].astype(object), table[kept].astype(object))


def test_long_polars_integers_keep_their_digits():
    table = pl.from_pandas(measurements()[0])
    table = table.with_columns(mass=(pl.col("a") * 1e18).cast(pl.Int128) + 1)
    cells = find_cells(table, missing_values=-1, protect=["mass"])
    assert cells.imputed["mass"].to_list() == table["mass"].to_list()


def test_a_cleaner_keeps_the_types_of_a_dask_frame(whole):
    table = whole[0].reset_index(drop=True).astype({"a": "float32", "c": "Int16"})
    table["sent"] = pd.Timestamp("2023-01-01")
    cleaner = crm_xp.CellCleaner().fit(table)
    lazy = cleaner.transform(dd.from_pandas(table, 2))
    assert_series_equal(lazy.dtypes, table.dtypes)
    assert_frame_equal(lazy.compute(scheduler="sync"), cleaner.transform(table))


def with_dummies():
    table, rng = measurements()
    level, gaps = rng.integers(0, 3, N), rng.random(N) < 0.15
    y = table.a + 2.0 * level + 0.3 * rng.normal(size=N)
    table[["red", "green", "blue"]] = np.where(gaps[:, None], np.nan, np.eye(3)[level])
    return table, y, level


def test_dummies_are_imputed_as_one_label():
    table, _, level = with_dummies()
    table["c"] += 20 * (level == 2)
    cells, block = find_cells(table), ["red", "green", "blue"]
    for filled in (cells.imputed, *cells.sample(1)):
        assert_array_equal(np.sort(filled[block], axis=1), [[0, 0, 1]] * N)
        assert (filled.blue == (level == 2)).mean() > 0.98
    new = table[:3].assign(red=[0, 1, np.nan], green=[np.nan, np.nan, 0], blue=[0, np.nan, 0])
    assert_array_equal(cells.clean(new)[0][block], [[0, 1, 0], [1, 0, 0], [1, 0, 0]])


@pytest.mark.parametrize("method", ["conditional_regression", "mm_regression", "crm"])
def test_a_full_set_of_dummies_with_gaps_has_sane_slopes(method):
    table, y, _ = with_dummies()
    with pytest.warns(DataWarning, match="Redundant, so given coefficient 0: column 'blue'"):
        fit = getattr(crm_xp, method)(table.drop(columns=["b", "c"]), y)
    assert_allclose(fit.coef, [1, -4, -2, 0], atol=0.25)


def test_a_level_implies_a_value_given_enough_rows():
    table, rng = measurements()
    status = np.repeat(["student", "retired", "working"], [3, 97, 200])
    gaps = rng.random(N) < 0.15
    hours = np.where(status == "retired", 0, table.b + rng.normal(size=N))
    table = table.assign(status=status, hours=np.where(gaps, np.nan, hours))
    table.loc[gaps | (status != "working"), "c"] = np.nan
    cells, retired = find_cells(table), status == "retired"
    for filled in (cells.imputed, cells.clean(table)[0], *cells.sample(1)):
        assert_array_equal(filled.c.isna(), retired)
        assert (filled.hours[retired] == 0).all()
    assert (cells.imputed.hours[~retired] > 0).all()
    assert cells.clean(table[50:51].assign(c=50.0))[0].c.notna().all()
    assert "c where status is retired" in str(cells.summary())
    y = (table.a + rng.normal(size=N) + 40 * (gaps & retired)).rename("y")
    fit = crm_xp.conditional_regression(table, y)
    assert_array_equal(fit.imputed.c.isna(), retired)
    assert np.isfinite(fit.explain().imputed).all()
    assert (fit.explain().column == "y").sum() >= (gaps & retired).sum()


def wind(start=0):
    table = measurements()[0]
    unwrapped = (start + 3 * (table.pop("c") - 55)).round()
    table["direction"] = ((unwrapped - start) % 360 + start).astype("Int64")
    return table, unwrapped


@pytest.mark.parametrize("start", [0, -180])
def test_a_circular_column_is_cleaned_round_its_circle(start):
    table, _ = wind(start)
    true, row = table.direction.copy(), int(np.argmin(abs(table.direction - start - 25)))
    table.iloc[:20, 2] = None
    table.iloc[row, 2] = start + 260
    cells = find_cells(table, circular={"direction": 360})
    assert np.flatnonzero(cells.cell_outliers.direction).tolist() == [row]
    for filled in (cells.imputed, cells.clean(table)[0], *cells.sample(1)):
        assert filled.direction.between(start, start + 359).all()
        assert abs((filled.direction - true + 180) % 360 - 180).max() < 40
    line = cells.explain().query("column == 'direction'")
    assert (line.value.item(), line.imputed.item()) == (start + 260, cells.imputed.iloc[row, 2])
    assert cells.flagged_cells().imputed[0] == line.imputed.item()
    answer = line.assign(decision="replace", corrected=start + 7)
    assert cells.clean(table, answer)[0].iloc[row, 2] == start + 7


@pytest.mark.parametrize("kind", [crm_xp.ConditionalRegressor, crm_xp.PenalizedRegressor])
def test_a_slope_runs_across_the_end_of_a_circle(kind):
    table, unwrapped = wind()
    y = 0.1 * unwrapped + 0.1 * np.random.default_rng(1).normal(size=N)
    fit = kind(circular={"direction": 360}).fit(table, y)
    assert np.std(fit.predict(table, clean=False) - y) < 0.15


def test_months_run_from_1_to_12():
    table = measurements()[0]
    month = (((table.pop("c") - 50) / 8).round() - 1) % 12 + 1
    table["month"] = month.mask(np.arange(N) < 40).astype("Int8")
    filled = find_cells(table, circular={"month": 12}).imputed.month[:40]
    assert filled.between(1, 12).all()
    assert abs((filled - month[:40] + 6) % 12 - 6).max() <= 1


def test_a_column_that_seems_to_wrap_is_not_rewritten_in_silence():
    table = wind()[0].assign(direction=lambda own: (own.direction - 15) % 360)
    with pytest.warns(DataWarning, match=r"circular=\{'direction': 360\}"):
        find_cells(table)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        ("a", {"circular": ["direction"]}, "dict of periods"),
        ("a", {"circular": {"direction": 0}}, "must be its period"),
        ("a", {"circular": {"direction": 360}, "bounds": {"direction": (0, 360)}}, "no ends"),
        ("direction", {"circular": {"direction": 360}}, "is the response"),
        ("a ~ direction", {"circular": {"direction": 360}}, "cannot go with a formula"),
    ],
)
def test_circular_is_refused_where_it_cannot_work(y, options, message):
    with pytest.raises(InputError, match=message):
        crm_xp.conditional_regression(wind()[0], y, **options)


def test_the_two_hours_of_a_clock_change_are_two_groups():
    hours = pd.Series(pd.date_range("2023-10-29", periods=5, freq="h", tz="Europe/Paris").repeat(2))
    for groups in (hours, pl.from_pandas(hours), list(map(pd.Timestamp.to_pydatetime, hours))):
        assert_array_equal(read_groups(groups), np.arange(10) // 2)


def test_compact_dates_and_account_numbers_are_carried(rng):
    table = pd.DataFrame(rng.normal(size=(300, 2)), columns=["a", "b"])
    table["day"] = pd.date_range("2020-03-10", periods=300).strftime("%Y%m%d").astype(int)
    table["patient_no"], table["room_number"] = rng.permutation(9000)[:300], rng.poisson(4, 300)
    assert find_cells(table).unexamined == {"day": "dates or times", "patient_no": "identifiers"}


def test_a_code_where_a_level_has_no_value_becomes_a_gap(rng):
    table = pd.DataFrame({"kind": np.resize(["house", "flat"], 300), "a": rng.normal(size=300)})
    table["lot"] = np.where(table["kind"] == "flat", -999, rng.integers(400, 600, 300))
    lot = find_cells(table, missing_values=-999).imputed["lot"]
    assert lot[1::2].isna().all()
    assert (lot[::2] == table["lot"][::2]).all()


def test_errors_in_small_amounts_do_not_look_like_a_wrap(rng):
    X = np.exp(rng.normal(size=(1000, 1)) / 2 + rng.normal(size=(1000, 3)) / 10)
    X[:20, 0] = np.linspace(14, 23.9, 20)
    assert find_cells(X).cell_outliers[:20, 0].all()  # Any warning would fail it.
