"""Declared codes, against the same fit on a table with NaN; and declared bounds."""

import ast
import pickle
import re
from functools import partial

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from sklearn.base import clone

import crm_xp
from crm_xp import DataWarning, InputError, distributed
from crm_xp._data.inputs.response import read_response
from crm_xp._data.inputs.table import read_table
from crm_xp._results.cells import schema_of
from tests.helpers import all_coef, host

CASEWISE = [crm_xp.mm_regression, crm_xp.lts_regression]
CLEANING = [crm_xp.conditional_regression, crm_xp.penalized_regression, crm_xp.find_cells]
FLAGGING = [crm_xp.crm, crm_xp.ddc, *CLEANING]
REGRESSORS = [
    crm_xp.CRMRegressor,
    crm_xp.ConditionalRegressor,
    crm_xp.PenalizedRegressor,
    crm_xp.MMRegressor,
]
ON_DASK = [
    (distributed.crm, crm_xp.crm),
    (distributed.conditional_regression, crm_xp.conditional_regression),
]
CODES = {"a": [-999.9, 0], "count": -1, "line": "unknown", "y": -7}
PERCENT = {0: (0, 100)}


def run(method, X, y, **options):
    alone = method in (crm_xp.ddc, crm_xp.find_cells)
    return method(X, **options) if alone else method(X, y, **options)


def related(rng, n=300):
    X = rng.normal(size=(n, 1)) + 0.4 * rng.normal(size=(n, 4))
    return X, X @ [1.0, 2.0, -1.0, 1.5] + 0.5 * rng.normal(size=n)


@pytest.fixture
def arrays(rng):
    """A table with codes, of which 0.25 is of ordinary size; the same with NaN; and y."""
    (X, y), draws = related(rng), rng.random((300, 4))
    coded = np.where(draws < 0.02, -999.9, np.where(draws < 0.04, 0.25, X))
    return coded, np.where(draws < 0.04, np.nan, X), y


@pytest.fixture
def frames(rng):
    """With the `CODES`, and with nulls in their place."""
    X, y = related(rng)
    line, count = rng.choice(["east", "west"], 300), np.round(50 + 10 * X[:, 1]).astype(int)
    coded = pd.DataFrame({"a": X[:, 0].astype("f4"), "count": count, "c": X[:, 2], "line": line})
    coded["y"] = y
    gappy = coded.astype({"count": float})
    for i, (name, code) in enumerate(
        zip(["a", *CODES], [-999.9, 0, -1, "unknown", -7], strict=True)
    ):
        rows = coded.index % 30 == i
        coded.loc[rows, name] = np.float32(code) if name == "a" else code
        gappy.loc[rows, name] = None
    return coded, gappy


@pytest.fixture
def percent(rng):
    """Column 0 ends at 100, which its rows would have it pass. Rows 0 to 2 are out of bounds."""
    X, _ = related(rng)
    X[:6] = [2.0, 2.1, 1.9, 2.0] + 0.1 * rng.normal(size=(6, 4))
    X[:, 0] = np.minimum(88 + 6 * X[:, 0], 100 - rng.random(300))
    y = X @ [0.2, 2.0, -1.0, 1.5] + 0.5 * rng.normal(size=300)
    X[:6, 0] = [100.5, 101, 103, np.nan, np.nan, 100]
    return X, y


def assert_same(ours, base, atol=0.0):
    for name in ("coef", "weights", "imputed", "cell_outliers"):
        if hasattr(base, name):
            pair = dask.compute(getattr(ours, name), getattr(base, name))
            assert_allclose(*map(host, pair), 0, atol)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("method", FLAGGING + CASEWISE)
def test_a_code_is_a_missing_cell_in_the_fit_and_in_new_rows(method, dtype, arrays):
    coded, gappy, y = (array.astype(dtype) for array in arrays)
    coded.flags.writeable = False
    ours = pickle.loads(pickle.dumps(run(method, coded, y, missing_values=[-999.9, 0.25])))
    base = run(method, gappy, y)
    assert_same(ours, base)
    for name in ("predict", "predict_interval", "clean"):
        if hasattr(base, name):
            assert_array_equal(getattr(ours, name)(coded), getattr(base, name)(gappy))


@pytest.mark.parametrize("method", [crm_xp.crm, crm_xp.ddc, crm_xp.find_cells])
def test_both_on_every_backend(any_xp, method, percent):
    X, y = percent
    coded = np.nan_to_num(X, nan=-999.9)
    ours = run(method, any_xp(coded), any_xp(y), missing_values={-4: -999.9}, bounds=PERCENT)
    assert_same(ours, run(method, any_xp(X), any_xp(y), bounds=PERCENT))
    assert any_xp.back(ours.cell_outliers)[:6, 0].tolist() == [True] * 3 + [False] * 3
    assert any_xp.back(ours.imputed)[:, 0].max() <= 100


