"""Imputations draw on the rest of their row, and the fits allow for their error."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import crm_xp

on_the_cell_model = pytest.mark.parametrize(
    "fit", [crm_xp.conditional_regression, crm_xp.penalized_regression]
)


def in_groups(rng, n, p, size=5, noise=0.3):
    """Each run of ``size`` columns measures one standard normal factor, with this noise."""
    return rng.normal(size=(n, p // size)).repeat(size, axis=1) + noise * rng.normal(size=(n, p))


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@on_the_cell_model
def test_rows_with_an_unsure_imputation_do_not_blur_the_other_slopes(fit, rng):
    """Nothing predicts the first column, so a row that lacks it has 20 times the noise."""
    n, p, complete = 500, 21, 400
    X, coef = rng.normal(size=(n, p)), np.r_[20, np.ones(p - 1)]
    y = X @ coef + rng.normal(size=n)
    X[complete:, 0] = np.nan
    result = fit(X, y)
    # In standard errors of least squares on the complete rows, it is 1 ± 0.16.
    assert rms(result.coef - coef) * (complete - p) ** 0.5 < 1.8
    # Their residuals are as large as expected, so they are no outliers.
    assert result.rejected_rows[complete:].mean() < 0.2


@pytest.mark.parametrize("spoiled", [np.nan, 12.0], ids=["missing", "bad"])
def test_a_wide_table_is_imputed_from_the_correlated_columns(spoiled, rng):
    clean = in_groups(rng, 160, 100)
    cells = rng.random(clean.shape) < 0.03
    X = np.where(cells, spoiled, clean)
    result = crm_xp.find_cells(X[:80])
    errors = np.r_[result.imputed, result.clean(X[80:])[0]] - clean
    # The best possible is 0.23, and column medians give 0.70. The standard error is 0.02.
    for rows in (slice(80), slice(80, None)):
        assert np.median(np.abs(errors[rows][cells[rows]])) < 0.4


@on_the_cell_model
def test_an_interval_allows_for_the_covariance_of_a_rows_imputations(fit, rng):
    """The errors of two imputed columns add up in their sum, and cancel in their difference."""
    X = 10 * in_groups(rng, 1000, 4, size=2, noise=0.5)
    result = fit(X, X @ [0.3, 0.3, 0.3, -0.3] + rng.normal(size=1000))
    new = np.array([[0, 0, 0, 0], [np.nan, np.nan, 0, 0], [0, 0, np.nan, np.nan]])
    sd = np.ptp(result.predict_interval(new), axis=1) / (2 * 1.96)
    # Each has a standard error of about 4%.
    assert_allclose(sd, np.sqrt([1, 1 + 9 * 4.5, 1 + 9 * 0.5]), rtol=0.18)


def test_intervals_of_a_wide_fit_cover_rows_with_an_imputed_cell(rng):
    X = in_groups(rng, 1100, 100)
    y = 20 * X[:, 0] + rng.normal(size=1100)
    result = crm_xp.penalized_regression(X[:100], y[:100])
    X[100:, 0] = np.nan
    lower, upper = result.predict_interval(X[100:]).T
    ratio = np.median(upper - lower) / (2 * 1.96) / rms(y[100:] - (lower + upper) / 2)
    # A robust scale of 100 rows has a standard error of 12%. The noise alone gives 0.15.
    assert 0.55 < ratio < 1.7


def test_new_rows_get_room_for_the_cell_models_own_error(rng):
    """With 3 rows a column, new rows have twice the residual variance of the fitted ones."""
    flags = [
        crm_xp.find_cells(rng.normal(size=(90, 30))).clean(rng.normal(size=(500, 30)))[1].mean()
        for _ in range(6)
    ]
    # The share is 0.0001, with a standard error as large. With no such room it is 0.0024.
    assert np.mean(flags) < 0.0007
