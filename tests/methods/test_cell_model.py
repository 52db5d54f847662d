"""The cell model, with no response."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.pipeline import make_pipeline

import crm_xp
from crm_xp import find_cells
from crm_xp._core.linalg.conditioning import Conditioned, LeftOut
from crm_xp._core.linalg.sums import Scatter
from crm_xp._data.standardizing.rows import StandardizedRows
from crm_xp._methods.cell_model.learn import CellLearner, has_settled
from crm_xp._methods.cell_model.marginals import Marginals
from crm_xp._methods.cell_model.model import CellModel
from crm_xp._methods.cell_model.rows import Examined, Row, RowModel
from crm_xp._methods.cell_model.scatter import update_rows
from crm_xp._methods.cell_model.search import screen, search
from crm_xp._methods.cell_model.settings import CellMechanisms
from crm_xp.datasets import make_cellwise
from tests.helpers import host


def f1(flagged, cells):
    return 2 * (flagged & cells).sum() / (flagged.sum() + cells.sum())


def correlated(rng, n, p, noise=0.5):
    return rng.normal(size=(n, 1)) + noise * rng.normal(size=(n, p))


# The lanes of a batch that are masked out divide by zero, which a fit silences.
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@given(seed=st.integers(0, 2**32 - 1), d=st.integers(2, 8))
def test_conditioning_equals_row_by_row(xp, seed, d):
    rng = np.random.default_rng(seed)
    covariance = np.cov(rng.normal(size=(d, 30)))
    z, cells = rng.normal(size=(10, d)), rng.random((10, d)) < 0.4
    filled, left_out, uncertainty = z.copy(), np.zeros((2, *z.shape)), np.zeros((d, d))
    for i, unknown in enumerate(cells):

        def given_known(target, known, row=z[i]):
            slopes = np.linalg.solve(covariance[known][:, known], covariance[known][:, target]).T
            return slopes @ row[known], covariance[target][:, target] - slopes @ covariance[known][
                :, target
            ]

        filled[i, unknown], block = given_known(unknown, ~unknown)
        uncertainty[np.ix_(unknown, unknown)] += block
        for j, cell in enumerate(np.eye(d, dtype=bool)):
            mean, variance = given_known(cell, ~unknown & ~cell)
            left_out[:, i, j] = z[i, j] - mean.item(), variance.item()
    batch = Conditioned(xp(z), xp(cells), xp(np.linalg.inv(covariance)))
    assert_allclose(host(batch.filled), filled, atol=1e-10)
    assert_allclose(
        [host(LeftOut(batch).residual), host(LeftOut(batch).variance)], left_out, atol=1e-9
    )
    assert_allclose(host(batch.uncertainty()), uncertainty, atol=1e-10)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("gap", [3, 40])  # The second takes products with all of P.
def test_a_long_row_is_exact_where_it_may_be_flagged_whatever_its_chunk(xp, rng, gap):
    p, covariance = 300, 0.95 ** np.abs(np.subtract.outer(np.arange(300), np.arange(300)))
    model = known_model(xp, covariance)
    X = rng.multivariate_normal(np.zeros(p), covariance, 3)
    unknown = np.zeros((3, p), dtype=bool)
    unknown[0, 20 : 20 + gap], unknown[1, [7, 8]] = True, True
    X[0, 19] += 2.5  # beside the gap, so that its variance is larger than P alone says

    def odds(rows, examine):
        cells = examine(Row(model.rows, xp(X[rows]), xp(unknown[rows])))
        found = model.odds(cells, cells.unknown)
        table = host(cells.as_table(found, -np.inf))
        assert np.isfinite(host(found)).sum() == np.isfinite(table).sum()  # none on the padding
        return table

    listed, exact = odds(slice(3), model.examine), odds(slice(3), Examined)
    examined = np.isfinite(listed)
    assert_array_equal(examined.sum(axis=1), unknown.sum(axis=1) + 10)
    assert_allclose(listed[examined], exact[examined], atol=1e-8)
    assert listed[0, 19] > 0 > exact[~examined].max()
    for i in range(3):
        assert_allclose(odds(slice(i, i + 1), model.examine)[0], listed[i], atol=1e-8)
    cells = Examined(Row(model.rows, xp(X), xp(unknown)))
    own = np.arange(p) == 19
    mean, variance, _ = given_rest(X[0], covariance, own, ~unknown[0] & ~own)
    found = host(cells.residual)[0, 19], host(cells.variance)[0, 19]
    assert_allclose(found, [X[0, 19] - mean.item(), variance.item()])


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("gaps", [1, 30])
def test_a_faint_error_is_examined_where_its_twin_is_unknown(xp, rng, gaps):
    """Its precision is then a thousandth of what the diagonal of P says."""
    covariance = np.eye(300)
    covariance[0, 1] = covariance[1, 0] = 0.998
    X, unknown = rng.normal(size=(1, 300)), np.zeros((1, 300), dtype=bool)
    X[0, 0], unknown[0, 1 : 1 + gaps] = 4.5, True
    model = known_model(xp, covariance)
    assert 0 in host(model.examine(Row(model.rows, xp(X), xp(unknown))).chosen.columns)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("dof", [3, 200])
def test_the_screen_passes_no_row_that_would_get_a_flag(rng, dof):
    model = replace(known_model(np.asarray, np.eye(30)), dof=np.full(30, float(dof)), bad_share=0.2)
    X = rng.standard_t(dof, (5000, 30))
    none = X != X
    flagged = (search(model, X, none, none).odds > 0).any(axis=1)
    doubtful = screen(model, X, none[:, 0], 0.0)[0]
    assert flagged.sum() > 100
    assert set(np.flatnonzero(flagged)) <= set(doubtful)
    assert len(doubtful) < len(X)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_row_that_undoes_its_move_is_left_without_that_flag():
    model, X, moves = known_model(np.asarray, np.eye(4)), np.array([[2.0, 0, 0, 0]]), []

    def fickle(odds, cells, index):
        moves.append(index)
        return odds + [20, 0, 0, 0] * ~cells.unknown

    assert (search(model, X, X != X, X != X, fickle).odds <= 0).all()
    assert len(moves) == 2


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_an_em_step_is_the_same_from_a_searchs_distances_and_in_blocks(xp, rng):
    model = known_model(xp, np.eye(6))
    model, X = replace(model, rows=replace(model.rows, dof=4.0)), rng.standard_t(2, (600, 6))
    X, gaps = xp(X), xp(rng.random(X.shape) < 0.02)
    odds, inflation = search(model, X, gaps, gaps & False).for_update()
    unknown = gaps | ((odds > 0) & (X > 0))  # as if structure had explained the low cells
    assert host((odds > 0) & ~unknown).any()
    plain = update_rows(model.rows, X, unknown, 0.01).scatter
    with crm_xp.memory_budget(2**16):
        quick = update_rows(model.rows, X, unknown, 0.01, inflation).scatter
    assert_allclose(host(quick.covariance), host(plain.covariance), atol=1e-10)


def test_the_passes_go_on_while_one_column_gains_flags():
    before = np.zeros((2500, 100), dtype=bool)
    scattered, one_column = before.copy(), before.copy()
    scattered[:2], one_column[:20, 0] = True, True
    assert has_settled(before, scattered)
    assert not has_settled(before, one_column)
    assert not has_settled(one_column, before)


def known_model(xp, covariance):
    ones = xp(np.ones(len(covariance)))
    marginals = Marginals(0 * ones, ones, None, ones < 0, None, 0.0)
    rows = RowModel.of(marginals, Scatter.of(0 * ones, xp(covariance)), 200.0, 10_000)
    return CellModel(rows, ones > 0, 200 * ones, ones, 0.001, 0.01)


def given_rest(z, covariance, target, known):
    """The conditional mean and covariance of the target cells, and the known ones' distance."""
    inverse, across = np.linalg.inv(covariance[known][:, known]), covariance[target][:, known]
    variance = covariance[target][:, target] - across @ inverse @ across.T
    return across @ inverse @ z[known], variance, z[known] @ inverse @ z[known]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_the_odds_and_an_em_step_equal_a_plain_version(rng):
    X = np.exp(correlated(rng, 400, 4) / np.sqrt(rng.chisquare(6, (400, 1)) / 6) / 2) - 1
    units = find_cells(X)._cleaner.units
    standardized = StandardizedRows.of_predictors(X, units)
    X = standardized.design[:, 1:].copy()
    model = CellLearner.of(standardized, units, CellMechanisms()).learn().model
    model, rows = replace(model, bad_share=0.01, further_share=0.1, floors=None), model.rows
    g, u = rows.marginals.skew, (X - rows.marginals.median) / rows.marginals.scale
    mapped, nu = rows.marginals.forward(X), rows.dof
    assert_allclose(mapped[u > 0], (np.log1p(g * u) / g)[u > 0])
    flagged, odds = rng.random(X.shape) < 0.2, np.zeros_like(X)
    filled, weights, unseen = mapped.copy(), np.zeros(400), np.zeros((4, 4))
    for i, (z, unknown) in enumerate(zip(mapped - rows.scatter.mean, flagged, strict=True)):
        mean, variance, d2 = given_rest(z, rows.scatter.covariance, unknown, ~unknown)
        filled[i, unknown] = mean + rows.scatter.mean[unknown]
        weights[i] = (nu + (~unknown).sum()) / (nu + d2)
        unseen[np.ix_(unknown, unknown)] += variance
        for j, cell in enumerate(np.eye(4, dtype=bool)):
            mean, variance, d2 = given_rest(z, rows.scatter.covariance, cell, ~unknown & ~cell)
            m = (unknown | cell).sum()
            own = 1 / rows.scatter.precision[j, j]
            added = max(model.width[j], 0.8) ** 2 * (variance.item() - own)
            sd = np.sqrt((model.width[j] ** 2 * own + added) * (nu + d2) / (nu + 4 - m))
            prior = (np.log(1 / 99) + (m - 1) * np.log(1 / 9)) / m
            good = stats.t.logpdf(z[j], model.dof[j], mean.item(), sd)
            odds[i, j] = prior + stats.cauchy.logpdf(mapped[i, j], scale=5) - good
    assert_allclose(model.odds(Examined(Row(rows, X, flagged)), flagged), odds, atol=3e-4)
    scatter = update_rows(rows, X, flagged, 0.01).scatter
    expected = np.cov(filled.T, aweights=weights, ddof=0) + unseen / weights.sum()
    assert_allclose(scatter.mean, np.average(filled, axis=0, weights=weights))
    assert_allclose(scatter.covariance, expected + 0.01 * np.eye(4))


