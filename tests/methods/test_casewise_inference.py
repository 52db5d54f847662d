"""MM's intervals where the noise is unequal, or few rows bear on a coefficient."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

import crm_xp
from crm_xp._methods.mm_lts import mm
from tests.helpers import host

REPEATS = 200


def proportional_noise(rng, n=200):
    X = np.exp(rng.normal(size=(n, 2)))
    return X, X.sum(axis=1) + 0.5 * X[:, 0] * rng.normal(size=n)


def noisy_group(rng, size=10, noise=5):
    X = np.c_[np.arange(200) < size, rng.normal(size=200)]
    return X, X.sum(axis=1) + np.where(X[:, 0], noise, 1) * rng.normal(size=200)


def three_rows_a_dummy(rng):
    X = np.c_[np.eye(20)[np.arange(60) % 20][:, 1:], rng.normal(size=60)]
    return X, X.sum(axis=1) + rng.normal(size=60)


TABLES = {
    "proportional noise": (proportional_noise, 0.95),
    "a noisy group of 10": (noisy_group, 0.93),
    "a noisy group of 30": (lambda rng: noisy_group(rng, 30, 10), 0.95),
    "three rows a dummy": (three_rows_a_dummy, 0.95),
}


@cache
def repeated_fits(name):
    table, rng = TABLES[name][0], np.random.default_rng(0)
    return [crm_xp.mm_regression(*table(rng)) for _ in range(REPEATS)]


@pytest.mark.parametrize("name", TABLES)
@pytest.mark.slow
def test_intervals_hold_the_slope(name):
    share = TABLES[name][1]
    lower, upper = np.transpose([fit.conf_int()[1] for fit in repeated_fits(name)])
    chance = np.sqrt(share * (1 - share) / REPEATS)
    assert np.mean((lower <= 1) & (upper >= 1)) > share - 3.5 * chance


@pytest.mark.slow
def test_they_are_no_wider_than_the_slope_varies():
    fits = repeated_fits("proportional noise")
    actual = np.std([fit.coef[0] for fit in fits])
    assert np.median([fit.std_error[1] for fit in fits]) < 1.2 * actual  # four standard errors


@pytest.mark.parametrize("column", ["measurement", "dummy"])
def test_a_cluster_of_outliers_is_not_taken_for_noise(column, rng):
    n = 3000
    X = np.c_[rng.normal(size=n), np.arange(n) < 1000]
    y, bad = X.sum(axis=1) + rng.normal(size=n), np.arange(n) < 300
    if column == "dummy":
        y[bad] += 10
    else:
        X[bad, 0] += 12
    without = crm_xp.mm_regression(X[~bad], y[~bad]).std_error
    assert_allclose(crm_xp.mm_regression(X, y).std_error, without, rtol=0.25)


@pytest.mark.slow
def test_many_columns_seldom_show_unequal_noise_by_chance(rng, monkeypatch):
    found, real = [], mm.noise_excess
    monkeypatch.setattr(mm, "noise_excess", lambda *given: found.append(real(*given)))
    for _ in range(60):
        crm_xp.mm_regression(rng.normal(size=(400, 30)), rng.normal(size=400))
    assert sum(excess is not None for excess in found) <= 8  # 1.8 ± 1.3 are expected.


@pytest.mark.parametrize("table", [proportional_noise, noisy_group])
@pytest.mark.one_strict_device
def test_the_errors_are_the_same_on_every_backend_and_in_any_units(any_xp, table, rng):
    X, y = table(rng)
    ours = crm_xp.mm_regression(any_xp(100 * X), any_xp(7 * y)).std_error
    expected = crm_xp.mm_regression(X, y).std_error * [7, 0.07, 0.07]
    assert_allclose(host(ours), expected, rtol=0.02)


def test_rows_with_no_weight_leave_the_errors_alone(rng):
    X, y = proportional_noise(rng, 300)
    padded = crm_xp.mm_regression(X, y, sample_weight=np.arange(300) < 200)
    assert_allclose(padded.std_error, crm_xp.mm_regression(X[:200], y[:200]).std_error, rtol=1e-3)
