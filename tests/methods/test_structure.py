"""The cell model keeps groups, curves and trends, and finds codes and broken sums."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import crm_xp
from crm_xp import conditional_regression, find_cells
from tests.helpers import host


def related(rng, n, p, noise=0.5):
    return (rng.normal(size=(n, 1)) + noise * rng.normal(size=(n, p))) / np.hypot(1, noise)


@pytest.mark.parametrize("share", [0.02, 0.1, 0.2])
@pytest.mark.parametrize("label", ["a", "z"], ids=["baseline", "dummy"])
def test_a_labelled_group_is_learned_and_its_own_errors_found(share, label, rng):
    X = pd.DataFrame(rng.normal(size=(1000, 3)), columns=list("uvw"))
    group = np.arange(1000) < 1000 * share
    X["site"] = np.where(group, label, rng.choice(["k", "m"], 1000))
    X.loc[group, "u"] += 10
    y = X["u"] + rng.normal(size=1000)
    X.loc[0, "u"], X.loc[999, "u"] = -1, 10
    for fit in (find_cells(X), conditional_regression(X, y)):
        assert fit.cell_outliers["u"][[0, 999]].all()
        assert fit.cell_outliers["u"][group].sum() <= 3
        assert fit.imputed["u"][0] == pytest.approx(10, abs=3)
    assert np.abs(fit.coef[3:]).max() < 1.6  # No group effect is invented: 4 standard errors.


def test_columns_that_move_together_in_many_rows_are_a_regime(any_xp, rng):
    X = rng.normal(size=(1500, 5))
    X[::15, :2] += [9, -12]
    X[1, 0] += 9
    fit = find_cells(any_xp(X[:1000]))
    assert host(fit.cell_outliers)[1, 0]
    assert host(fit.cell_outliers)[::15].mean() < 0.02
    assert host(fit.clean(any_xp(X[1005::15]))[1]).mean() < 0.03


def test_a_tight_curve_keeps_its_ends_and_loses_a_gross_cell(rng):
    u, v = rng.normal(size=(2, 3000))
    X = np.c_[u, v, u + v + 0.1 * u * v, rng.normal(size=3000)].round(3)
    X[0, 2] += 8
    flagged = find_cells(X).cell_outliers
    assert flagged[0, 2]
    assert flagged[:, :3].sum() <= 4


def test_columns_that_are_mostly_equal_keep_their_differences(any_xp, rng):
    X = related(rng, 2000, 4)
    X[:, 1] = X[:, 0] + (rng.random(2000) < 0.2) * rng.uniform(0, 1.5, 2000)
    X[0, 1] = 30
    with pytest.warns(crm_xp.DataWarning, match="Many cells of column"):
        flagged = host(find_cells(any_xp(X)).cell_outliers)
    assert flagged[0, 1]
    assert flagged[:, :2].sum() <= 6


def test_a_bad_cell_does_not_take_its_copy_along(rng):
    X, cells = related(rng, 1000, 5), rng.random((1000, 5)) < 0.03
    X[:, 1] = 28.35 * X[:, 0]
    flagged = find_cells(X + 7 * X.std(axis=0) * cells).cell_outliers
    assert flagged[cells].mean() > 0.97
    assert flagged[~cells].sum() <= 10


@pytest.mark.one_strict_device
def test_a_broken_sum_is_flagged_and_repaired_exactly(any_xp, rng):
    parts = np.exp(4 + 0.8 * rng.normal(size=(600, 3))).round(2)
    true = np.c_[parts, parts.sum(axis=1)]
    X = true.copy()
    X[:12, 1] *= 10
    X[12:20, 3] = np.nan
    fit = find_cells(any_xp(X))
    flagged, imputed = host(fit.cell_outliers), host(fit.imputed)
    assert_array_equal(flagged.sum(axis=1), np.arange(600) < 12)
    assert_allclose(imputed[:, :3].sum(axis=1), imputed[:, 3], rtol=1e-4)
    assert_allclose(imputed[12:20], true[12:20], rtol=1e-4)


def test_a_column_that_stops_at_0_has_no_negative_values(rng):
    X = np.c_[rng.exponential(size=1000), rng.normal(1.7, 1, 1000), rng.normal(size=1000)]
    flagged = find_cells(X).clean([[-1.0, 1.0, 0.0], [0.0, -1.0, 0.0]])[1]
    assert_array_equal(flagged[:, :2], [[True, False], [False, False]])


def test_a_tenth_of_a_small_value_is_found_in_a_skewed_column(rng):
    Z = related(rng, 2000, 5, 0.3)
    X, small = np.exp(0.6 * Z), np.argsort(Z.mean(axis=1))[:100:5]
    X[small, 0] /= 10
    assert find_cells(X).cell_outliers[small, 0].mean() >= 0.7


def test_gaps_are_imputed_beyond_the_seen_range_but_not_past_a_bound(rng):
    u = rng.normal(size=500)
    X = np.c_[u, u + 0.2 * rng.normal(size=500), np.minimum(u + 0.2 * rng.normal(size=500), 0.3)]
    true, gaps = X.copy(), u > 0.5
    X[gaps, 1], X[u > 1.5, 2] = np.nan, np.nan
    imputed = find_cells(X).imputed
    assert np.std(imputed[gaps, 1] - true[gaps, 1]) < 0.33  # Clipping gives 0.55.
    assert imputed[:, 2].max() <= 0.3


def growing(rng):
    X = rng.normal(size=(260, 3))
    X[:, 0] = 100 * 1.008 ** np.arange(260) * np.exp(0.03 * X[:, 0])
    return X, 0.2 * X[:, 0] + X[:, 1] + rng.normal(size=260)


@pytest.mark.one_strict_device
def test_a_trend_may_go_on_but_not_by_a_decimal_point(any_xp, rng):
    X, y = growing(rng)
    fit = conditional_regression(any_xp(X[:156]), any_xp(y[:156]))
    assert np.std(host(fit.predict(any_xp(X[156:]))) - y[156:]) < 1.6
    with pytest.warns(crm_xp.DataWarning, match="moved away.*column 0"):
        assert host(fit.clean(any_xp(X[250:252] * [10, 1, 1]))[1])[:, 0].all()


def test_a_batch_that_has_moved_draws_a_warning(rng):
    X = pd.DataFrame(rng.normal(size=(600, 3)), columns=list("uvw"))
    fit = conditional_regression(X[:500], X[:500].sum(axis=1) + rng.normal(size=500))
    for ask in (fit.predict, fit.clean, fit.predict_interval):
        with pytest.warns(crm_xp.DataWarning, match="moved away.*'v'"):
            ask(X[500:] + np.array([0, 20, 0]))


@pytest.mark.parametrize("code", [-9, 9, 99])
@pytest.mark.one_strict_device
@pytest.mark.beyond_numpy(code=[9])
def test_a_code_in_a_rating(any_xp, code, rng):
    X = (3 + 1.2 * related(rng, 800, 5, 0.7)).round().clip(1, 5)
    y = 0.2 * X.sum(axis=1) + rng.normal(size=800)
    X[:64, 0] = code
    for fit in (find_cells(any_xp(X)), conditional_regression(any_xp(X), any_xp(y))):
        assert host(fit.cell_outliers)[:64, 0].all()
        assert host(fit.clean(any_xp(X[:1]))[1])[0, 0]


def test_a_code_in_one_column_is_suspected_in_the_others(rng):
    Z = related(rng, 2000, 6)
    X = np.c_[100 + 50 * Z[:, :3], 20 + 4 * Z[:, 3:]]
    X[:80, :5] = -200
    assert not (find_cells(X).imputed == -200).any()


@pytest.mark.parametrize("level", [29, 300])
def test_a_common_value_that_may_be_true_is_kept_and_named(level, rng):
    X = pd.DataFrame(level + 7 * related(rng, 800, 3), columns=list("uvw")).round()
    X.loc[:300, "w"] = 0
    with pytest.warns(crm_xp.DataWarning, match="0 in 38% of column 'w'"):
        assert find_cells(X).cell_outliers["w"][:300].mean() < 0.05


def test_doses_and_signed_scores_hold_no_code(rng):
    X = np.c_[rng.choice([0, 1, 10, 100], 500), rng.integers(-1, 4, 500), rng.integers(0, 10, 500)]
    assert not find_cells(X).cell_outliers.any()


@pytest.mark.parametrize("kind", [np.asarray, pd.DataFrame, pl.DataFrame])
def test_long_integers_keep_their_digits(kind, rng):
    X = np.c_[1_700_000_000 * 10**9 + rng.integers(0, 10**12, 300), rng.integers(0, 50, 300)]
    X[5, 1] = 10**4
    cleaner = crm_xp.CellCleaner().fit(kind(X))
    for cleaned in (cleaner.imputed_, cleaner.transform(kind(X))):
        first = cleaned[:, 0] if kind is np.asarray else cleaned[cleaned.columns[0]].to_numpy()
        assert_array_equal(first - X[:, 0], 0)
        assert np.asarray(cleaned)[5, 1] < 50


def test_labels_that_differ_only_in_punctuation_draw_a_warning(rng):
    X = pd.DataFrame({"x": rng.normal(size=120)})
    find_cells(X.assign(grade=["A", "A-", "A+", "x1.5", "x15", "C#"] * 20))
    for labels in (["St. Louis", "St Louis"], ["north-east", "north east"]):
        with pytest.warns(crm_xp.DataWarning, match="punctuation"):
            find_cells(X.assign(place=labels * 60))


FITS = {
    "find_cells": lambda X, y: find_cells(X),
    "find_cells, wide": lambda X, y: find_cells(X[:14]),
    "conditional": conditional_regression,
    "penalised": crm_xp.penalized_regression,
    "penalised, wide": lambda X, y: crm_xp.penalized_regression(X[:40], y[:40], 0),
    "crm": crm_xp.crm,
    "mm": crm_xp.mm_regression,
    "lts": crm_xp.lts_regression,
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::crm_xp.CRMWarning")
@pytest.mark.parametrize("name", FITS)
@settings(max_examples=3)
@given(seed=st.integers(0, 2**32 - 1))
def test_a_rows_answer_does_not_depend_on_its_batch(name, seed):
    rng = np.random.default_rng(seed)
    X = np.exp(0.4 * related(rng, 224, 20))
    X[:, 2] = X[:, 0] + X[:, 1]
    y = X.sum(axis=1) + rng.normal(size=224)
    X += 5 * (rng.random(X.shape) < np.where(np.arange(224) < 200, 0.01, 0.1)[:, None])
    X[200:][rng.random((24, 20)) < 0.1] = np.nan
    fit, new = FITS[name](X[:200], y[:200]), X[200:]
    questions = [lambda rows: fit.clean(rows)[0]] * hasattr(fit, "clean")
    for ask in questions + [getattr(fit, "predict_interval", None)] * hasattr(fit, "predict"):
        with crm_xp.memory_budget(30_000):
            in_chunks = ask(new)
        assert_allclose(np.concatenate([ask(row[None]) for row in new]), ask(new), rtol=1e-8)
        assert_allclose(in_chunks, ask(new), rtol=1e-8)


def test_a_part_that_is_seldom_there_belongs_to_its_total(rng):
    parts = np.exp(7 + 0.3 * rng.normal(size=(2000, 3))).round()
    parts[:, 2] *= 0.3 * (rng.random(2000) < 0.015)
    assert find_cells(np.c_[parts, parts.sum(axis=1)]).cell_outliers.sum() <= 2


def test_a_repaired_total_gets_no_wild_slope(rng):
    parts = np.exp(0.5 * rng.normal(size=(300, 3)))
    X, y = np.c_[parts, parts.sum(axis=1)], parts[:, 0] + rng.normal(size=300)
    X[:6, 3] += 1.5
    assert np.abs(conditional_regression(X, y).coef).max() < 1.5
