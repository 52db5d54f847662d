"""Errors that are clustered in two ways."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import eigh
from scipy.stats import binom, t

import crm_xp
from crm_xp._core.linalg.sandwich import Sandwich, Score
from crm_xp._data.standardizing.sampling_error import SamplingError

MM, BOTH = crm_xp.mm_regression, ["firm", "year"]


def panel(rng, n=600, firms=30, years=20, shared=1.0):
    """Some pairs of firm and year have several rows, and some have none. The slope is 1."""
    firm, year = rng.integers(firms, size=n), rng.integers(years, size=n)
    x, noise = (
        shared * (rng.normal(size=firms)[firm] + rng.normal(size=years)[year]) + rng.normal(size=n)
        for _ in range(2)
    )
    return pd.DataFrame({"x": x, "y": x + noise, "firm": firm, "year": year})


def least_squares(xp, X, y, groups):
    """The sandwich's covariance, and the same from the definition, with its n x n indicators."""
    design = np.c_[np.ones(len(y)), X]
    (n, d), gram = design.shape, design.T @ design
    inverse = np.linalg.inv(gram)
    residuals, score = y - design @ inverse @ design.T @ y, Score(lambda r: 1 + 0 * r, 1.0)
    sandwich = Sandwich.of(xp(design), xp(residuals), None, score, xp(inverse), xp(groups))
    found = SamplingError.of(sandwich, xp(gram), xp(np.arange(d)), n).covariance
    influence, plain = design @ inverse * residuals[:, None], 0
    for sign, codes in zip((1, 1, -1), (*groups.T, groups @ [1000, 1]), strict=True):
        correction = (n - 1) / (n - d) / (1 - 1 / len(set(codes)))
        plain += sign * correction * influence.T @ (codes == codes[:, None]) @ influence
    return xp.back(found), plain, inverse


def test_with_unit_weights_the_covariance_is_that_of_the_definition(xp, rng):
    data = panel(rng)
    found, plain, _ = least_squares(xp, data["x"], data["y"].to_numpy(), data[BOTH].to_numpy())
    assert_allclose(found, plain, rtol=1e-9)


def test_with_unit_weights_the_covariance_is_that_of_statsmodels(xp, rng):
    data, sm = panel(rng), pytest.importorskip("statsmodels.api")
    groups, y = data[BOTH].to_numpy(), data["y"].to_numpy()
    model = sm.OLS(y, np.c_[np.ones(len(y)), data["x"]])
    expected = model.fit(cov_type="cluster", cov_kwds={"groups": groups}).cov_params()
    assert_allclose(least_squares(xp, data["x"], y, groups)[0], expected, rtol=1e-9)


def test_negative_variances_are_set_to_zero_and_the_others_stay(xp, rng):
    groups = panel(rng, 200, 4, 4)[BOTH].to_numpy()
    X = rng.normal(5, 1, size=(200, 10))  # The first two parts have too low a rank for these.
    found, plain, inverse = least_squares(xp, X, rng.normal(size=200), groups)
    before, after = (eigh(own, inverse, eigvals_only=True) for own in (plain, found))
    assert before.min() < -0.1
    assert_allclose(after, np.maximum(before, 0), atol=1e-7)


def test_no_error_is_under_that_of_either_kind_alone(rng):
    X, y, groups = rng.normal(size=(200, 8)), rng.normal(size=200), rng.integers(10, size=(200, 2))
    alone = np.maximum(*(MM(X, y, groups=codes).std_error for codes in groups.T))
    assert (MM(X, y, groups=groups).std_error / alone).min() == pytest.approx(1)


