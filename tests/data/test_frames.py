import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import crm_xp
from crm_xp import DataWarning, InputError
from tests.helpers import CELLWISE, FITS, ordinary, shared_file

NAMES = list("abcdef")
EFFECTS = {"north": 0, "south": 3, "west": -2}


@pytest.fixture(params=[pd, pl], ids=["pandas", "polars"])
def library(request):
    return request.param


@pytest.fixture
def data(rng):
    data = ordinary(rng)
    site, on = rng.choice(list(EFFECTS), 300).tolist(), rng.random(300) < 0.5
    data.columns = dict(zip(NAMES, data.X.T, strict=True)) | {"site": site, "on": on}
    data.y += [EFFECTS[label] for label in site] + 1.5 * on
    return data


def frame_of(library, data, **changes):
    return library.DataFrame(data.columns | changes)


@pytest.mark.parametrize("fit", FITS)
def test_text_columns_become_dummies(library, fit, data):
    result = fit(frame_of(library, data), library.Series(data.y))
    assert result.feature_names == [*NAMES, "site[south]", "site[west]", "on"]
    assert_allclose(result.coef, [*data.coef, 3, -2, 1.5], atol=0.3)


@pytest.mark.parametrize("fit", CELLWISE)
def test_results_are_frames_like_the_input(library, fit, data):
    site = [None, *data.columns["site"][1:]]
    X = frame_of(library, data, site=site)
    result = fit(X, data.y)
    for table in (result.imputed, result.cell_outliers, result.cell_deviations):
        assert type(table) is type(X)
        assert (list(table.columns), table.shape) == (list(X.columns), X.shape)
    assert list(result.imputed.dtypes) == list(X.dtypes)
    assert list(result.imputed["site"])[1:] == site[1:]
    assert next(iter(result.imputed["site"])) in EFFECTS
    flagged = result.cell_outliers.to_numpy()
    assert flagged[:, :6][data.cells].all()
    assert not flagged[:, 6:].any()
    assert_allclose(result.predict(result.imputed)[1:], (data.y - result.residuals)[1:])


def test_the_table_of_flagged_cells(library, data):
    X = frame_of(library, data)
    fit = crm_xp.crm(X, data.y)
    table = fit.flagged_cells()
    assert type(table) is type(X)
    assert list(table.columns) == ["row", "column", "value", "imputed", "deviation"]
    assert len(table) == fit.cell_outliers.to_numpy().sum()
    assert (np.diff(np.abs(table["deviation"])) <= 0).all()
    for row, column, *numbers in table.to_numpy().tolist():
        assert numbers == [part[column][row] for part in (X, fit.imputed, fit.cell_deviations)]


def test_an_empty_table_of_flagged_cells(library, data):
    X = frame_of(library, data)
    assert crm_xp.crm(X, data.y, protect=NAMES).flagged_cells().shape == (0, 5)


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([f"r{i // 2}" for i in range(300)], name="repeated"),
        pd.Index(range(300, 0, -1)),
        pd.date_range("2020", periods=300, tz="UTC"),
        pd.MultiIndex.from_product([range(100), list("xyz")]),
    ],
    ids=["labels", "reversed", "times", "multi"],
)
def test_any_pandas_index(index, data):
    X = frame_of(pd, data).set_index(index)
    fit, plain = crm_xp.crm(X, pd.Series(data.y, index)), crm_xp.crm(frame_of(pd, data), data.y)
    pd.testing.assert_frame_equal(fit.imputed, plain.imputed.set_index(index))
    assert list(fit.flagged_cells()["row"]) == list(index[plain.flagged_cells()["row"]])


@pytest.mark.parametrize(
    "columns", [range(10, 16), pd.MultiIndex.from_product([["u", "v"], range(3)])]
)
def test_any_pandas_column_labels(columns, rng):
    data = ordinary(rng)
    X = pd.DataFrame(data.X, columns=columns)
    fit = crm_xp.crm(X, data.y)
    pd.testing.assert_frame_equal(
        fit.imputed, pd.DataFrame(crm_xp.crm(data.X, data.y).imputed, columns=columns)
    )
    assert set(fit.flagged_cells()["column"]) == set(columns)
    assert_allclose(fit.predict(X), fit.predict(data.X))


@pytest.mark.parametrize("kind", ["numpy_nullable", "pyarrow", "object"])
def test_nullable_types(kind, data):
    X = frame_of(pd, data, a=np.round(10 * data.X[:, 0]), on=1.0 * data.columns["on"])
    X.loc[:8, ["a", "b", "site", "on"]] = np.nan
    typed = X.astype({"on": "boolean"})
    if kind == "pyarrow":
        pytest.importorskip("pyarrow")
    typed = typed.astype(object) if kind == "object" else typed.convert_dtypes(dtype_backend=kind)
    fit = crm_xp.crm(typed, pd.Series(data.y, dtype="Float64"))
    assert_allclose(fit.coef, crm_xp.crm(X, data.y).coef)
    assert not fit.imputed.isna().any(axis=None)


def test_float32_frames_stay_float32(library, rng):
    data = ordinary(rng)
    X = library.DataFrame(dict(zip(NAMES, data.X.astype(np.float32).T, strict=True)))
    assert crm_xp.crm(X, data.y).imputed.to_numpy().dtype == np.float32


