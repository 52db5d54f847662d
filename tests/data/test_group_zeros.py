"""Products with a dummy, and other columns that hold one value throughout a group."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import crm_xp
from crm_xp import DataWarning, InputError
from crm_xp._core.backends import HOST
from crm_xp._data.inputs.schema import Schema
from crm_xp._data.standardizing.scaling import describe_predictors
from crm_xp._data.standardizing.zeros import has_structural_zeros
from tests.helpers import FITS, all_coef, host, least_squares

CASEWISE = [crm_xp.mm_regression, crm_xp.lts_regression]
N = 500
#: The cell model notices that a product mostly repeats its factor, and keeps both.
pytestmark = pytest.mark.filterwarnings("ignore:Many cells of column")

DESIGNS = {
    "0 and 1": lambda height, male: [height, male, height * male],
    "1 and 2": lambda height, male: [height, 1 + male, height * (1 + male)],
    "no dummy": lambda height, male: [height, height * male],
    "a slope each": lambda height, male: [height * (1 - male), height * male],
}


def people(rng, share, n=N):
    return rng.normal(170, 7, n).round(), 1.0 * (np.arange(n) < share * n)


def assert_near_least_squares(fit, X, y, noise):
    """Even LTS differs from it by only 0.7 of its standard error, so this is over four of those."""
    design = np.c_[np.ones(len(y)), X]
    errors = noise * np.sqrt(np.diag(np.linalg.inv(design.T @ design)))
    assert np.abs((all_coef(fit) - least_squares(X, y)) / errors).max() < 3.5


@pytest.mark.parametrize("fit", FITS)
@pytest.mark.parametrize("share", [0.3, 0.5, 0.6, 0.8])
def test_an_interaction_is_estimated_whichever_group_is_larger(fit, share, rng):
    height, male = people(rng, share)
    y = 65 + (height - 170) * (0.5 + 0.5 * male) + 2 * rng.normal(size=N)
    table = pd.DataFrame({"height": height, "sex": np.where(male, "m", "f"), "weight": y})
    result = fit(table, "weight ~ height * sex")
    assert_near_least_squares(result, np.c_[height, male, height * male], y, 2)


@pytest.mark.parametrize("fit", FITS)
@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.beyond_numpy(
    design=["0 and 1", "no dummy"], fit=[crm_xp.conditional_regression, crm_xp.mm_regression]
)
def test_a_ready_made_product_is_estimated(xp, fit, design, rng):
    height, male = people(rng, 0.7)
    X = np.transpose(DESIGNS[design](height, male))
    y = 0.5 * height + 0.01 * X[:, -1] + 2 * rng.normal(size=N)  # too alike to vouch for the zeros
    assert_near_least_squares(fit(xp(X), xp(y)), X, y, 2)


def test_the_variant_of_r_keeps_its_qn_and_the_interaction(rng):
    X = np.transpose(DESIGNS["0 and 1"](*people(rng, 0.7)))
    y = (X[:, 0] - 170) * (0.5 + 0.5 * X[:, 1]) + 2 * rng.normal(size=N)
    assert abs(crm_xp.crm(X, y, variant="crmreg").coef[2] - 0.5) < 0.15  # five standard errors
    with HOST.computing():
        columns, _ = describe_predictors(X, Schema.unnamed(3), "auto", y, exact=True)
    assert columns.qn[2] > 0  # or else all columns would be scaled by their standard deviations


def test_a_far_group_does_not_save_a_redundant_copy_with_bad_cells(rng):
    X = np.transpose(DESIGNS["1 and 2"](*people(rng, 0.7)))
    other = rng.normal(size=N)
    X = np.c_[X, other, other + 9 * (np.arange(N) % 25 == 0)]
    with pytest.warns(DataWarning, match="coefficient 0: column 4 "):
        crm_xp.mm_regression(X, other + rng.normal(size=N))


def test_only_zeros_that_other_columns_explain_are_structural(any_xp, rng):
    level, outage = rng.integers(0, 4, N), rng.random(N) < 0.3
    measures = rng.normal(100, 2, (N, 5))
    spoiled = (level > 0) * measures[:, 0] + 9 * (np.arange(N) % 20 == 0)
    products = np.c_[spoiled, (level > 1) * measures[:, 1]]
    lost_together, lost_alone = ~outage[:, None] * measures[:, 2:4], rng.random(N) < 0.8
    X = np.c_[np.eye(4)[level][:, :2], products, lost_together, lost_alone * measures[:, 4]]
    found = has_structural_zeros(any_xp(X), any_xp(np.arange(7) >= 2))
    assert_array_equal(host(found), [0, 0, 1, 1, 0, 0, 0])


@pytest.mark.parametrize("fit", FITS)
@pytest.mark.parametrize("share", [0.52, 0.75])
@pytest.mark.beyond_numpy(share=[0.75])
def test_zeros_throughout_a_group_are_no_fill_value(xp, fit, share, rng):
    mated = 1.0 * (np.arange(200) < 200 * share)
    X = np.c_[mated, mated * rng.normal(3500, 100, 200).round(), rng.normal(size=200)]
    y = 50 + 2 * X[:, 2] + rng.normal(size=200)
    result = fit(xp(X), xp(y))
    assert_near_least_squares(result, X, y, 1)
    assert (host(result.weights)[mated == 0] > 0).mean() > 0.8


def test_zeros_that_nothing_explains_are_still_a_fill_value(rng):
    X = np.c_[rng.normal(3500, 100, N), rng.random(N) < 0.5, rng.normal(size=N)]
    lost = rng.random(N) < 0.1
    X[lost, 0] = 0
    assert not crm_xp.mm_regression(X, X[:, 2] + rng.normal(size=N)).weights[lost].any()


def with_a_filled_group(rng, n_group, n_filled):
    X = np.c_[np.arange(N) < n_group, rng.normal(size=(N, 2))]
    y = 50 + 0.3 * X[:, 1] + rng.normal(size=N)
    X[:n_filled, 2] = -9999
    return X, y


@pytest.mark.parametrize("fit", CASEWISE)
def test_a_group_with_no_usable_row_has_no_coefficient(xp, fit, rng):
    X, y = with_a_filled_group(rng, 100, 100)
    with pytest.warns(DataWarning, match="column 0 .* 100 rows .* missing_values"):
        result = fit(xp(X), xp(y))
    assert host(result.coef)[0] == 0
    assert not host(result.weights)[:100].any()
    assert abs(result.intercept - 50) < 0.3  # five standard errors


@pytest.mark.parametrize("fit", CASEWISE)
@pytest.mark.parametrize("n_lost", [150, 300])
def test_rows_that_are_out_of_bounds_never_become_the_majority(xp, fit, n_lost, rng):
    X, y = with_a_filled_group(rng, n_lost + 50, 0)
    X[np.arange(n_lost), 1 + np.arange(n_lost) % 2] = 20
    result = fit(xp(X), xp(y), bounds={1: (None, 10), 2: (None, 10)})
    assert not host(result.weights)[:n_lost].any()
    assert_near_least_squares(result, X[n_lost:], y[n_lost:], 1)
    assert abs(result.scale - 1) < 0.3  # four standard errors


@pytest.mark.filterwarnings("ignore::crm_xp.DataWarning")
def test_too_few_usable_rows_are_refused(rng):
    X = rng.normal(size=(30, 3))
    X[np.arange(27), np.arange(27) % 3] = 20
    with pytest.raises(InputError, match=r"3 usable rows for 4 coefficients.*missing_values"):
        crm_xp.mm_regression(X, rng.normal(size=30), bounds=dict.fromkeys(range(3), (None, 10)))
