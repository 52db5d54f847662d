"""A copy without its training rows answers as the fit does, and holds none of them."""

import copy
import pickle
from functools import partial

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_equal
from pandas.testing import assert_frame_equal
from sklearn.base import clone

import crm_xp
from crm_xp._format import Stored, flatten
from crm_xp.datasets import make_cellwise
from tests import stored_fits
from tests.helpers import host

pytestmark = pytest.mark.filterwarnings("ignore::crm_xp.DataWarning")

N, WILD, WILD_RESPONSE = 307, 4321.125, -8765.25
MAKERS = {
    "crm": crm_xp.crm,
    "conditional": crm_xp.conditional_regression,
    "penalized": crm_xp.penalized_regression,
    "mm": crm_xp.mm_regression,
    "lts": crm_xp.lts_regression,
    "cells": lambda X, y: crm_xp.find_cells(X),
    "CRMRegressor": lambda X, y: crm_xp.CRMRegressor(start=crm_xp.mm_regression(X, y)).fit(X, y),
    "ConditionalRegressor": lambda X, y: crm_xp.ConditionalRegressor(
        protect=X.columns[1:2], missing_values=pd.Series({"a": -999})
    ).fit(X, y),
    "CellCleaner": lambda X, y: crm_xp.CellCleaner().fit(X),
}


@pytest.fixture(scope="module")
def data():
    made, rng = make_cellwise(N, 4, random_state=0), np.random.default_rng(0)
    X = pd.DataFrame(made.X, [f"patient {i}" for i in range(N)], list("abcd"))
    X["band"] = pd.cut(rng.random(N), [0, 0.5, 1])
    X["day"] = pd.Categorical(pd.date_range("2020-01-01", periods=2)[rng.integers(0, 2, N)])
    X.iloc[3, 0], X.iloc[5:9, 2], X.iloc[10, 4], made.y[20] = WILD, np.nan, np.nan, WILD_RESPONSE
    return X, made.y


def leaves(value):
    value = flatten(vars(value) if isinstance(value, Stored) else value)
    if not isinstance(value, dict | list | tuple):
        yield from leaves(value) if isinstance(value, Stored) else [value]
        return
    for part in value.values() if isinstance(value, dict) else value:
        yield from leaves(part)


def answers(fit, X):
    asked = ["predict", "transform", "clean"]
    asked += ["predict_interval"] * (getattr(fit, "family", None) not in ("binomial", "poisson"))
    asked += ["explain"] * hasattr(fit, "clean")
    found = {name: getattr(fit, name)(X) for name in asked if hasattr(fit, name)}
    found |= {"coefficients": fit.coefficients()} if hasattr(fit, "coefficients") else {}
    found |= {"summary": str(fit.summary()), "repr": repr(getattr(fit, "result_", fit))}
    return {name: as_lists(answer) for name, answer in found.items()}


def as_lists(answer):
    if isinstance(answer, dict):
        return as_lists(tuple(answer.values()))
    if isinstance(answer, tuple):
        return list(map(as_lists, answer))
    return answer.to_dict("split") if isinstance(answer, pd.DataFrame) else answer


@pytest.fixture(scope="module", params=MAKERS)
def fit(request, data):
    return MAKERS[request.param](*data)


def test_it_answers_as_the_fit_does(fit, data):
    small, new = fit.without_data(), data[0][:30]
    twins = (pickle.loads(pickle.dumps(small)), copy.deepcopy(small), small.to("numpy"))
    expected = answers(fit, new)
    for twin in (small, small.without_data(), *twins):
        assert type(twin) is type(fit)
        assert_equal(answers(twin, new), expected)


def test_it_holds_no_row_and_nothing_of_pandas(fit):
    small = fit.without_data()
    stored = pickle.dumps(small)
    assert b"patient" in pickle.dumps(fit)
    assert b"patient" not in stored
    assert not [leaf for leaf in leaves(small) if type(leaf).__module__.startswith("pandas")]
    assert not [leaf for leaf in leaves(small) if N in np.shape(leaf)]
    assert not [wild for wild in (WILD, WILD_RESPONSE) if np.float64(wild).tobytes() in stored]


def test_what_needs_the_rows_says_why(fit):
    small, ending = fit.without_data(), "_" * hasattr(fit, "result_")
    fields = [name + ending for name in ("imputed", "weights", "residuals", "cell_outliers")]
    asked = [partial(getattr, small, name) for name in fields if hasattr(fit, name)]
    asked += [getattr(small, name) for name in ("explain", "flagged_cells") if hasattr(fit, name)]
    ax = Figure().subplots()
    if hasattr(fit, "predict"):
        asked.append(partial(crm_xp.plot.residuals, small, ax=ax))
    if hasattr(fit, "flagged_cells"):
        asked += [
            partial(f, small, ax=ax) for f in (crm_xp.plot.cell_map, crm_xp.plot.cell_overview)
        ]
    if hasattr(fit, "clean"):
        asked.append(partial(crm_xp.plot.column, small, "a", ax=ax))
    for ask in asked:
        with pytest.raises(crm_xp.CRMError, match="without_data"):
            ask()
    assert not any(hasattr(small, name) for name in fields)


