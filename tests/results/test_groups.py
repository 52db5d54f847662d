"""Rows that come in groups: clustered errors, whole folds and resamples, and the labels' forms."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import binom

import crm_xp
from crm_xp._core.linalg.sandwich import Sandwich, Score
from crm_xp._data.standardizing.rows import StandardizedRows
from crm_xp._data.standardizing.sampling_error import SamplingError
from crm_xp._methods.penalized.folds import deal_folds
from tests.helpers import host

# The value that a whole school shares can look like a code for a missing cell.
pytestmark = pytest.mark.filterwarnings("ignore:One value lies apart")

MM, CRM, CONDITIONAL = crm_xp.mm_regression, crm_xp.crm, crm_xp.conditional_regression
each_method = pytest.mark.parametrize("method", [MM, CRM, CONDITIONAL])
UNEVEN = (4, 5, 6, 8, 10, 15, 20, 30, 42, 60)


def schools(rng, sizes=(10,) * 30):
    """A column of the school and one of the pupil. The coefficients are 0, 1 and 1."""
    school = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    budget, effect = rng.normal(size=(2, len(sizes)))[:, school]
    X = np.c_[budget, rng.normal(size=len(school))]
    return X, X.sum(axis=1) + effect + rng.normal(size=len(school)), school


def clustered_least_squares(X, y, school):
    model = pytest.importorskip("statsmodels.api").OLS(y, np.c_[np.ones(len(y)), X])
    return model.fit(cov_type="cluster", cov_kwds={"groups": school})


def test_with_unit_weights_the_covariance_is_that_of_statsmodels(xp, rng):
    X, y, school = schools(rng, UNEVEN)
    expected, design = clustered_least_squares(X, y, school), np.c_[np.ones(len(y)), X]
    gram, score = design.T @ design, Score(lambda r: 1 + 0 * r, 1.0)
    with crm_xp.memory_budget(1000):
        sandwich = Sandwich.of(
            xp(design), xp(expected.resid), None, score, xp(np.linalg.inv(gram)), xp(school)
        )
    errors = SamplingError.of(sandwich, xp(gram), xp(np.arange(3)), len(y))
    assert_allclose(xp.back(errors.covariance), expected.cov_params(), rtol=1e-9)


@each_method
def test_on_normal_data_the_errors_are_near_those_of_least_squares(method, rng):
    X, y, school = schools(rng, (8,) * 400)
    fit = method(X, y, groups=school)
    # An efficiency of 90% would add 5%.
    assert_allclose(fit.std_error, clustered_least_squares(X, y, school).bse, rtol=0.1)
    assert_allclose(fit.coef, method(X, y).coef)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "sizes"), [(MM, UNEVEN), (CRM, (20,) * 10), (CONDITIONAL, (10,) * 40)]
)
@pytest.mark.filterwarnings("ignore::crm_xp.DataWarning")
def test_intervals_cover(method, sizes, rng):
    n, covered = 150, 0
    for _ in range(n):
        X, y, school = schools(rng, sizes)
        lower, upper = method(X, y, groups=school).conf_int().T
        covered += (lower < [0, 1, 1]) & (upper > [0, 1, 1])
    assert covered.min() >= binom.ppf(0.001, n, 0.95)
    assert covered.mean() < 0.995 * n


def test_degrees_of_freedom_are_each_coefficients_own(rng):
    X, y, school = schools(rng, UNEVEN)
    fit = MM(X, y, groups=school)
    multiples = np.diff(fit.conf_int()).ravel() / 2 / fit.std_error
    assert multiples.min() > 2.26  # Student's, for 9
    assert multiples[1] > multiples[2]
    assert_allclose(fit.conf_int(1 - fit.p_values[2])[2, 0], 0, atol=1e-6)


@each_method
@pytest.mark.parametrize("kind", ["dummy", "varying"])
def test_a_column_of_one_group_has_no_error(method, kind, rng):
    X, y, school = schools(rng)
    own = (school == 3) * (1 if kind == "dummy" else rng.normal(size=len(y)))
    with pytest.warns(crm_xp.DataWarning, match="unknown .* for 1 of"):
        fit = method(np.c_[X, own], y, groups=school)
    assert np.isinf(fit.std_error).tolist() == [False, False, False, True]


def test_a_slope_within_groups_keeps_its_error_beside_their_dummies(rng):
    X, y, school = schools(rng, (20,) * 12)
    frame = pd.DataFrame({"hours": X[:, 1], "school": pd.Categorical(school)})
    with pytest.warns(crm_xp.DataWarning, match="unknown"):
        errors = MM(frame, y, groups=school).std_error
    assert np.isinf(np.delete(errors, 1)).all()
    assert 0.5 < errors[1] * len(y) ** 0.5 < 2


def test_every_form_of_label_gives_the_same_errors(rng):
    X, y, school = schools(rng)
    expected, text = MM(X, y, groups=school).std_error, [f"school {s}" for s in school]
    forms = [text, np.array(text), pd.Series(text, dtype="category"), school[:, None] / 2]
    forms += [[(s // 5, str(s % 5)) for s in school], [s if s % 2 else str(s) for s in school]]
    forms += [school.astype("datetime64[D]"), 2**62 + school, pd.DataFrame(text)]
    for labels in forms:
        assert_allclose(MM(X, y, groups=labels).std_error, expected)
    fit = MM(pd.DataFrame(X, columns=["a", "b"]).assign(s=text, y=y), "y", groups="s")
    assert_allclose(fit.std_error, expected)
    stored = pickle.dumps(fit.without_data())
    assert b"school" not in stored
    assert_allclose(pickle.loads(stored).conf_int(), fit.conf_int())


def test_every_backend_gives_the_same_errors(any_xp, rng):
    X, y, school = schools(rng)
    expected = MM(X, y, groups=school).std_error
    for labels in (any_xp(school), school.astype(str)):
        assert_allclose(host(MM(any_xp(X), any_xp(y), groups=labels).std_error), expected, 1e-2)


@each_method
def test_a_group_with_no_weight_does_not_count(method, rng):
    X, y, school = schools(rng)
    weights, kept = rng.uniform(1, 2, len(y)) * (school != 0), school > 1
    labels, gappy = np.where(school == 1, None, school), np.where(school == 1, np.nan, y)
    fit = method(X, gappy, sample_weight=weights, groups=labels, missing_y="drop")
    expected = method(X[kept], y[kept], sample_weight=weights[kept], groups=school[kept])
    assert_allclose(fit.conf_int(), expected.conf_int(), atol=1e-3)
    assert re.search(r"Groups\W+28\b", str(fit.summary()))


@pytest.mark.parametrize("method", [MM, crm_xp.lts_regression, crm_xp.penalized_regression])
def test_bad_groups_are_refused(method, rng):
    X, y, school = schools(rng)
    gap = np.arange(300) == 7
    for labels, message in [
        (school[1:], "300 rows but groups has 299"),
        (np.where(gap, np.nan, school), "no label in row 7"),
        (pd.Series(school, dtype="Int64").mask(gap), "no label in row 7"),
        ("school", "no column 'school'"),
        (["a"] * 300, "single label"),
        (np.c_[X, y], "shape"),
        (X.tolist(), "numbers, text or tuples"),
        (5, "one label for each row"),
    ]:
        with pytest.raises(crm_xp.InputError, match=message):
            method(X, y, groups=labels)
    with pytest.raises(crm_xp.InputError, match="single label"):
        method(X, y, sample_weight=school == 0, groups=school)
    with pytest.warns(crm_xp.DataWarning, match="only 4 groups"):
        method(X, y, groups=np.arange(300) % 4)


def test_folds_hold_whole_groups_and_share_out_those_with_weight(xp, rng):
    X, y, school = schools(rng)
    used = school % 3 == 0
    rows = StandardizedRows(xp(X), xp(y), None, None, xp(y), xp(1.0 * used), groups=xp(7 * school))
    fold = xp.back(deal_folds(rows, rng)).argmax(axis=0)
    assert len(set(zip(school, fold, strict=True))) == 30
    assert np.bincount(fold[used]).tolist() == [20] * 5


def test_the_lasso_is_not_misled_by_replicates(rng):
    X, sample = rng.normal(size=(1040, 100)), np.arange(160) // 4
    y = X[:, 0] + X[:, 1] + rng.normal(size=1040)
    scans = X[sample] + 0.1 * rng.normal(size=(160, 100))
    fit = crm_xp.penalized_regression(scans, y[sample] + 0.1 * rng.normal(size=160), groups=sample)
    lower, upper = fit.predict_interval(X[40:]).T
    assert np.count_nonzero(fit.coef) <= 10
    assert np.mean((lower < y[40:]) & (y[40:] < upper)) > 0.85


@pytest.mark.parametrize("estimator", ["MMRegressor", "CRMRegressor"])
def test_the_bootstrap_draws_whole_groups(estimator, rng):
    X, y, school = schools(rng, (20,) * 20)
    weights, estimator = 1.0 * (school > 0), getattr(crm_xp, estimator)()
    result = crm_xp.bootstrap(estimator, X, y, 50, sample_weight=weights, groups=school, n_jobs=1)
    expected = clustered_least_squares(X, y, school).bse[1]
    assert 0.7 < result.samples[:, 1].std() / expected < 2  # Single rows would give a third.
    assert_allclose(np.diff(result.conf_int()).ravel() / 2, 2.100922 * result.std_error)  # for 18


@pytest.mark.parametrize("name", ["crm", "conditional_regression"])
def test_groups_may_span_partitions(name, rng):
    dd, da = pytest.importorskip("dask.dataframe"), pytest.importorskip("dask.array")
    X, y, school = schools(rng, (20,) * 50)
    frame = pd.DataFrame(X, columns=["a", "b"]).assign(y=y, school=school.astype(str))
    options = {"sample_weight": 1.0 * (school > 0)}
    expected = getattr(crm_xp, name)(frame, "y", groups="school", **options)
    method, lazy = getattr(crm_xp.distributed, name), dd.from_pandas(frame, npartitions=3)
    for fit in (
        method(lazy, "y", groups="school", **options),
        method(lazy[["a", "b"]], y, groups=frame["school"], **options),
        method(da.from_array(X, (300, 2)), y, groups=da.from_array(school, 170), **options),
    ):
        assert_allclose(fit.conf_int(), expected.conf_int(), atol=1e-3)
        assert re.search(r"Groups\W+49\b", str(fit.summary()))
    sampled = method(lazy, "y", groups="school", sample_size=400, **options)
    assert_allclose(sampled.std_error, expected.std_error, rtol=0.1)


def test_dask_refuses_what_it_cannot_use(rng):
    dd = pytest.importorskip("dask.dataframe")
    X, y, school = schools(rng)
    frame = dd.from_pandas(pd.DataFrame(X, columns=["a", "b"]).assign(y=y), npartitions=3)
    for response, labels, message in [
        ("y", school[1:], "300 rows but groups has 299"),
        ("y", np.where(np.arange(300) == 207, None, school), "no label in row 207"),
        ("y", "school", "no column 'school'"),
        ("y", 0 * frame["a"], "single label"),
        ("y + a ~ b", None, "several responses"),
        (["y", "a"], None, "several responses"),
        (frame[["y", "a"]], None, "several responses"),
        (X, None, "several responses"),
    ]:
        with pytest.raises(crm_xp.InputError, match=message):
            crm_xp.distributed.crm(frame, response, groups=labels)


def test_errors_do_not_depend_on_how_the_groups_are_cut_into_chunks(rng):
    X, y, school = schools(rng, UNEVEN * 10)[:3]
    whole = MM(X, y, groups=school).coefficients()
    with crm_xp.memory_budget(2**13):
        cut = MM(X, y, groups=school).coefficients()
    for name in ("std_error", "lower"):
        assert_allclose(cut[name], whole[name], rtol=1e-6)
