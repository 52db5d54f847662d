"""Faults that give the true value away."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import crm_xp
from crm_xp import find_cells
from tests.helpers import host

NAMED = ["decimal slip", "sign", "swap"]


def people(rng, n=400, noise=0.4):
    z = (rng.normal(size=(n, 1)) + noise * rng.normal(size=(n, 3))) / np.hypot(1, noise)
    return ([170, 68, 82] + [9, 11, 8] * z).round(1)


def with_faults(true):
    X = true.copy()
    X[3, 0] /= 100
    X[5, 2] *= 10
    X[8, 1] *= -1
    X[11, :2] = true[11, 1::-1]
    X[14, 1] *= 1000  # so far out that it is set aside before the search
    return X


def causes(listed):
    return {
        (row, column): cause for row, column, cause in listed[["row", "column", "cause"]].tolist()
    }


EXPECTED = {
    (3, 0): "decimal slip",
    (5, 2): "decimal slip",
    (8, 1): "sign",
    (11, 0): "swap",
    (11, 1): "swap",
    (14, 1): "decimal slip",
}


@pytest.mark.one_strict_device
def test_faults_are_undone_in_a_long_row(any_xp, rng):
    """Only some of its cells are examined, and these three are not the first of them."""
    true = np.c_[rng.normal(size=(1000, 110)), people(rng, 1000)]
    X = np.c_[true[:, :110], with_faults(true[:, 110:])]
    cells, rows = find_cells(any_xp(X)), [3, 5, 11, 14]
    # One wrong sign is doubted here, beside the chance flags of so many columns.
    expected = {(i, 110 + j): cause for (i, j), cause in EXPECTED.items() if i in rows}
    assert expected.items() <= causes(cells.explain()).items()
    assert_array_equal(any_xp.back(cells.imputed)[rows, 110:], host(any_xp(true))[rows, 110:])


def test_faults_are_named_and_undone_exactly(any_xp, rng):
    true = people(rng)
    cells, rows = find_cells(any_xp(with_faults(true))), [3, 5, 8, 11, 14]
    assert EXPECTED.items() <= causes(cells.explain()).items()
    assert_array_equal(any_xp.back(cells.imputed)[rows], host(any_xp(true))[rows])


@pytest.mark.parametrize("method", [crm_xp.conditional_regression, crm_xp.penalized_regression])
def test_a_restored_row_is_as_good_as_a_clean_one(method, rng):
    true = people(rng)
    X, y, rows = with_faults(true), true @ [1, 2, 3] + rng.normal(size=400), [3, 5, 8, 11, 14]
    fit = method(X, y)
    assert_array_equal(fit.imputed[rows], true[rows])
    assert_allclose(fit.predict(X[rows]), fit.predict(true[rows], clean=False))
    widths = [np.diff(fit.predict_interval(table[rows])) for table in (X, true)]
    assert_allclose(*widths)


def test_a_swap_is_found_where_its_cells_mask_each_other(rng):
    z = rng.normal(size=(1000, 1)) + 0.7 * rng.normal(size=(1000, 2))
    true = ([170, 68] + [6, 7] * z / np.sqrt(rng.chisquare(4, (1000, 1)) / 4)).round()
    new = np.array([[57.0, 166.0]])
    assert_array_equal(find_cells(true).clean(new)[0], new[:, ::-1])


def test_the_wide_model_restores_slips(rng):
    true = (100 + 5 * (rng.normal(size=(40, 1)) + 0.5 * rng.normal(size=(40, 60)))).round(1)
    slips = np.eye(40, 60, dtype=bool) & (np.arange(60) < 15)
    assert_array_equal(find_cells(np.where(slips, 10 * true, true)).imputed[slips], true[slips])


def test_a_slip_in_a_wide_table_is_not_blamed_on_its_partners(rng):
    true = (100 + 5 * (rng.normal(size=(40, 1)) + 0.5 * rng.normal(size=(40, 60)))).round(1)
    cells, slips = find_cells(true), np.eye(60, dtype=bool)
    new = np.where(slips, 10, 1) * true.mean(axis=0)
    assert_array_equal(cells.clean(new)[1], slips)


@pytest.mark.parametrize("rounded", [True, False])
def test_other_errors_are_seldom_named(rounded, rng):
    true = people(rng, 5000) + (0 if rounded else rng.normal(size=(5000, 3)) / 10)
    errors = rng.choice([-1, 1], true.shape) * rng.uniform(3, 8, true.shape) * true.std(0)
    listed = find_cells(true + errors.round(1) * (rng.random(true.shape) < 0.03)).explain()
    assert len(listed) > 300
    assert np.isin(listed["cause"], NAMED).mean() <= 0.02


def test_a_restored_value_is_rounded_as_its_column_is(rng):
    X = people(rng).round()
    X[:10, 2] *= 10
    X[10, 2] = 10 * X[10, 2] + 3
    found = causes(find_cells(X).explain())
    assert [found[row, 2] for row in range(11)] == ["decimal slip"] * 10 + ["extreme"]


def test_nines_are_a_code_and_not_a_slip(rng):
    X = people(rng) + np.array([0, 0, 18])
    X[:10, 2] *= 10
    X[np.abs(X[:, 2] - 99.9).argmin(), 2] = 999
    listed = find_cells(X).explain()
    assert listed["cause"][listed["value"] == 999].tolist() == ["code"]


def test_no_value_is_restored_to_beyond_a_bound(rng):
    X = people(rng)
    tall = X[:, 0].argmax()
    limit = np.sort(X[:, 0])[-2]
    X[tall, 0] *= 10
    assert find_cells(X).imputed[tall, 0] > limit
    assert find_cells(X, bounds={0: (0, limit)}).imputed[tall, 0] <= limit


def test_many_slips_vouch_for_one_that_is_in_doubt(rng):
    true = np.exp(3 + 0.5 * (rng.normal(size=(3000, 1)) + rng.normal(size=(3000, 4)))).round(2)
    factors = rng.choice([1, 10, 100], true.shape, p=[0.97, 0.02, 0.01])
    errors = np.where(factors > 1, factors * rng.uniform(0.5, 2, true.shape), 1)
    new = np.round(true[:500] * [10, 1, 1, 1], 2)
    with pytest.warns(crm_xp.DataWarning, match="moved away"):
        found = [
            find_cells((true * f).round(2)).clean(new)[1][:, 0].mean() for f in (factors, errors)
        ]
    assert found[0] > found[1] + 0.1  # Each has a standard error of 0.02.


def test_a_part_that_is_seldom_there_joins_its_sum(rng):
    parts = np.exp(6 + 0.3 * rng.normal(size=(2000, 2))).round()
    rare = np.where(rng.random(2000) < 0.01, rng.integers(50, 5000, 2000), 0)
    cells = find_cells(np.c_[parts, rare, parts.sum(1) + rare])
    assert not cells.cell_outliers[rare > 0].any()
    assert "x3 = x0 + x1 + x2" in str(cells.summary())


def test_restoring_a_copy_leaves_no_wild_slopes(rng):
    x = rng.normal(80, 4, size=(700, 2))
    true = np.c_[x.round(5), ((x[:, 0] - 80) / 4).round(7)]
    slips = rng.random(true.shape) < 0.03
    fit = crm_xp.conditional_regression(
        np.where(slips, 100 * true, true), x.sum(1) + rng.normal(size=700)
    )
    assert np.abs(fit.coef).max() < 10
    assert np.abs(fit.predict(true) - x.sum(1)).mean() < 0.2


def test_a_restored_cell_informs_the_other_imputations(rng):
    true = np.c_[people(rng, noise=0.1)[:, :2], rng.normal(size=400)]
    new = np.array([[1880.0, np.nan, 0.0], [188.0, np.nan, 0.0]])
    true[:8, 0] *= 10
    imputed = find_cells(true).clean(new)[0]
    assert_allclose(imputed[0], imputed[1])


def test_an_exact_relation_overrules_a_slip(any_xp, rng):
    """The maps bend a sum of skewed parts, so the row alone predicts a part only roughly."""
    parts = np.exp(0.5 * rng.normal(size=(600, 3)))
    parts[0] = 0.92, 1, 1
    true = np.c_[parts, parts.sum(1)]
    X = true.copy()
    X[:20, 0] *= 10
    X[0, 0] = 9.92
    cells = find_cells(any_xp(X))
    found = causes(cells.explain())
    assert_allclose(any_xp.back(cells.imputed)[:20], true[:20], atol=1e-4)
    assert [found[row, 0] for row in range(20)] == ["extreme"] + ["decimal slip"] * 19
