import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import crm_xp
from crm_xp import InputError, conditional_regression
from tests.helpers import host

SLOPES = np.array([[1.0, 1, 1, 1], [2, -1, 0, 0], [0, 0, 0, 3]])


@pytest.fixture
def data(rng):
    clean = rng.normal(size=(600, 1)) + 0.7 * rng.normal(size=(600, 4))
    Y, cells = 5 + clean @ SLOPES.T + 0.3 * rng.normal(size=(600, 3)), rng.random((600, 4)) < 0.03
    Y[:180, 1] += 20
    return clean + 9 * cells, Y, clean, cells


@pytest.mark.parametrize("method", [conditional_regression, crm_xp.penalized_regression])
def test_a_bad_response_costs_its_row_in_its_own_fit_alone(xp, method, data):
    X, Y, clean, cells = data
    fit = method(xp(X), xp(Y))
    assert_allclose(xp.back(fit.coef), SLOPES, atol=0.1)  # five standard errors
    assert xp.back(fit.cell_outliers)[cells].mean() > 0.98
    rejected = xp.back(fit.rejected_rows)[:180].mean(0)
    assert rejected[1] > 0.99
    assert rejected[[0, 2]].max() < 0.03
    predicted, limits = xp.back(fit.predict(xp(X))), xp.back(fit.predict_interval(xp(X)))
    assert np.median(np.abs(predicted - 5 - clean @ SLOPES.T)) < 0.1
    covered = (limits[180:, :, 0] < Y[180:]) & (Y[180:] < limits[180:, :, 1])
    assert_allclose(covered.mean(0), 0.95, atol=0.04)
    for j, one in enumerate(fit):
        assert one.cell_outliers is fit.cell_outliers
        assert_allclose(host(one.predict(xp(X))), predicted[:, j])


def test_responses_by_name_with_gaps_of_their_own(data):
    X, Y, *_ = data
    table = pd.DataFrame(np.c_[X, Y], columns=list("abcduvw"))
    table.loc[300:320, "u"] = -999
    options = {"missing_y": "drop", "missing_values": {"u": -999}}
    fit = conditional_regression(table, ["u", "v", "w"], **options)
    assert (fit.response_names, fit.feature_names) == (list("uvw"), list("abcd"))
    assert_array_equal(fit.weights[300:321].any(0), [False, True, True])
    assert_array_equal(fit["v"].coef, fit.coef[1])
    assert (fit.explain()["column"] == "v").sum() >= 178
    assert "rejected rows" in str(fit.summary())
    assert fit.coefficients()["w"].at["d", "p_value"] < 1e-9
    by_formula = conditional_regression(table, "u + v + w ~ .", **options)
    assert_allclose(by_formula.coef, fit.coef)
    assert conditional_regression(table, "v + w ~ a + b + d + I(a * b)").predict(table).shape == (
        600,
        2,
    )
    with pytest.raises(InputError, match="no response 'z'"):
        fit["z"]
    with pytest.raises(InputError, match="'z'"):
        conditional_regression(table, ["u", "z"])


def test_it_is_stored_once_and_can_lose_its_rows(data):
    X, Y, *_ = data
    fit = conditional_regression(X, Y)
    for copy in (fit, fit.without_data(), fit.to("numpy")):
        opened = pickle.loads(pickle.dumps(copy))
        assert_array_equal(opened.predict_interval(X), fit.predict_interval(X))
        assert (str(opened.summary()), repr(opened[1])) == (str(fit.summary()), repr(fit[1]))
    assert not hasattr(fit.without_data()[0], "weights")
    assert len(pickle.dumps(fit.without_data())) < X.nbytes


def test_the_estimators_take_several(data):
    X, Y, *_ = data
    model = crm_xp.ConditionalRegressor().fit(X, Y)
    assert model.coef_.shape == (3, 4)
    assert model.score(X[180:], Y[180:]) > 0.9


@pytest.mark.parametrize("method", [crm_xp.crm, crm_xp.mm_regression, crm_xp.lts_regression])
def test_the_other_methods_name_those_that_do(method, data):
    with pytest.raises(InputError, match="conditional_regression or penalized_regression"):
        method(*data[:2])