def test_one_answer_on_every_backend(any_xp):
    data = make_cellwise(500, 8, row_fraction=0, scattered=0.04, random_state=0)
    X = np.where(np.eye(500, 8), np.nan, data.X)
    cleaner, base = crm_xp.CellCleaner().fit(any_xp(X)), find_cells(X)
    assert_array_equal(any_xp.back(cleaner.cell_outliers_), base.cell_outliers)
    assert_allclose(any_xp.back(cleaner.transform(any_xp(X))), base.clean(X)[0], atol=1e-3)
    assert f1(base.cell_outliers, data.cells) > 0.9


@pytest.mark.parametrize("rate", [0.01, 0.1])
def test_false_alarms_is_the_number_of_flags_in_a_clean_row(rate, rng):
    flags = find_cells(correlated(rng, 20_000, 6), false_alarms=rate).cell_outliers.sum()
    assert 0.6 * rate < flags / 20_000 < 1.5 * rate


def test_errors_are_found_in_skewed_columns_whose_tails_are_kept(rng):
    X, cells = np.exp(correlated(rng, 3000, 6, 0.3)), rng.random((3000, 6)) < 0.02
    assert find_cells(X).cell_outliers.mean() < 0.001
    assert f1(find_cells(np.where(cells, 20 * X, X)).cell_outliers, cells) > 0.95


