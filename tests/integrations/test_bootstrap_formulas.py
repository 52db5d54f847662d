"""What a bootstrap makes of its resamples."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import crm_xp


@pytest.mark.parametrize(("n", "n_resamples", "freedom"), [(100, 6, 5), (25, 30, 23)])
def test_the_degrees_of_freedom_are_the_fewer_of_rows_and_resamples(n, n_resamples, freedom, rng):
    X = rng.normal(size=(n, 1))
    y = X[:, 0] + rng.normal(size=n)
    result = crm_xp.bootstrap(crm_xp.MMRegressor(), X, y, n_resamples, n_jobs=1)
    t, coef, error = stats.t(freedom), result.estimate, result.std_error
    assert_allclose(result.conf_int(0.9), coef[:, None] + np.outer(error, t.interval(0.9)))
    assert_allclose(result.p_values, 2 * t.sf(np.abs(coef / error)))


def test_a_missing_cell_does_not_count_as_flagged(rng):
    X = rng.normal(size=(100, 3))
    y = X.sum(axis=1) + rng.normal(size=100)
    X[:10, 0], X[10:15, 1] = np.nan, 50
    stability = crm_xp.bootstrap(crm_xp.CRMRegressor(), X, y, 12, n_jobs=1).cell_stability
    assert not stability[:10, 0].any()
    assert_allclose(stability[10:15, 1], 1)


def test_a_column_is_chosen_whatever_the_sign_of_its_slope(rng):
    X = rng.normal(size=(100, 4))
    y = 5 * X[:, 0] - 5 * X[:, 1] + rng.normal(size=100)
    result = crm_xp.bootstrap(crm_xp.PenalizedRegressor(), X, y, 3, n_jobs=1)
    assert_allclose(result.selection_frequency[:2], 1)
    assert_allclose(result.selection_frequency, np.count_nonzero(result.samples[:, 1:], axis=0) / 3)
