import pickle
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

from crm_xp import InputError, pool

NAMES = ["z", "a", "m"]


@pytest.fixture
def tables(rng):
    return rng.normal(size=(50, 4)) + 0.3 * rng.normal(size=(6, 50, 4))


def least_squares(tables):
    fits = [
        sm.OLS(table[:, 3], pd.DataFrame(table[:, :3], columns=NAMES)).fit() for table in tables
    ]
    return [fit.params for fit in fits], [fit.cov_params() for fit in fits]


def test_it_agrees_with_statsmodels(tables):
    queue = iter(tables)
    imputer = SimpleNamespace(update=lambda: None, data=None)
    theirs = sm.MI(imputer, sm.OLS, lambda _: ((t := next(queue))[:, 3], t[:, :3]))
    # Its releases differ in their name for the number of tables.
    vars(theirs).update(rep=6, nrep=6)
    theirs, ours = theirs.fit(), pool(*least_squares(tables))
    np.testing.assert_allclose(ours.coef, theirs.params)
    np.testing.assert_allclose(ours.std_error, theirs.bse)
    np.testing.assert_allclose(ours.covariance, theirs.cov_params())
    # Its fmi is the share of the variance that is between tables, which gives Rubin's df.
    np.testing.assert_allclose(ours.degrees_of_freedom, 5 / theirs.fmi**2)


def test_barnard_and_rubins_degrees_of_freedom():
    """Within 4, between 1, total 16 / 3. So Rubin's are 32, and the observed 9 (10 / 12) 0.75."""
    pooled, df = pool([1, 2, 3], [3, 4, 5], complete_df=9), 1 / (1 / 32 + 1 / 5.625)
    assert pooled.degrees_of_freedom == pytest.approx([df])
    assert pooled.missing_information == pytest.approx([(1 / 3 + 2 / (df + 3)) / (4 / 3)])
    assert pooled.conf_int(0.9)[0] == pytest.approx(stats.t.interval(0.9, df, 2, (16 / 3) ** 0.5))


def test_equal_fits_give_their_own_interval():
    pooled = pool([[1.0, 0.0]] * 3, [np.diag([4.0, 0.0])] * 3)
    np.testing.assert_allclose(pooled.conf_int(), [stats.norm.interval(0.95, 1, 2), [0, 0]])
    assert pooled.missing_information.tolist() == [0, 0]
    assert "inf" in str(pooled.summary())


def test_names_are_kept_in_their_order(tables):
    estimates, covariances = least_squares(tables)
    for given in (estimates, pd.DataFrame(estimates)):
        pooled = pickle.loads(pickle.dumps(pool(given, covariances)))
        for part in (pooled.coef, pooled.missing_information, pooled.conf_int(), pooled.covariance):
            assert list(part.index) == NAMES
        assert [line.split()[0] for line in str(pooled.summary()).splitlines()[3:6]] == NAMES


def test_results_are_in_the_library_of_the_estimates(any_xp, tables):
    estimates, covariances = map(np.array, least_squares(tables))
    pooled = pool(any_xp(estimates), [any_xp(covariance) for covariance in covariances])
    expected = pool(estimates, covariances).conf_int()
    np.testing.assert_allclose(any_xp.back(pooled.conf_int()), expected, atol=1e-5)
    assert any_xp.holds(pooled.coef)


def test_bad_input_gets_the_remedy(tables):
    Q, U = least_squares(tables)
    for estimates, covariances, message in [
        (Q[:1], U[:1], "at least two tables"),
        (Q, U[1:], "6 estimates and 5 covariances"),
        (Q, [np.diag(u) for u in U], "whole covariance matrices"),
        ([*Q[:5], Q[5][:2]], U, "Fit 5 has estimates of shape"),
        ([*Q[:5], Q[5][::-1]], U, "same order"),
        (Q, [*U[:5], U[5].iloc[::-1, ::-1]], "same order"),
        ([*Q[:5], Q[5] * np.nan], U, "Fit 5 has a value that is not finite"),
        (Q, [-u for u in U], "negative variance"),
        ([object()] * 6, U, "fit.params"),
        (1.0, 2.0, "one item for each table"),
    ]:
        with pytest.raises(InputError, match=message):
            pool(estimates, covariances)
    with pytest.raises(InputError, match="complete_df"):
        pool(Q, U, complete_df=0)