@pytest.mark.parametrize(
    ("dtype", "code"), [(np.int16, -9), (np.float16, -9999), (np.float64, np.inf)]
)
def test_a_code_is_rounded_as_the_data_were(dtype, code, rng):
    X = np.round(50 + 10 * related(rng)[0]).astype(dtype)
    X[7, 1] = code
    for table in (X, pd.DataFrame(X)):
        found = crm_xp.ddc(table, missing_values=code)
        assert not host(found.cell_outliers)[7, 1]
        assert 10 < host(found.imputed)[7, 1] < 90


@pytest.mark.parametrize("kind", ["text", "categorical"])
@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_codes_by_column_in_a_frame(library, kind, frames):
    if library == "polars":
        pl = pytest.importorskip("polars")
        frames = [pl.from_pandas(frame) for frame in frames]
        frames = [f.cast({"line": pl.Categorical}) if kind != "text" else f for f in frames]
    elif kind != "text":
        frames = [frame.astype({"line": "category"}) for frame in frames]
    (coded, gappy), before = frames, pickle.dumps(frames[0])
    ours = crm_xp.conditional_regression(coded, "y", missing_values=CODES, missing_y="drop")
    base = crm_xp.conditional_regression(gappy, "y", missing_y="drop")
    assert pickle.dumps(coded) == before
    assert ours.feature_names == ["a", "count", "c", "line[west]"]
    assert_array_equal(ours.residuals, base.residuals)
    for name in ("a", "c", "line"):
        assert_array_equal(ours.imputed[name], base.imputed[name])
    assert_array_equal(ours.imputed["count"], base.imputed["count"].round())  # It holds integers.
    names = ["a", "count", "c", "line"]
    assert_array_equal(ours.predict(coded[names]), base.predict(gappy[names]))
    nan = np.nan
    assert_array_equal(schema_of(ours).codes, [[-999.9, 0], [-1, nan], [nan, nan], [nan, nan]])


def test_a_code_for_all_columns_spares_the_response_and_the_dummies_and_booleans(rng):
    X, y = related(rng)
    y[3] = 0
    gappy = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "on": X[:, 2] > 0, "y": y})
    gappy["line"] = rng.choice(["east", "west"], 300)
    coded = gappy.astype({"b": object})
    coded.loc[1, "a"], coded.loc[2, "b"], coded.loc[4, "b"], coded.loc[5, "line"] = 0, "?", 0, "?"
    gappy.loc[1, "a"] = gappy.loc[2, "b"] = gappy.loc[4, "b"] = gappy.loc[5, "line"] = None
    ours = crm_xp.mm_regression(coded, "y", missing_values=[0, "?", None, np.nan])
    assert_same(ours, crm_xp.mm_regression(gappy, "y"))


def test_a_coded_response_is_an_error_by_default(frames):
    with pytest.raises(InputError, match=r"y is missing .* row 4.*missing_y='drop'"):
        crm_xp.crm(frames[0], "y", missing_values=CODES)


@pytest.mark.parametrize("code", [-1, "unknown"])
def test_a_column_of_nothing_but_the_code(code, rng):
    frame = pd.DataFrame(related(rng)[0], columns=list("abcd")).assign(b=code)
    with pytest.raises(InputError, match="only missing values in column 'b'"):
        crm_xp.ddc(frame, missing_values=code)
    assert "b (empty)" in str(crm_xp.find_cells(frame, missing_values=code).summary())


@pytest.mark.parametrize("method", [crm_xp.crm, crm_xp.conditional_regression])
def test_gradients_flow_through_the_other_cells(method, arrays):
    torch, (coded, gappy, y) = pytest.importorskip("torch"), arrays
    fit = method(coded, y, missing_values=[-999.9, 0.25])
    ours, base = (torch.tensor(X, requires_grad=True) for X in (coded, gappy))
    (fit.predict(ours).sum() + fit.predict(base).sum()).backward()
    assert_array_equal(ours.grad, base.grad)
    assert_array_equal(ours.grad[np.isnan(gappy)], 0)
    assert (ours.grad != 0).double().mean() > 0.9


