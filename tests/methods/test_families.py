"""Logistic and Poisson fits, against statsmodels and the true model."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_equal
from scipy import stats
from scipy.special import expit
from sklearn.datasets import make_blobs

from crm_xp import DataWarning, InputError, conditional_regression, penalized_regression
from crm_xp._core.statistics.families import _log_negative_binomial
from tests.helpers import all_coef, host
from tests.integrations.families import COEF, outcomes

KINDS = {"binomial": sm.families.Binomial(), "poisson": sm.families.Poisson()}
families = pytest.mark.parametrize("family", KINDS)


def glm(X, y, family, **options):
    return sm.GLM(y, sm.add_constant(X), KINDS[family], **options).fit(cov_type="HC1")


def assert_covers(fit, coef, errors=4):
    assert (np.abs(all_coef(fit) - coef) < errors * host(fit.std_error)).all()


@families
def test_clean_data_give_the_plain_glm(family, rng):
    data = outcomes(rng, family, 1500, bad=0, missing=0)
    fit = conditional_regression(data.X, data.y, family=family, offset=data.offset)
    plain = glm(data.X, data.y, family, offset=data.offset)
    assert (np.abs(all_coef(fit) - plain.params) < 0.25 * plain.bse).all()
    assert_allclose(fit.std_error, plain.bse, rtol=0.1)
    assert_allclose(fit.deviance, plain.deviance, rtol=0.01)


@families
def test_bad_and_missing_cells_leave_the_slopes_and_the_means(family, rng):
    data, new = (outcomes(rng, family, 2000, bad=0.04, missing=0.03) for _ in range(2))
    fit = conditional_regression(data.X, data.y, family=family, offset=data.offset)
    assert_covers(fit, COEF)
    errors = [
        np.mean(np.abs(fit.predict(new.X, clean, new.offset) - new.mean)) for clean in (True, False)
    ]
    assert errors[0] < errors[1] / 2


@families
def test_every_backend_gives_the_same_fit(family, xp, rng):
    data = outcomes(rng, family, 300)
    ours = conditional_regression(xp(data.X), xp(data.y), family=family, offset=xp(data.offset))
    expected = conditional_regression(data.X, data.y, family=family, offset=data.offset)
    assert_allclose(xp.back(ours.coef), expected.coef, atol=1e-5)
    predicted = ours.predict(xp(data.X), offset=xp(data.offset))
    assert_allclose(xp.back(predicted), expected.predict(data.X, offset=data.offset), rtol=1e-4)


def test_shares_with_weights_are_their_trials(rng):
    X, trials = rng.normal(size=(400, 3)), rng.integers(1, 30, 400)
    shares = rng.binomial(trials, expit(X @ [1, -0.5, 0])) / trials
    fit = conditional_regression(X, shares, family="binomial", sample_weight=trials)
    plain = glm(X, shares, "binomial", var_weights=trials)
    assert (np.abs(all_coef(fit) - plain.params) < 0.25 * plain.bse).all()


def test_the_second_label_is_the_event(rng):
    data = outcomes(rng, "binomial", 300)
    expected = conditional_regression(data.X, data.y, family="binomial").coef
    for y, sign in [(data.y > 0, 1), (np.where(data.y > 0, "dead", "well"), -1), (data.y + 1, 1)]:
        fit = conditional_regression(data.X, y, family="binomial")
        assert_allclose(fit.coef, sign * expected, atol=0.01)


def test_reversed_labels_are_learned_and_listed(rng):
    X = rng.normal(size=(4000, 2))
    y, reversed_ = rng.random(4000) < expit(4 * X[:, 0]), rng.random(4000) < 0.05
    fit = conditional_regression(X, y ^ reversed_, family="binomial")
    assert_covers(fit, [0, 4, 0])
    assert fit.rejected_rows[reversed_ & (np.abs(X[:, 0]) > 1.2)].all()
    assert "reversed" in fit.explain()["because"][fit.explain()["column"] == "y"][0]


def test_a_rare_outcome_keeps_its_rows_and_the_cells_that_mark_it(rng):
    X = rng.normal(size=(4000, 3))
    y = rng.random(4000) < expit(2.5 * X[:, 0] - 6)
    fit = conditional_regression(X, y, family="binomial")
    assert_covers(fit, [-6, 2.5, 0, 0])
    assert not fit.rejected_rows.any()
    by_chance = y.sum() * 0.02 / 3  # false alarms in one of three columns
    assert fit.cell_outliers[y, 0].sum() < by_chance + 4 * by_chance**0.5


def test_slips_in_a_uniform_column_are_no_second_mode(rng):
    X = rng.uniform(2, 8, (2000, 3))
    y, slipped = rng.random(2000) < expit(0.6 * X[:, 0] - 3), rng.random(2000) < 0.05
    X[slipped, 0] *= 10
    fit = conditional_regression(X, y, family="binomial")
    assert fit.cell_outliers[slipped, 0].all()
    assert_covers(fit, [-3, 0.6, 0, 0])


def test_gross_counts_are_rejected_and_overdispersion_is_not(rng):
    X = rng.normal(size=(2000, 3))
    mean = np.exp(1 + 0.5 * X[:, 0])
    y = 1.0 * rng.poisson(mean * rng.gamma(2, 0.5, 2000))
    plain, y[:20] = glm(X, y, "poisson"), 1000
    fit = conditional_regression(X, y, family="poisson")
    assert_equal(np.flatnonzero(fit.rejected_rows), np.arange(20))
    assert_covers(fit, [1, 0.5, 0, 0])
    assert_allclose(fit.std_error, plain.bse, rtol=0.15)


def test_a_far_row_in_a_protected_column_does_not_stall_the_counts(rng):
    data = outcomes(rng, "poisson", bad=0, missing=0)
    data.X[0, 0] = 7
    fit = conditional_regression(data.X, data.y, family="poisson", offset=data.offset, protect=[0])
    assert fit.converged
    assert_covers(fit, COEF)


def test_the_negative_binomial_density():
    y, mean, size = np.meshgrid([0.0, 1, 5, 300], [0.1, 4, 200], [0.3, 2, 1e4])
    expected = stats.nbinom.logpmf(y, size, size / (size + mean))
    with np.errstate(all="ignore"):
        assert_allclose(_log_negative_binomial(y, mean, size), expected, atol=0.05)


def test_separation_names_its_column(rng):
    table = pd.DataFrame(rng.normal(size=(200, 2)), columns=["dose", "age"])
    with pytest.warns(DataWarning, match="separated by column 'dose':"):
        fit = conditional_regression(table, table["dose"] > 0, family="binomial")
    assert np.isfinite(fit.coef).all()
    assert np.isinf(fit.std_error[1])


@families
def test_the_lasso_finds_the_columns_that_matter(family, rng):
    data = outcomes(rng, family, 1000)
    X = np.c_[data.X, rng.normal(size=(1000, 30))]
    fit = penalized_regression(X, data.y, family=family, offset=data.offset)
    assert_equal(np.sign(fit.coef[:2]), [1, -1])
    assert np.abs(fit.coef[4:]).max() < np.abs(fit.coef[:2]).min()
    known = ~np.isnan(X).any(axis=1)
    assert np.corrcoef(fit.predict(X, offset=data.offset)[known], data.mean[known])[0, 1] > 0.9


def test_a_formula_and_several_counts(rng):
    data = outcomes(rng, "poisson", 1500)
    table = data.frame.assign(z=rng.poisson(np.exp(data.offset - 0.3 * data.clean[:, 0] ** 2)))
    formula = "y + z ~ a + b + c + d + I(a**2)"
    fits = conditional_regression(table, formula, family="poisson", offset="t")
    assert_covers(fits["y"], [*COEF, 0])
    assert_covers(fits["z"], [0, 0, 0, 0, 0, -0.3])
    assert "deviance" in str(fits.summary())


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        ([0, 1, -1], {"family": "poisson"}, "y is -1 in row 2"),
        (["a", "b", "c"], {"family": "binomial"}, "3 different values"),
        ([0], {"family": "poisson"}, "y is constant"),
        ([0, 1], {"family": "poisson", "offset": np.arange(60)}, "41 in row 41.*logarithm"),
        ([0, 1, 2], {"family": "gamma"}, "family must be"),
        ([0, 1, 2], {"offset": np.zeros(60)}, "offset needs a family"),
        ([0, 1, 2], {"family": "poisson", "noise": "heavy"}, "is for a normal response"),
    ],
)
def test_what_a_family_refuses(y, options, message, rng):
    with pytest.raises(InputError, match=message):
        conditional_regression(rng.normal(size=(60, 2)), np.resize(y, 60), **options)


@pytest.mark.parametrize("method", [conditional_regression, penalized_regression])
def test_a_rare_one_is_kept_without_a_family(method, rng):
    X = rng.normal(size=(1000, 3))
    with pytest.warns(DataWarning, match="family='binomial'"):
        fit = method(X, 1.0 * (rng.random(1000) < expit(X[:, 0] - 3.5)))
    assert not fit.rejected_rows.any()


def test_the_lasso_recovers_from_too_long_a_step():
    X, y = make_blobs(random_state=0, n_samples=21)  # Power steps find half of one curvature.
    fit = penalized_regression(X, y + 1, family="poisson")
    assert fit.converged
    assert fit.n_iter < 5000


both_methods = pytest.mark.parametrize("method", [conditional_regression, penalized_regression])


@both_methods
@pytest.mark.parametrize("size", [10, 300])
def test_a_level_of_high_counts_is_not_gross(method, size, rng):
    X = np.c_[rng.normal(size=1000), np.arange(1000) < size]
    fit = method(X, rng.poisson(np.exp(X @ [0.5, 4])), family="poisson")
    assert not fit.rejected_rows.any()
    assert_allclose(fit.coef, [0.5, 4], atol=0.25)  # 4 standard errors, and the lasso's shrinkage


@both_methods
def test_the_few_counts_that_are_not_zero_are_kept(method, rng):
    X = rng.normal(size=(2000, 2))
    y = rng.poisson(np.exp(3 + 0.5 * X[:, 0])) * (rng.random(2000) < 0.03)
    fit = method(X, y, family="poisson")
    assert not fit.rejected_rows.any()
    assert_allclose(fit.predict(X).mean(), y.mean(), rtol=0.1)


def test_shares_of_many_trials_have_small_errors(rng):
    X = rng.normal(size=(100, 2))
    shares = rng.binomial(1000, expit(0.1 * X[:, 0])) / 1000
    fit = conditional_regression(X, shares, family="binomial", sample_weight=np.full(100, 1000))
    assert_allclose(fit.std_error, glm(X, shares, "binomial").bse, rtol=0.15)


def test_amounts_may_have_any_unit(rng):
    X = rng.normal(size=(1000, 2))
    y = 1e-6 * rng.gamma(2, 0.5, 1000) * np.exp(0.5 * X[:, 0])
    fit, plain = conditional_regression(X, y, family="poisson"), glm(X, 1e6 * y, "poisson")
    assert (np.abs(fit.coef - plain.params[1:]) < 0.5 * plain.bse[1:]).all()
    assert_allclose(fit.std_error, plain.bse, rtol=0.15)


def test_one_wrong_exposure_costs_its_row(rng):
    data = outcomes(rng, "poisson", bad=0, missing=0)
    data.offset[5] = 12
    fit = conditional_regression(data.X, data.y, family="poisson", offset=data.offset)
    assert_equal(np.flatnonzero(fit.rejected_rows), [5])
    assert_covers(fit, COEF)