def test_rows_that_are_large_throughout_are_kept(rng):
    X = correlated(rng, 3000, 10) / np.sqrt(rng.chisquare(3, (3000, 1)) / 3)
    assert find_cells(X).cell_outliers.mean() < 0.002


def test_two_gross_cells_do_not_hide_each_other_in_a_heavy_tail(rng):
    X = rng.normal(size=(1000, 1)) + 0.003 * rng.normal(size=(1000, 8)) / rng.random((1000, 1))
    new = np.zeros((1, 8))
    new[0, [2, 5]] = 2.5, -2.5
    assert_array_equal(find_cells(X).clean(new)[1], new != 0)


def test_the_neighbours_of_a_bad_cell_in_a_spectrum_are_not_blamed(rng):
    peaks = np.exp(-((np.linspace(-3, 3, 60) - np.linspace(-3, 3, 8)[:, None]) ** 2))
    X = rng.normal(size=(900, 1)) + 0.3 * rng.normal(size=(900, 8)) @ peaks
    X += 1e-4 * rng.normal(size=X.shape) / rng.random((900, 1))
    cells = rng.random((600, 60)) < 0.1
    flagged = find_cells(X[:300]).clean(X[300:] + 1.5 * cells)[1]
    assert (flagged != cells).any(axis=1).mean() < 0.03


