"""Formulas on Dask, against the same fit in memory."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import crm_xp
from crm_xp import InputError, distributed
from tests.helpers import all_coef
from tests.methods.test_formulas import CURVED, houses, spoiled

METHODS = ["crm", "conditional_regression"]
STATEFUL = (
    "scale(np.log(price)) ~ bs(area, df=4) + rooms * city + center(age) + C(floors) + I(~old)"
)


def homes(rng, n):
    table = spoiled(houses(rng, n), rng)[0]
    table = table.assign(floors=rng.integers(1, 4, n), old=rng.random(n) < 0.5)
    table.loc[table.index[::40], "rooms"], table.loc[table.index[-3:], "floors"] = np.nan, 0
    return table


def lazily(table, npartitions=3):
    return dd.from_pandas(table, npartitions=npartitions)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (STATEFUL, {"missing_values": {"price": -1}, "missing_y": "drop"}),
        ("z ~ . - price - old + I(area**2) - 1", {"groups": "street", "sample_weight": "w"}),
        ("z ~ age + city + area", {"missing_values": {"z": 0}, "missing_y": "drop"}),
    ],
)
def test_data_within_the_sample_size_get_the_fit_in_memory(method, formula, options, rng):
    table = homes(rng, 500)
    table = table.assign(z=np.log(table.price), street=np.arange(500) // 9)
    # Under unequal weights, CRM finishes its start in another way on Dask.
    table["w"] = np.minimum(table.floors, 1 if method == "crm" else 3)
    table.loc[1007, ["price", "z"]] = -1, 0
    lazy = lazily(table)
    ours = getattr(distributed, method)(lazy, formula, **options)
    base = getattr(crm_xp, method)(table, formula, **options)
    assert ours.feature_names == base.feature_names
    assert_allclose(all_coef(ours), all_coef(base), atol=1e-8)
    assert_allclose(ours.std_error, base.std_error, rtol=1e-6)
    assert str(ours.summary()) == str(base.summary())
    assert_frame_equal(ours.cell_outliers.compute(), base.cell_outliers)
    assert_frame_equal(imputed := ours.imputed.compute(), base.imputed, check_dtype=False)
    assert imputed.dtypes.equals(ours.imputed.dtypes)
    assert_allclose(ours.weights.compute(), base.weights, atol=1e-6)
    assert_allclose(ours.residuals.compute(), base.residuals, atol=1e-6)
    assert set(ours.flagged_cells().compute().column) == set(base.flagged_cells().column)
    predicted = ours.predict(ours.imputed.loc[:1050]).compute()
    assert_allclose(predicted, base.predict(base.imputed.loc[:1050]), atol=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_new_rows_are_treated_lazily(method, rng):
    table = homes(rng, 400).rename(columns={"age": 1990})
    fit = getattr(distributed, method)(lazily(table), CURVED.replace("age", "`1990`"))
    new = table.iloc[:, ::-1].drop(columns="price")
    assert_allclose(fit.predict(lazily(new)).compute(), fit.predict(new))
    with pytest.raises(InputError, match=r"missing \['area'\]"):
        fit.predict(lazily(new.drop(columns="area")))
    if method == "conditional_regression":
        for ours, base in zip(fit.clean(lazily(new)), fit.clean(new), strict=True):
            assert_frame_equal(ours.compute(), base, check_dtype=False)
        assert sorted(fit.explain(lazily(new)).compute().row) == sorted(fit.explain(new).row)


@pytest.mark.parametrize("method", METHODS)
def test_all_rows_count_and_rare_levels_and_terms_are_found(method, rng):
    n = 20_000
    table = pd.DataFrame(
        {"a": rng.normal(size=n), "b": rng.uniform(0, 2, n), "k": np.arange(n) % 2}
    )
    table.loc[:11, "k"], table.loc[100:111, "b"] = 2, 2.01
    table["c"] = np.where(np.arange(n) // 12 == 50, 0.5, rng.uniform(1, 2, n))
    effects = table.a**2 + 3 * (table.k == 2) + 4 * (table.b > 2) + 5 * (table.c < 1)
    table["y"] = effects + 0.3 * rng.normal(size=n)
    formula = "y ~ I(a**2) + C(k) + C(np.floor(b)) + I(c < 1)"
    fit = getattr(distributed, method)(
        lazily(table), formula, sample_size=200, protect=[0, 1, 2, 3]
    )
    assert_allclose(fit.coef, [1, 0, 3, 0, 4, 5], atol=0.35)  # 4 standard errors of the rare ones
    assert fit.std_error[1] == pytest.approx(0.3 / np.sqrt(2 * n), rel=0.3)
    assert abs(fit.coef[0] - 1) < 4 * fit.std_error[1]


def test_a_computed_level_is_sought_though_nothing_is_rare_in_the_sample(rng):
    table = pd.DataFrame({"b": rng.uniform(0, 2, 20_000)})
    table.loc[:5, "b"] = 2.01
    lazy = lazily(table.assign(y=rng.normal(size=20_000)))
    assert len(distributed.crm(lazy, "y ~ C(np.floor(b))", sample_size=200).coef) == 2


def test_the_sample_grows_with_the_design(rng):
    lazy, formula = lazily(houses(rng, 600)), "np.log(price) ~ bs(area, df=8) + bs(age, df=6)"
    grown, asked = (
        distributed.conditional_regression(lazy, formula, sample_size=size) for size in (10, 300)
    )
    assert_allclose(all_coef(grown), all_coef(asked), rtol=1e-12)


def test_the_workers_get_no_rows_of_the_sample(rng):
    table = homes(rng, 400)
    fit = distributed.conditional_regression(lazily(table), CURVED)
    stored = pickle.dumps(fit.weights)
    assert b"crm_xp._data.inputs.table" not in stored
    assert b"formulas.structure" not in stored
    assert_allclose(pickle.loads(stored).compute(), fit.weights.compute())


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("price + age ~ area", {}, "one column"),
        ("~ area", {}, "no left side"),
        ("price ~ aera", {}, "'aera', which is not a column"),
        ("price ~ I(area - area.min())", {}, "depends on other rows"),
        ("I(price / price.max()) ~ area", {}, "depends on other rows"),
        ("price ~ C(area)", {}, "too many to take for labels"),
        ("np.log(age) ~ area", {}, r"np.log\(age\) cannot be evaluated in row 777 "),
        ("price ~ area + np.log(age)", {"protect": [1]}, r"age\) cannot be evaluated in row 777\b"),
        ("price ~ I(area**2)", {"groups": np.zeros(900)}, "single label"),
    ],
)
def test_bad_input_is_named(method, formula, options, message, rng):
    table = houses(rng, 900)
    table.loc[1777, "age"] = -1
    with pytest.raises(InputError, match=message):
        getattr(distributed, method)(lazily(table), formula, sample_size=200, **options)