def test_declared_levels_keep_their_order_and_unused_ones_are_ignored(library, data):
    levels, labels = ["west", "moon", "north", "south"], data.columns["site"]
    site = (
        pd.Categorical(labels, levels)
        if library is pd
        else pl.Series(labels, dtype=pl.Enum(levels))
    )
    X = frame_of(library, data, site=site)
    fit = crm_xp.crm(X, data.y)
    assert fit.feature_names[6:8] == ["site[north]", "site[south]"]
    assert fit.imputed["site"].dtype == X["site"].dtype


def test_every_level_gets_a_dummy_without_an_intercept(library, data):
    fit = crm_xp.crm(frame_of(library, data), data.y, fit_intercept=False)
    assert_allclose(fit.coef[6:9], [3, 6, 1], atol=0.3)


def test_predict_refuses_what_the_fit_has_not_seen(library, data):
    X = frame_of(library, data)
    fit = pickle.loads(pickle.dumps(crm_xp.crm(X, data.y)))
    assert_allclose(fit.predict(X[:1]), fit.predict(X)[:1])
    refusals = {
        "'site' holds the level 'moon'": frame_of(library, data, site=["moon"] * 300),
        r"missing \['on'\]": X[[*NAMES, "site"]],
        r"unexpected \['z'\]": frame_of(library, data, z=data.y),
        "another order": X[list(X.columns)[::-1]],
        "'a' must hold numbers": frame_of(library, data, a=["x"] * 300),
        "as a data frame": np.zeros((2, 8)),
    }
    for message, new in refusals.items():
        with pytest.raises(InputError, match=message):
            fit.predict(new)


@pytest.mark.parametrize(
    ("column", "message"),
    [
        ([f"{i % 9},5" for i in range(300)], r"'b' holds numbers saved as text, such as '\d,5'"),
        (["n/a", *map(str, range(299))], "'b' holds numbers saved as text, such as 'n/a'"),
        ([f"id-{i}" for i in range(300)], "'b' has 300 different labels.*'id-0'"),
        (np.arange(300).astype("datetime64[ms]"), "'b' has dtype.*seconds"),
        (np.r_[np.ones(299), np.inf], "infinite in row 299, column 'b'"),
        ([None] * 300, "only missing values in column 'b'"),
    ],
)
def test_unusable_columns_are_named(library, column, message, data):
    with pytest.raises(InputError, match=message):
        crm_xp.crm(frame_of(library, data, b=column), data.y)


def test_unusable_frames(data):
    X = frame_of(pd, data).set_index(pd.Index([f"r{i}" for i in range(300)]))
    with pytest.raises(InputError, match="repeated column names"):
        crm_xp.crm(X[["a", "a"]], data.y)
    with pytest.raises(InputError, match=r"row 2 \(labelled 'r2'\)"):
        crm_xp.crm(X, np.where(np.arange(300) == 2, np.nan, data.y))
    with pytest.raises(InputError, match="collect"):
        crm_xp.crm(frame_of(pl, data).lazy(), data.y)
    with pytest.raises(InputError, match="'b' has dtype complex"):
        crm_xp.crm(frame_of(pd, data, b=data.y * 1j), data.y)


def test_names_in_protect_warnings_and_estimators(library, data):
    X = frame_of(library, data, twice=2 * data.X[:, 0], only=["one"] * 300)
    with pytest.warns(DataWarning, match=r"columns 'twice', 'only\[one\]'"):
        model = crm_xp.CRMRegressor(protect=["b", "on"]).fit(X, data.y)
    assert not model.cell_outliers_["b"].any()
    assert model.cell_outliers_["c"].any()
    assert_array_equal(model.feature_names_in_, list(X.columns))
    assert model.n_features_in_ == 10


def test_building_blocks_take_frames(library, data):
    X = frame_of(library, data)
    assert_array_equal(crm_xp.qn_scale(X[NAMES]), crm_xp.qn_scale(data.X))
    assert crm_xp.qn_scale(X["a"]) == crm_xp.qn_scale(data.X[:, 0])
    cells = crm_xp.crm(X, data.y).cell_outliers
    filled = crm_xp.impute_nearest(X, cells, ~data.cells.any(axis=1))
    assert np.abs(filled[NAMES].to_numpy()).max() < 5


def test_nutrients_from_csv_to_flagged_cells():
    foods = pd.read_csv(shared_file("data/nutrients.csv"), index_col="food")
    foods = np.log(foods.dropna(subset="cholesterol") + 0.01)
    with pytest.warns(DataWarning):
        fit = crm_xp.crm(foods.drop(columns="cholesterol"), foods["cholesterol"])
    assert len(fit.flagged_cells()) > 0
    assert set(fit.flagged_cells()["row"]) <= set(foods.index)


def test_topgear_from_csv_to_flagged_cells():
    cars = pd.read_csv(shared_file("data/topgear.csv"), index_col="car")
    X, y = cars.drop(columns="MPG"), cars["MPG"]
    table = crm_xp.crm(X, y, variant="paper").flagged_cells()
    # An electric car, whose only engine is a small range extender.
    assert ("BMW i3", "log(Displacement)") in zip(table["row"], table["column"], strict=True)
    # That value is true, and a larger engine would fit its 470 MPG even worse.
    assert "BMW i3" not in list(crm_xp.crm(X, y).flagged_cells()["row"])