@pytest.mark.parametrize("kind", [*REGRESSORS, crm_xp.CellCleaner])
def test_estimators(kind, percent):
    (X, y), coded = percent, np.nan_to_num(percent[0], nan=50)
    ours = clone(kind(missing_values={0: 50}, bounds=PERCENT)).fit(coded, y)
    ours, base = pickle.loads(pickle.dumps(ours)), kind(bounds=PERCENT).fit(X, y)
    assert_same(ours.result_, base.result_)
    name = "transform" if kind is crm_xp.CellCleaner else "predict"
    assert_array_equal(getattr(ours, name)(coded[3:]), getattr(base, name)(X[3:]))
    assert (ours.weights_[:3] == 0 if kind is crm_xp.MMRegressor else ours.repaired_rows_[:3]).all()


def test_the_bootstrap_honours_both(percent):
    (X, y), options = percent, {"n_resamples": 8, "n_jobs": 1}
    estimator = crm_xp.CRMRegressor(missing_values=50, bounds=PERCENT)
    ours = crm_xp.bootstrap(estimator, np.nan_to_num(X, nan=50), y, **options)
    base = crm_xp.bootstrap(crm_xp.CRMRegressor(bounds=PERCENT), X, y, **options)
    assert_array_equal(ours.samples, base.samples)
    assert_array_equal(ours.cell_stability[:3, 0], 1)


@pytest.mark.parametrize(("method", "in_memory"), ON_DASK)
def test_codes_on_dask(method, in_memory, frames):
    coded, gappy = (dd.from_pandas(frame, npartitions=3) for frame in frames)
    ours = method(coded, "y", missing_values=CODES, missing_y="drop")
    base = method(gappy, "y", missing_y="drop")
    assert_array_equal(all_coef(ours), all_coef(base))
    expected = base.imputed.compute().round({"count": 0}).astype({"count": "int64"})
    assert_frame_equal(ours.imputed.compute(), expected)
    coded, gappy = coded.drop(columns="y"), gappy.drop(columns="y")
    assert_array_equal(ours.predict(coded).compute(), base.predict(gappy).compute())
    if in_memory is not crm_xp.crm:
        expected = base.clean(gappy)[0].compute().round({"count": 0}).astype({"count": "int64"})
        assert_frame_equal(ours.clean(coded)[0].compute(), expected)


@pytest.mark.parametrize(("method", "in_memory"), ON_DASK)
def test_bounds_on_dask(method, in_memory, percent):
    (X, y), options = percent, {"missing_values": 50, "bounds": PERCENT}
    X = np.nan_to_num(X, nan=50)
    parts = da.from_array(X, chunks=(100, 4))
    assert_same(method(parts, y, **options), in_memory(X, y, **options), 1e-8)
    sampled = method(parts, y, sample_size=150, **options)
    assert sampled.cell_outliers[:3, 0].all().compute()
    assert sampled.imputed[:, 0].max().compute() <= 100


@pytest.mark.parametrize("method", [*FLAGGING, partial(crm_xp.crm, variant="crmreg")])
def test_a_cell_out_of_bounds_is_flagged_and_no_imputation_leaves_them(method, percent):
    X, y = percent
    X[3, 1:] = 3.0
    fit = run(method, X, y, bounds=PERCENT)
    assert fit.cell_outliers[:6, 0].tolist() == [True] * 3 + [False] * 3
    assert fit.imputed[:, 0].max() <= 100
    if method in CLEANING:
        imputed, flagged = pickle.loads(pickle.dumps(fit)).clean(X)
        assert flagged[:3, 0].all()
        assert imputed[:, 0].max() <= 100


@pytest.mark.parametrize("method", FLAGGING)
def test_no_protection_covers_a_cell_out_of_bounds(method, percent, rng):
    X, y = percent
    X = np.c_[X, rng.integers(2, size=300)]
    X[10, 4], X[11, 0] = 2, 30
    for protect in ("auto", [0, 4]):
        fit = run(method, X, y, bounds=PERCENT | {4: (0, 1)}, protect=protect)
        cleaned = [fit.clean(X)] if method in CLEANING else []
        for imputed, flagged in [(fit.imputed, fit.cell_outliers), *cleaned]:
            assert np.flatnonzero(flagged[:, 4]).tolist() == [10]
            assert set(imputed[:, 4]) == {0, 1}
            assert protect == "auto" or np.flatnonzero(flagged[:, 0]).tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    "method", [*FLAGGING, *CASEWISE, partial(crm_xp.crm, center="mean", scale="std")]
)
def test_what_lies_out_of_bounds_has_no_bearing_on_the_fit(method, percent):
    X, y = percent
    near, far = X.copy(), X.copy()
    near[20:50, 0], far[20:50, 0] = np.linspace(101, 104, 30), np.linspace(250, 350, 30)
    assert_same(run(method, near, y, bounds=PERCENT), run(method, far, y, bounds=PERCENT))


