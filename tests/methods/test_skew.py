"""Skewed columns: the worst corners of the grid of known slopes, and far values."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import crm_xp
from bench.grid import Design
from crm_xp import conditional_regression, find_cells, penalized_regression
from crm_xp._methods.cell_model.far_cells import describe_far_cells

from ..helpers import host

CORNERS = [
    Design("lognormal(1)", "times ten"),
    Design("lognormal(1)", "times ten", 0.6),
    Design("lognormal(1)", "long side"),
    Design("lognormal(0.4)", "long side"),
    Design("gamma(2)", "long side", 0.6),
]


def related(rng, n, p, noise):
    return (rng.normal(size=(n, 1)) + noise * rng.normal(size=(n, p))) / np.hypot(1, noise)


@pytest.mark.parametrize("method", [conditional_regression, penalized_regression])
@pytest.mark.parametrize("design", CORNERS, ids=str)
def test_errors_in_skewed_columns_leave_the_slopes_right(method, design):
    tables = [design.draw(seed) for seed in range(3)]
    fits = [method(table.X, table.y) for table in tables]
    # A slope's standard error is about 0.03 of its size. Errors taken for tail cost it 0.3 or more.
    assert_allclose(
        [fit.coef / table.slopes for fit, table in zip(fits, tables, strict=True)], 1, atol=0.15
    )
    assert np.mean([t.scores(fit)["harmful"] for fit, t in zip(fits, tables, strict=True)]) > 0.75


def test_errors_on_the_long_side_are_found_with_no_response(any_xp):
    table = Design("lognormal(0.4)", "long side", rate=0.03).draw(0, 2000, 5)
    flags, bad = host(find_cells(any_xp(table.X)).cell_outliers), table.true != table.X
    assert flags[bad].mean() > 0.7
    assert flags[~bad].mean() < 0.006


@pytest.mark.parametrize("shape", ["lognormal(1)", "gamma(2)", "t(5)"])
def test_a_true_tail_is_not_taken_for_shifts(shape):
    assert (
        find_cells(Design(shape, "long side", rate=0).draw(0, 3000).X).cell_outliers.mean() < 0.001
    )


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng, shape: rng.poisson(rng.lognormal(0.5, 1.3, shape)),
        lambda rng, shape: rng.lognormal(size=shape) * (rng.random(shape) > 0.3),
    ],
    ids=["overdispersed counts", "many zeros"],
)
def test_a_long_tail_whose_quartiles_are_less_skewed_keeps_its_map(rng, draw):
    assert find_cells(draw(rng, (2000, 4))).cell_outliers.mean() < 0.003


def test_a_top_bracket_is_no_bump(rng):
    X = rng.normal(size=(3000, 4))
    X[:, 0] = np.where(rng.random(3000) < 0.03, 200, rng.lognormal(3, 0.8, 3000).round(-1))
    with pytest.warns(crm_xp.DataWarning, match="200 in 3% of column 0. It was kept"):
        assert find_cells(X).cell_outliers[:, 0].mean() < 0.003


def test_a_curved_relation_is_not_extended_to_the_gaps(rng):
    X = stats.gamma(0.5).ppf(stats.norm.cdf(related(rng, 1500, 5, 1 / 3)))
    y = X.sum(axis=1) + 0.7 * rng.normal(size=1500)
    X[X[:, 1] > np.median(X[:, 1]), 0] = np.nan
    fit = conditional_regression(X, y)
    assert abs(fit.coef[0] - 1) < 4 * fit.std_error[1]


def test_a_bump_in_one_column_is_found(rng):
    X, bad = rng.gamma(3, size=(4000, 5)), rng.random(4000) < 0.03
    X[:, 0] = 18 + 50 * rng.beta(1.6, 2.8, 4000) + 60 * bad
    flags = find_cells(X).cell_outliers
    assert flags[bad, 0].mean() > 0.9
    assert flags[~bad].mean() < 0.001


def test_a_bump_is_a_rise_in_the_counts_on_one_side(rng):
    falling = rng.standard_t(3, (3, 3000))
    falling[1, :90], falling[2, :90] = rng.normal(6, 0.5, (2, 90)) * [[1], [-1]]
    found = describe_far_cells(np.sort(falling), np.zeros(3), np.ones(3)).bump
    assert found.tolist() == [[False, False, True], [False, True, False]]


def test_two_large_cells_that_predict_each_other_are_kept(rng):
    X = related(rng, 2000, 4, 1.0)
    X[:, 1] = X[:, 0] + 0.05 * rng.normal(size=2000)
    cells = find_cells(X + 5 * (rng.random(X.shape) < 0.05))
    assert not cells.clean([[3.4, 3.4, 1.0, 1.0]])[1].any()


def test_heavy_noise_that_shrinks_a_slope_draws_a_warning(rng):
    X, weaker = rng.normal(size=(3000, 2)), (rng.random(3000) < 0.48) * rng.exponential(2, 3000)
    y = X.sum(axis=1) - weaker * X[:, 0] + 0.1 * rng.normal(size=3000)
    with pytest.warns(crm_xp.DataWarning, match="shrink the slopes of column 0 "):
        conditional_regression(X, y)
    assert_allclose(conditional_regression(X, y, noise="normal").coef, 1, atol=0.1)


@pytest.mark.parametrize("protect", ["auto", [3]])
def test_a_far_cell_that_may_not_be_flagged_is_named_and_blames_no_other(rng, protect):
    X = 50 + 5 * related(rng, 500, 4, 0.5)
    X[:, 3] = X[:, 3] > 50 if protect == "auto" else X[:, 3]
    new = np.c_[X[:5, :3], np.full(5, 999.0)]
    for fit in (
        find_cells(X, protect=protect),
        conditional_regression(X, X @ [1, 1, 1, 1] + rng.normal(size=500), protect=protect),
    ):
        with pytest.warns(crm_xp.DataWarning, match="999 in row 0, column 3"):
            imputed, flags = fit.clean(new)
        assert (imputed == new).all()
        assert not flags.any()


def test_a_row_with_more_far_cells_than_flags_draws_a_warning(rng):
    X = 50 + 5 * related(rng, 500, 3, 0.5)
    fit = conditional_regression(X, X.sum(axis=1) + rng.normal(size=500))
    with pytest.warns(crm_xp.DataWarning, match="far outside"):
        fit.predict(10 * X[:1])


def test_a_value_well_beyond_a_long_tail_is_flagged_unless_its_row_agrees(rng):
    X = np.exp(0.7 * related(rng, 1000, 3, 0.4))
    cells, far = find_cells(X), 2.2 * X.max(axis=0)
    with pytest.warns(crm_xp.DataWarning, match="in row 1, column 0, far outside"):
        flags = cells.clean([[far[0], 1.0, 1.0], far])[1]
    assert flags.tolist() == [[True, False, False], [False, False, False]]


@pytest.mark.parametrize(("n", "p"), [(300, 4), (40, 60)])
def test_a_counter_that_runs_far_on_is_not_imputed_in_silence(rng, n, p):
    X = np.c_[np.arange(8 * n), rng.normal(size=(8 * n, p - 1))]
    fit = penalized_regression(X[:n], 10 * X[:n, 0] / n + 0.3 * rng.normal(size=n))
    with pytest.warns(crm_xp.DataWarning, match="moved away.*column 0"):
        fit.predict(X[-1:])


def test_gaps_far_beyond_the_recorded_range_follow_close_partners(xp, rng):
    X = rng.uniform(0, 30, (1000, 1)) + 0.1 * rng.normal(size=(1000, 4))
    lost = np.c_[X[:, 0] > 8, np.zeros((1000, 3), bool)]
    imputed = host(find_cells(xp(np.where(lost, np.nan, X))).imputed)
    assert np.sqrt(np.mean((imputed - X)[lost] ** 2)) < 0.2  # The best is 0.115.


def test_ten_clean_rows_give_no_slope_far_from_least_squares():
    distances = []
    for rng in map(np.random.default_rng, range(60)):
        X = rng.normal(size=(10, 2))
        y = X.sum(axis=1) + rng.normal(size=10)
        plain = np.linalg.lstsq(np.c_[X, np.ones(10)], y)[0][:2]
        distances.append(np.abs(conditional_regression(X, y).coef - plain).max())
    assert max(distances) < 2


def test_an_amount_and_its_logarithm_are_not_imputed_absurdly(rng):
    size = rng.normal(size=1000)
    X = np.c_[np.exp(1.5 * size), size, size + 0.3 * rng.normal(size=1000)]
    cells = find_cells(X, protect=[2])
    assert cells.clean([[np.nan, np.nan, 9.0]])[0][0, 0] <= 5 * X[:, 0].max()
