"""Standard errors and intervals from the fit itself."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import crm_xp
from bench.coverage import MODELS, SCENARIOS, sandwich
from crm_xp.datasets import make_cellwise
from tests.helpers import CELLWISE, FITS, REAL, ROOT, SYNTHETIC, all_coef, load_reference, ordinary

with_errors = pytest.mark.parametrize("fit", [*CELLWISE, crm_xp.mm_regression])


@pytest.mark.parametrize("name", SYNTHETIC + REAL)
def test_mm_has_the_standard_errors_of_lmrob(name):
    X, y, reference = load_reference(name)
    assert_allclose(crm_xp.mm_regression(X, y).std_error, reference["mm"]["se"], rtol=0.1)


@pytest.mark.filterwarnings("ignore::crm_xp.CRMWarning")
@pytest.mark.parametrize("scenario", SCENARIOS[1:])
@pytest.mark.parametrize("method", MODELS)
@pytest.mark.slow
def test_intervals_cover(method, scenario):
    slopes, rows = np.mean([sandwich(MODELS[method], (200, 8), scenario, s) for s in range(30)], 0)
    # Of 240 slopes the standard error is 1.6 points, and of the new rows 0.35.
    assert 88 < slopes < 99.9
    assert 92.5 < rows < 98


@with_errors
@pytest.mark.one_strict_device
def test_errors_follow_the_units_on_every_backend(any_xp, fit, rng):
    data, units = ordinary(rng), 10.0 ** np.arange(-2, 4)
    base, ours = fit(data.X, data.y), fit(any_xp(data.X * units), any_xp(7 * data.y))
    assert_allclose(any_xp.back(ours.std_error), 7 * base.std_error / np.r_[1, units], rtol=0.02)
    intervals = any_xp.back(ours.predict_interval(any_xp(data.clean[:5] * units)))
    assert_allclose(intervals, 7 * base.predict_interval(data.clean[:5]), atol=0.1)


def test_the_intercepts_error_grows_with_its_distance_from_the_data(rng):
    X = 50 + rng.normal(size=(4000, 1))
    fit = crm_xp.mm_regression(X, X[:, 0] + rng.normal(size=4000))
    assert_allclose(fit.std_error, np.array([50, 1]) / np.sqrt(0.95 * 4000), rtol=0.08)


@with_errors
def test_p_values_intervals_and_tables_agree(fit, rng):
    data = ordinary(rng, coef=[0.1, 1, 1, 1, 1, 1])
    result = fit(pd.DataFrame(data.X, columns=list("abcdef")), data.y)
    assert np.abs(result.conf_int(1 - result.p_values[1])[1]).min() < 1e-6
    table = result.coefficients()
    assert list(table.index) == ["(Intercept)", *"abcdef"]
    assert_allclose(table[["lower", "upper"]], result.conf_int())
    assert_allclose(table["coef"] / table["std_error"], table["t"])
    assert f"{result.std_error[1]:.3g}" in str(result.summary())
    with pytest.warns(crm_xp.DataWarning, match="level=0.95"):
        result.conf_int(0.05)


def test_tables_of_coefficients_in_each_library(rng):
    data = ordinary(rng)
    X = pl.DataFrame(data.X).with_columns(site=pl.Series(list("uvw") * 100))
    model = crm_xp.MMRegressor().fit(X, data.y)
    assert model.coefficients()["name"].to_list()[1:] == model.feature_names_
    assert "Baseline levels:  site[u]" in str(model.summary())
    result = crm_xp.bootstrap(crm_xp.MMRegressor(), data.X, data.y, 10)
    assert_allclose(result.coefficients()["std_error"], result.std_error)
    with pytest.warns(crm_xp.DataWarning, match="Draw 400"):
        result.conf_int(method="percentile")


@pytest.mark.parametrize("fit", FITS)
def test_a_row_with_an_imputed_cell_has_a_wider_interval(fit, rng):
    data = ordinary(rng, 2000, 3, coef=[3, 1, 1])
    widths = np.ptp(fit(data.X, data.y).predict_interval([[0, 0, 0], [np.nan, 0, 0]]), axis=1)
    assert_allclose(widths, 2 * 1.96 * np.array([0.5, np.hypot(0.5, 3)]), rtol=0.12)


@with_errors
def test_a_coefficient_that_rests_on_one_row_has_an_honest_error(fit, rng):
    X = np.c_[rng.normal(size=300), np.arange(300) == 9]
    assert fit(X, X[:, 0] + 2 * rng.normal(size=300)).std_error[2] > 1.6


@pytest.mark.filterwarnings("ignore:.*resamples failed")
def test_so_it_has_in_the_bootstrap(rng):
    X = np.c_[rng.normal(size=300), np.arange(300) == 9]
    result = crm_xp.bootstrap(crm_xp.CRMRegressor(), X, X[:, 0] + 2 * rng.normal(size=300), 30)
    assert result.std_error[2] > 1.6


@pytest.mark.parametrize("fit", [crm_xp.crm, crm_xp.mm_regression])
def test_the_summary_says_when_bias_matters(fit):
    few, many = (make_cellwise(n, 10, random_state=0) for n in (400, 100_000))
    assert "bias" not in str(fit(few.X, few.y).summary())
    assert "bias" in str(fit(many.X, many.y).summary())


def test_lts_and_old_fits_say_that_they_have_no_errors(rng):
    data = ordinary(rng)
    entries, _ = pickle.loads((ROOT / "tests/stored/format-0-arrays.pickle").read_bytes())
    for fit in (crm_xp.lts_regression(data.X, data.y), pickle.loads(entries["crm"][0])):
        assert "Standard errors:" in str(fit.summary())
        assert_allclose(fit.coefficients()["coef"], all_coef(fit))
        with pytest.raises(crm_xp.CRMError, match=r"no (reliable )?standard errors"):
            fit.conf_int()
