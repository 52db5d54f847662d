"""Intervals, p-values and R², against their closed forms and the true model."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import crm_xp
from tests.helpers import all_coef

unpenalized = pytest.mark.parametrize("fit", [crm_xp.crm, crm_xp.mm_regression])


def linear(rng, n, p):
    X = rng.normal(size=(n, p))
    return X, 1 + X.sum(axis=1) + rng.normal(size=n)


def half_widths(result, X, level=0.95):
    return np.ptp(result.predict_interval(X, level), axis=1) / 2


@unpenalized
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_intervals_and_p_values_use_students_t(fit, fit_intercept, rng):
    result = fit(*linear(rng, 20, 2), fit_intercept=fit_intercept)
    t, free = stats.t(20 - 2 - fit_intercept), slice(not fit_intercept, None)
    coef, error = all_coef(result)[free], result.std_error[free]
    assert_allclose(result.conf_int(0.9)[free], coef[:, None] + np.outer(error, t.interval(0.9)))
    assert_allclose(result.p_values[free], 2 * t.sf(np.abs(coef / error)))


def test_rows_without_a_response_add_no_degrees_of_freedom(rng):
    X, y = linear(rng, 40, 2)
    y[20:] = np.nan
    result = crm_xp.mm_regression(X, y, missing_y="drop")
    assert_allclose(
        np.ptp(result.conf_int(), axis=1) / 2, stats.t.ppf(0.975, 17) * result.std_error
    )


@unpenalized
@pytest.mark.parametrize("level", [0.8, 0.99])
def test_a_prediction_interval_widens_by_the_error_of_the_slopes(fit, level, rng):
    """Its square is t² (noise + x'Cx), whose second differences give the diagonal of C."""
    X, y = linear(rng, 20, 2)
    units = np.array([0.1, 30])
    result = fit(X * units, 5 * y)
    up, middle, down = (half_widths(result, k * np.diag(units), level) ** 2 for k in (1, 0, -1))
    expected = stats.t.ppf((1 + level) / 2, 17) * result.std_error[1:] * units
    assert_allclose((up + down) / 2 - middle, expected**2, rtol=1e-6)


def test_leverage_does_not_depend_on_how_the_columns_are_mixed(rng):
    """Adding the first column to the second leaves the second's slope, and its error, alone."""
    X, y = linear(rng, 40, 2)
    plain, mixed = (crm_xp.mm_regression(Z, y) for Z in (X, X @ [[1, 10], [0, 1]]))
    assert mixed.std_error[2] == pytest.approx(plain.std_error[2], rel=0.01)


@pytest.mark.parametrize("level", [0.5, 0.99])
def test_prediction_intervals_follow_the_tails_of_the_noise(level, rng):
    X = rng.normal(size=(10_000, 1))
    result = crm_xp.mm_regression(X, X[:, 0] + rng.uniform(-1, 1, 10_000))
    # The standard error is at most 0.005. A normal of this variance gives 0.39 and 1.49.
    assert half_widths(result, [[0.0]], level)[0] == pytest.approx(level, abs=0.025)


def test_prediction_intervals_allow_for_the_noise_that_the_fit_absorbed(rng):
    """Fitting d coefficients to n rows takes the share d / n off the residuals' variance."""
    X, y = linear(rng, 200, 49)
    result = crm_xp.mm_regression(X, y)
    half = half_widths(result, X.mean(axis=0)[None], 0.8)[0]
    ratio = half / np.quantile(np.abs(result.residuals), 0.8)
    # It is 1.15 for least squares and 1.19 for MM, with a standard error of 0.02.
    assert 1.1 < ratio < 1.28


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_r_squared_is_about_the_weighted_mean_or_about_zero(fit_intercept, rng):
    X, counts = rng.gamma(2, size=(200, 2)), rng.integers(1, 4, 200)
    y = X.sum(axis=1) + rng.normal(size=200) + 30 * (np.arange(200) < 10)
    result = crm_xp.mm_regression(X, y, sample_weight=counts, fit_intercept=fit_intercept)
    w = counts * result.weights
    total = w @ (y - fit_intercept * np.average(y, weights=w)) ** 2
    assert result.r_squared == pytest.approx(1 - w @ (y - result.predict(X)) ** 2 / total)