@pytest.mark.parametrize(
    ("method", "family"),
    [
        (MM, {}),
        (crm_xp.crm, {}),
        (crm_xp.conditional_regression, {}),
        (crm_xp.conditional_regression, {"family": "binomial"}),
        (crm_xp.conditional_regression, {"family": "poisson"}),
    ],
)
def test_the_variance_is_the_sum_of_both_kinds(method, family, rng):
    """Each row is a pair of its own, so the intersections' variance is that of single rows."""
    data = panel(rng).drop_duplicates(BOTH)
    data = data.assign(y=1 * (data["y"] > 0)) if family else data
    both, firm, year, rows = (
        method(data[["x"]], data["y"], groups=groups, **family)
        for groups in (data[BOTH], data["firm"], data["year"], np.arange(len(data)))
    )
    total, first, second, shared = (own._uncertainty.covariance for own in (both, firm, year, rows))
    assert_allclose(total, first + second - shared, rtol=1e-6)
    # Each kind's part is raised for its leverage, and the intersections' part is not.
    unraised = shared[1, 1] * (rows.scale / rows._filler.units.scale[0]) ** 2
    expected = firm.std_error[1] ** 2 + year.std_error[1] ** 2 - unraised
    assert_allclose(both.std_error[1] ** 2, expected, rtol=1e-6)
    assert (np.diff(both.conf_int()).ravel() / 2 / both.std_error >= t.ppf(0.975, 19) - 1e-9).all()
    assert re.search(r"Groups\W+30 and 20\n", str(both.summary()))


def test_names_frames_and_arrays_agree(xp, rng):
    data = panel(rng)
    named = MM(data.assign(firm=[f"f{k}" for k in data["firm"]]), "y", groups=BOTH)
    assert named.feature_names == ["x"]
    assert_allclose(named.predict(data.drop(columns="y")), named.predict(data[["x"]]))
    X, y, groups = (xp(data[key].to_numpy()) for key in (["x"], "y", BOTH[::-1]))
    assert_allclose(xp.back(MM(X, y, groups=groups).conf_int()), named.conf_int(), rtol=1e-5)
    assert_allclose(MM(data, "y ~ .", groups=tuple(BOTH)).conf_int(), named.conf_int())


def test_groups_of_both_kinds_may_span_partitions(rng):
    dd, da = pytest.importorskip("dask.dataframe"), pytest.importorskip("dask.array")
    data, method = panel(rng), crm_xp.distributed.conditional_regression
    expected = crm_xp.conditional_regression(data, "y", groups=BOTH)
    lazy, codes = dd.from_pandas(data, npartitions=2), data[BOTH].to_numpy()
    for fit in (
        method(lazy[["x", "y"]], "y", groups=da.from_array(codes, (170, 1))),
        method(lazy, "y", groups=BOTH),
    ):
        assert_allclose(fit.conf_int(), expected.conf_int(), atol=1e-3)
        assert "30 and 20" in str(fit.summary())
    assert fit.predict(lazy.drop(columns="y")).compute().shape == (600,)


def test_what_cannot_be_clustered_in_two_ways_is_refused(rng):
    data = panel(rng, 100, 10, 10)
    for groups, message in [
        (["firm", "month"], "no column 'month'"),
        ([*BOTH, "x"], "names 3 columns"),
        ([data["firm"], data["year"]], "pair of vectors"),
        (np.c_[data["firm"], np.where(data.index == 7, np.nan, data["year"])], "no label in row 7"),
        (data[BOTH].assign(year=1), "A column of groups has a single label"),
    ]:
        with pytest.raises(crm_xp.InputError, match=message):
            MM(data, "y", groups=groups)
    with pytest.raises(crm_xp.InputError, match="in one fold"):
        crm_xp.penalized_regression(data, "y", groups=BOTH)
    with pytest.raises(crm_xp.InputError, match="draws whole groups"):
        crm_xp.bootstrap(crm_xp.MMRegressor(), data, "y", groups=BOTH)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::crm_xp.DataWarning")
def test_intervals_cover(rng):
    n, covered = 150, 0
    for _ in range(n):
        lower, upper = MM(panel(rng), "y", groups=BOTH).conf_int().T
        covered += (lower < [0, 1]) & (upper > [0, 1])
    assert covered.min() >= binom.ppf(0.001, n, 0.95)
    assert covered.mean() < 0.995 * n