@pytest.mark.parametrize("method", CASEWISE)
def test_a_cell_out_of_bounds_costs_a_casewise_fit_its_row(method, percent):
    assert method(*percent).weights[:3].any()
    assert not method(*percent, bounds=PERCENT).weights[:3].any()


@pytest.mark.parametrize("method", [crm_xp.crm, crm_xp.mm_regression, *CLEANING[:2]])
def test_a_prediction_that_trusts_a_cell_out_of_bounds_warns(method, percent):
    (X, y), options = percent, {"clean": False} if method in CLEANING else {}
    fit = method(X, y, bounds=PERCENT)
    with pytest.warns(DataWarning, match=r"100.5 in row 0, column 0, out of bounds \(3 such"):
        predicted = fit.predict(X, **options)
    assert_allclose(predicted[:3], fit.intercept + X[:3] @ fit.coef)


@pytest.mark.parametrize("fitted", [np.float32, np.float64])
def test_a_cell_at_a_bound_is_inside_in_either_float_type(fitted, rng):
    X = np.clip(related(rng)[0], -1.3, 1.1)
    bounds = dict.fromkeys(range(4), (-1.3, 1.1))
    fit = crm_xp.find_cells(X.astype(fitted), bounds=bounds, protect=range(4))
    for rows in (X, X.astype("f4"), X.astype("f4").astype("f8")):
        assert_array_equal(fit.clean(rows)[0], rows)


def test_a_column_that_is_mostly_out_of_bounds(percent):
    with pytest.warns(DataWarning, match="Most values of column 0 are out of bounds.*units"):
        crm_xp.ddc(percent[0], bounds={0: (None, 85)})
    with pytest.raises(InputError, match=r"Every value of column 0 is out of bounds.*units"):
        crm_xp.crm(*percent, bounds={0: (0, 1)})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"missing_values": {"z": 0}}, "missing_values holds 'z', which is not a column.*'count'"),
        ({"missing_values": {"a": 0, 0: 1}}, "missing_values holds column 'a' twice"),
        ({"missing_values": {"a": [[0]]}}, "missing_values for column 'a' must be a number"),
        ({"missing_values": True}, "missing_values must be a number, a text or a list"),
        ({"bounds": (0, 1)}, r"bounds must be a dict .* \{'a': \(0, 100\)\}"),
        ({"bounds": {9: (0, 1)}}, "bounds holds 9, which is not a column"),
        ({"bounds": {"y": (0, 1)}}, "bounds holds 'y', which is the response"),
        ({"bounds": {"line": (0, 1)}}, "bounds holds column 'line', whose values are labels"),
        ({"bounds": {"c": (1, 0)}}, "bounds for column 'c' are reversed"),
        *(
            ({"bounds": {"c": pair}}, "bounds for column 'c' must be two numbers.*None")
            for pair in [(0, np.nan), ("0", 1), 5, (0, 1, 2), "01"]
        ),
    ],
)
def test_errors_name_the_argument_and_the_column(options, message, frames):
    with pytest.raises(InputError, match=message):
        crm_xp.crm(frames[0], "y", **options)
    with pytest.raises(InputError, match=message):
        distributed.crm(dd.from_pandas(frames[0], npartitions=2), "y", **options)


@pytest.mark.parametrize(
    ("code", "dtype", "named", "argument"),
    [
        (0, "f8", True, "{'a': 7, 'skinfold': 0}"),
        (-1.1, "f4", False, "{0: 7, 1: -1.1}"),
        (0.123456789, "f8", False, "{0: 7, 1: 0.123456789}"),
    ],
)
def test_a_warning_of_a_code_gives_the_argument_to_paste(code, dtype, named, argument, rng):
    X = (30 + 3 * related(rng)[0]).astype(dtype)
    X[:80, 1], X[100, 0] = code, 7
    X = pd.DataFrame(X, columns=["a", "skinfold", "c", "d"]) if named else X
    with pytest.warns(DataWarning, match="lies apart") as caught:
        crm_xp.find_cells(X, missing_values={0: 7})
    assert re.findall(r"missing_values=(\{.*\})", str(caught[0].message)) == [argument]
    cells = crm_xp.find_cells(X, missing_values=ast.literal_eval(argument))
    assert np.min(cells.imputed) > 15


def test_the_response_keeps_its_name():
    table, y = read_table(np.eye(3)), pd.Series([1.0, 2.0, 3.0], name="price")
    given = (y, y.to_frame(), y.rename(None), y.to_numpy())
    names = [read_response(each, None, table).take(np.arange(2)).name for each in given]
    assert names == ["price", "price", "y", "y"]
