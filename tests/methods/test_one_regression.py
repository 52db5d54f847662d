"""Formulas and several responses are fitted as plain columns are, with y as evidence."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from crm_xp import conditional_regression, find_cells, penalized_regression

COLUMNS = list("abcd")
SLOPES = np.array([2.0, -1.5, 1.0, 2.5])


def with_faint_errors(rng, n=2000):
    """Independent columns, with errors of 2.5 standard deviations, which seldom show alone."""
    true, bad = rng.normal(size=(n, 4)), rng.random((n, 4)) < 0.025
    X = true + bad * rng.choice([-2.5, 2.5], bad.shape)
    return pd.DataFrame(X, columns=COLUMNS), true, bad


def flags_of(fit):
    return fit.cell_outliers[COLUMNS].to_numpy()


def advantage(flags, others):
    """McNemar's z: how many more cells ``flags`` has, in standard errors of that difference."""
    gained, lost = (flags & ~others).sum(), (others & ~flags).sum()
    return (gained - lost) / np.sqrt(max(gained + lost, 1))


@pytest.mark.parametrize("method", [conditional_regression, penalized_regression])
def test_a_term_finds_as_many_bad_cells_as_its_column(method, rng):
    table, true, bad = with_faint_errors(rng)
    unaided = flags_of(find_cells(table))
    table["y"] = true @ SLOPES + 0.4 * rng.normal(size=len(table))
    plain, term = (flags_of(method(table, f"y ~ {a} + b + c + d")) for a in ("a", "I(a)"))
    assert advantage(term[bad], unaided[bad]) > 4
    for cells in (bad, bad & (np.arange(4) == 0), ~bad):
        assert abs(advantage(term[cells], plain[cells])) < 4


@pytest.mark.parametrize("method", [conditional_regression, penalized_regression])
def test_each_of_several_responses_is_evidence_about_its_own_columns(method, rng):
    table, true, bad = with_faint_errors(rng)
    slopes = SLOPES * [[1, 1, 0, 0], [0, 0, 1, 1]]
    Y = true @ slopes.T + 0.4 * rng.normal(size=(len(table), 2))
    together, unaided = flags_of(method(table, Y)), flags_of(find_cells(table))
    for y, own in zip(Y.T, slopes != 0, strict=True):
        cells = bad & own
        assert advantage(together[cells], unaided[cells]) > 4
        assert advantage(together[cells], flags_of(method(table, y))[cells]) > -4


def parabola(rng, n):
    """Given z, x is normal with mean 1 + 0.6 z and variance 0.64."""
    z = rng.normal(size=n)
    x = 1 + 0.6 * z + 0.8 * rng.normal(size=n)
    return pd.DataFrame({"x": x, "z": z, "y": 2 - x + x**2 + z + rng.normal(size=n)})


def test_gaps_leave_the_slope_of_a_square(rng):
    table = parabola(rng, 4000)
    table.loc[rng.random(len(table)) < 0.4, "x"] = np.nan
    fit = conditional_regression(table, "y ~ x + I(x**2) + z")
    error = np.r_[fit.intercept, fit.coef] - [2, -1, 1, 1]
    assert (np.abs(error) < 4 * fit.std_error).all()
    # So the test has power: the complete rows alone give 1 / √(2 x 2400) = 0.014.
    assert fit.std_error[2] < 0.02


@pytest.mark.parametrize("clean", [True, False])
def test_predict_gives_a_square_its_expectation(clean, rng):
    fit = conditional_regression(parabola(rng, 4000), "y ~ x + I(x**2) + z")
    new = parabola(rng, 2000).assign(x=np.nan)
    mean = 1 + 0.6 * new.z
    at_the_mean = 2 - mean + mean**2 + new.z
    variance = np.mean(fit.predict(new, clean=clean) - at_the_mean)
    # Its standard error is 0.02. The model takes a t's squared scale for it, which is a tenth less.
    assert 0.9 * 0.64 - 4 * 0.02 < variance < 0.64 + 4 * 0.02


def test_a_linear_term_gets_the_imputation_beside_the_end_of_its_column(rng):
    amount = rng.exponential(size=1000) * (rng.random(1000) < 0.3)
    table = parabola(rng, 1000).assign(amount=amount, y=lambda t: t.y + 3 * amount)
    fit = conditional_regression(table, "y ~ x + I(x**2) + z + center(amount)")
    new = parabola(rng, 5).assign(amount=np.nan)
    assert_allclose(fit.predict(new), fit.predict(fit.clean(new)[0]))