def test_two_bad_neighbours_do_not_vouch_for_each_other():
    fit = find_cells(make_cellwise(1000, 40, row_fraction=0, scattered=0.05, random_state=0).X)
    new = 6 * (np.eye(39, 40) + np.eye(39, 40, 1))
    assert_array_equal(fit.clean(new)[1], new > 0)


def test_many_one_sided_errors_are_neither_skew_nor_a_tail(rng):
    X, cells = correlated(rng, 2000, 8), rng.random((2000, 8)) < 0.12
    assert f1(find_cells(X + 6 * cells).cell_outliers, cells) > 0.97


def test_slipped_decimal_points_are_no_second_mode(rng):
    X, cells = 170 + 5 * correlated(rng, 600, 5), rng.random((600, 5)) < 0.04
    assert find_cells(np.where(cells, 10 * X, X)).cell_outliers[cells].all()


def test_a_tied_column_keeps_its_tail_but_not_an_absurd_value(rng):
    X = correlated(rng, 2000, 3)
    X[:, 0] = np.where(rng.random(2000) < 0.7, 0, rng.lognormal(size=2000))
    X[0, 0] = 600
    flagged = find_cells(X).cell_outliers[:, 0]
    assert flagged[0]
    assert flagged.sum() <= 3


def test_errors_that_come_together_are_found_more_surely(rng):
    X, cells = correlated(rng, 4000, 20), rng.random((4000, 20)) < 0.2
    cells[200:] = False
    fit = find_cells(X + 3 * cells * rng.choice([-1, 1], X.shape))
    assert fit._cleaner.model.cells.further_share == pytest.approx(0.2, abs=0.06)
    assert fit.cell_outliers[cells].mean() > 0.9
    assert fit.cell_outliers[200:].mean() < 0.0002


def test_an_exact_relation_is_imputed_exactly_even_outside_the_range(rng):
    parts = np.exp(0.5 * correlated(rng, 1000, 3))
    X = np.c_[parts, parts.sum(axis=1)]
    beyond = 1.2 * parts.max(axis=0)
    imputed = find_cells(X).clean([[1, 2, 1, np.nan], [*beyond, np.nan]])[0]
    assert_allclose(imputed[:, 3], [4, beyond.sum()], rtol=1e-3)


def test_a_cleaner_before_boosting(rng):
    data = make_cellwise(
        4000,
        8,
        row_fraction=0,
        scattered=0.05,
        correlation=0.9,
        structure="decaying",
        random_state=0,
    )
    X = pd.DataFrame(data.X, columns=list("abcdefgh")).assign(
        site=pd.Categorical(list("uv") * 2000)
    )
    boost = HistGradientBoostingRegressor(max_iter=60, random_state=0)
    errors = [
        np.std(model.fit(X[:3000], data.y[:3000]).predict(X[3000:]) - data.y[3000:])
        for model in (boost, make_pipeline(crm_xp.CellCleaner(), boost))
    ]
    assert errors[1] < 0.8 * errors[0]
    cleaner = crm_xp.CellCleaner().set_output(transform="polars").fit(X.iloc[:, :8])
    assert cleaner.transform(X.iloc[:3, :8]).columns == list(cleaner.get_feature_names_out())


def test_too_few_rows_are_refused():
    with pytest.raises(crm_xp.InputError, match="add rows"):
        find_cells(np.eye(2))


def test_two_errors_in_neighbouring_normal_columns_do_not_mask_each_other():
    X = crm_xp.datasets.make_cellwise(600, 50, row_fraction=0, scattered=0.05, random_state=0)
    new = X.X_clean[400:].copy()
    new[:, 20:22] = 4.2
    with pytest.warns(crm_xp.DataWarning, match="moved away"):
        assert find_cells(X.X[:400]).clean(new)[1][:, 20:22].mean() > 0.9