@pytest.mark.parametrize("name", ["crm", "conditional", "cells"])
def test_its_size_does_not_grow_with_the_rows(name):
    tables = [make_cellwise(n, 4, random_state=0) for n in (500, 5000)]
    few, many = (len(pickle.dumps(MAKERS[name](t.X, t.y).without_data())) for t in tables)
    assert many < 1.2 * few


@pytest.mark.one_strict_device
def test_it_moves_and_computes_on_every_backend(any_xp):
    made = make_cellwise(200, 3, random_state=0)
    X = any_xp(made.X)
    fit = crm_xp.conditional_regression(X, any_xp(made.y))
    assert_equal(any_xp.back(fit.without_data().predict(X)), host(fit.predict(X)))
    assert_equal(fit.without_data().to("numpy").coef, host(fit.coef))


def test_an_estimator_can_be_cloned_and_refitted(data):
    model = MAKERS["ConditionalRegressor"](*data)
    small = model.without_data()
    assert_equal(small.feature_names_in_, model.feature_names_in_)
    for twin in (clone(small), small):
        assert_equal(twin.fit(*data).weights_, model.weights_)


def test_a_level_that_no_new_row_has_comes_back_as_the_frames_own(data):
    fit, new = crm_xp.find_cells(data[0]), data[0][10:11]
    assert_frame_equal(fit.without_data().clean(new)[0], fit.clean(new)[0])


def test_columns_named_by_periods_still_match():
    X = pd.DataFrame(make_cellwise(200, 3, random_state=0).X)
    X.columns = pd.period_range("2020-01", periods=3, freq="M")
    model = crm_xp.CellCleaner(protect=[X.columns[0]]).fit(X)
    small = model.without_data()
    assert b"pandas." not in pickle.dumps(small)
    assert_frame_equal(small.transform(X), model.transform(X))
    with pytest.raises(crm_xp.InputError, match="another order"):
        small.transform(X.iloc[:, ::-1])
    assert_frame_equal(small.fit(X).imputed_, model.imputed_)


def test_a_fit_to_polars_holds_nothing_of_it():
    made = make_cellwise(200, 3, random_state=0)
    X = pl.DataFrame(made.X, list("abc"))
    model = crm_xp.CRMRegressor(protect=pl.Series(["a"])).fit(X, made.y)
    assert b"polars." not in pickle.dumps(model.without_data())
    assert model.without_data().coefficients().equals(model.coefficients())


@pytest.mark.parametrize("method", ["crm", "conditional_regression"])
def test_a_dask_fit_keeps_its_totals_and_predicts_lazily(data, method):
    X = dd.from_pandas(data[0].drop(columns=["band", "day"]).reset_index(drop=True), 2)
    fit = getattr(crm_xp.distributed, method)(X, data[1], sample_size=150)
    stored = pickle.dumps(fit.without_data().to("numpy"))
    small = pickle.loads(stored)
    assert b"dask" not in stored
    assert (repr(small), str(small.summary())) == (repr(fit), str(fit.summary()))
    assert small.predict(X).compute().equals(fit.predict(X).compute())
    assert not hasattr(small, "imputed")
    assert not hasattr(small.model, "weights")


def test_levels_kept_as_text_are_cleaned_lazily(data):
    model, X = crm_xp.CellCleaner().fit(data[0]), dd.from_pandas(data[0], 2, sort=False)
    assert_frame_equal(model.without_data().transform(X).compute(), model.transform(X).compute())


@pytest.mark.parametrize("path", sorted(stored_fits.FOLDER.glob("format-*")), ids=lambda p: p.stem)
def test_older_fits_drop_their_rows_or_say_why_not(path):
    entries, new = pickle.loads(path.read_bytes())
    X = stored_fits.table(new, "frames" in path.stem)
    opened = [pickle.loads(stored) for name, (stored, _) in entries.items() if name != "unfitted"]
    for fit in (result for result in opened if hasattr(result, "without_data")):
        if path.stem.startswith("format-0"):
            with pytest.raises(crm_xp.CRMError, match="refit it"):
                fit.without_data()
        else:
            assert_equal(
                answers(pickle.loads(pickle.dumps(fit.without_data())), X), answers(fit, X)
            )
