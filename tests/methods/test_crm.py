import dataclasses

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import crm_xp
from crm_xp._core.backends import backend_of
from crm_xp._data.inputs.schema import Schema
from crm_xp._data.standardizing.rows import StandardizedRows
from crm_xp._data.standardizing.scaling import predictor_units
from crm_xp._methods.crm.loop import _is_cycling
from crm_xp._methods.mm_lts.settings import SETTINGS
from crm_xp.datasets import make_cellwise
from tests.helpers import FITS, all_coef, host, least_squares, ordinary

seeds = st.integers(0, 2**32 - 1)


def study(repeats, variant="guarded", **scenario):
    scores = []
    for seed in range(repeats):
        data = make_cellwise(random_state=seed, **scenario)
        fit, truth = crm_xp.crm(data.X, data.y, variant=variant), np.r_[data.intercept, data.coef]
        found = (fit.cell_outliers & data.cells).sum()
        scores.append(
            {
                "msep": np.mean((fit.predict(data.X) - data.y)[~data.cells.any(axis=1)] ** 2),
                "rmsei": np.sqrt(np.mean((fit.imputed - data.X_clean) ** 2)),
                "precision": found / fit.cell_outliers.sum(),
                "recall": found / data.cells.sum(),
                "mae": np.abs(all_coef(fit) - truth).mean(),
                "floor": np.abs(least_squares(data.X_clean, data.y) - truth).mean(),
            }
        )
    return pd.DataFrame(scores)


def not_below(scores, target):
    """Whether the mean reaches the target, to within three standard errors."""
    return scores.mean() >= target - 3 * scores.sem()


@pytest.mark.slow
def test_the_study_of_the_paper():
    guarded, paper = study(100), study(100, "paper")
    for scores, precision, recall in ((guarded, 0.85, 0.84), (paper, 0.70, 0.85)):
        assert not_below(scores["precision"], precision)
        assert not_below(scores["recall"], recall)
        assert not_below(-scores["msep"], -0.23)
        assert not_below(-scores["rmsei"], -0.19)
        assert not_below(1.55 * scores["floor"] - scores["mae"], 0)
    assert not_below(paper["mae"] - guarded["mae"], 0)


@pytest.mark.slow
def test_the_study_with_30_percent_of_rows_contaminated():
    scores = study(100, row_fraction=0.3)
    assert not_below(2.6 * scores["floor"] - scores["mae"], 0)


@pytest.mark.parametrize("fit", [crm_xp.crm, crm_xp.mm_regression])
@pytest.mark.parametrize("columns", [slice(None), slice(3)])
def test_a_cluster_of_bad_leverage_points(fit, columns, rng):
    data = make_cellwise(2000, 100, row_fraction=0, structure="decaying", random_state=rng)
    X, y = data.X.copy(), data.y.copy()
    X[:400] = 0.1 * rng.normal(size=(400, 100))
    X[:400, columns] += 8
    y[:400] = 10 + X[:400] @ data.coef + 80
    assert np.abs(fit(X, y).coef - data.coef).max() < 0.08


@pytest.mark.parametrize("fit", FITS)
def test_a_tight_cluster_that_no_single_cell_gives_away(fit, rng):
    data = make_cellwise(1000, 60, row_fraction=0, structure="decaying", random_state=rng)
    X, y = data.X.copy(), data.y.copy()
    X[:200] = 1 + 0.1 * rng.normal(size=(200, 60))
    y[:200] = 10 + X[:200] @ data.coef + 15
    assert not fit(X, y).weights[:200].any()


@given(seed=seeds)
def test_units_and_column_order_change_only_what_they_should(seed):
    rng = np.random.default_rng(seed)
    data, order = ordinary(rng, 120, 5), rng.permutation(5)
    scale, shift = rng.choice([-1, 1], 5) * 10 ** rng.uniform(-3, 3, 5), rng.normal(0, 50, 5)
    base = crm_xp.crm(data.X, data.y)
    other = crm_xp.crm(((data.X + shift) * scale)[:, order], 7 - 30 * data.y)
    assert_allclose(other.coef, (-30 * base.coef / scale)[order], rtol=1e-7)
    assert other.intercept == pytest.approx(7 - 30 * (base.intercept - shift @ base.coef), abs=1e-4)
    assert other.scale == pytest.approx(30 * base.scale)
    assert_array_equal(other.cell_outliers, base.cell_outliers[:, order])
    assert_allclose(other.imputed, ((base.imputed + shift) * scale)[:, order], rtol=1e-9)
    assert_allclose(other.weights, base.weights, atol=1e-6)


@pytest.mark.parametrize("fit", [crm_xp.crm, crm_xp.mm_regression])
@pytest.mark.parametrize("shape", [(400, 50), (3000, 8)])
def test_one_seed_gives_one_fit_on_every_backend(xp, fit, shape):
    data = make_cellwise(*shape, random_state=1)
    options = {"random_state": 5} | ({"max_donors": 200} if fit is crm_xp.crm else {})
    ours, base = fit(xp(data.X), xp(data.y), **options), fit(data.X, data.y, **options)
    assert_allclose(all_coef(ours), all_coef(base), rtol=0, atol=1e-8)
    assert_allclose(xp.back(ours.weights), base.weights, rtol=0, atol=1e-7)
    if fit is crm_xp.crm:
        assert_allclose(xp.back(ours.imputed), base.imputed, rtol=0, atol=1e-12)


@pytest.mark.parametrize("variant", ["paper", "crmreg"])
def test_the_published_variants_search_all_of_a_few_thousand_rows(variant):
    data = make_cellwise(5000, 6, random_state=2)
    default, exact = (
        crm_xp.crm(data.X, data.y, variant=variant, **more) for more in ({}, {"max_donors": None})
    )
    assert default.cell_outliers.any()
    assert_array_equal(default.imputed, exact.imputed)


def test_float32_in_gives_float32_out(any_xp, rng):
    data = ordinary(rng)
    X = any_xp(data.X.astype(np.float32))
    fit = crm_xp.crm(X, any_xp(data.y.astype(np.float32)))
    for array in (fit.coef, fit.weights, fit.imputed, fit.cell_deviations, fit.predict(X)):
        assert any_xp.back(array).dtype == np.float32
    assert_allclose(all_coef(fit), all_coef(crm_xp.crm(data.X, data.y)), atol=1e-3)


def test_the_fields_agree_with_each_other(rng):
    data = ordinary(rng)
    data.y[:5] += 40
    fit = crm_xp.crm(data.X, data.y)
    assert_allclose(fit.cell_deviations, (data.X - fit.imputed) / crm_xp.qn_scale(data.X))
    assert_array_equal(fit.cell_outliers, fit.imputed != data.X)
    assert_array_equal(fit.repaired_rows, fit.cell_outliers.any(axis=1))
    assert_array_equal(fit.rejected_rows, fit.weights == 0)
    assert fit.rejected_rows[:5].all()
    assert_allclose(fit.residuals, data.y - fit.predict(fit.imputed), atol=1e-12)
    assert fit.scale == pytest.approx(1.4826 * np.median(abs(fit.residuals)))
    assert_allclose(fit.weights, crm_xp.hampel_weights(fit.residuals), atol=1e-12)
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.intercept = 0


@pytest.mark.parametrize(
    ("center", "scale"),
    [("median", "qn"), ("l1_median", "mad"), ("mean", "std"), ("l1_median", None)],
)
def test_centres_and_scales(xp, center, scale, rng):
    data = ordinary(rng)
    fit = crm_xp.crm(xp(data.X), xp(data.y), center=center, scale=scale)
    units = {
        "qn": crm_xp.qn_scale(data.X),
        "mad": 1.4826 * np.median(abs(data.X - np.median(data.X, axis=0)), axis=0),
        "std": data.X.std(axis=0, ddof=1),
        None: 1,
    }
    assert_allclose(xp.back(fit.cell_deviations), (data.X - xp.back(fit.imputed)) / units[scale])
    assert xp.back(fit.cell_outliers)[data.cells].all()
    assert data.error(fit) < 0.3


@pytest.mark.parametrize("fit", [crm_xp.crm, crm_xp.mm_regression])
def test_without_an_intercept(xp, fit, rng):
    data = ordinary(rng)
    result = fit(xp(data.X + 20), xp(data.y - 3 + 20 * data.coef.sum()), fit_intercept=False)
    assert result.intercept == 0
    assert_allclose(xp.back(result.coef), data.coef, atol=0.12)
    if fit is crm_xp.crm:
        assert xp.back(result.cell_outliers)[data.cells].all()


def test_a_fit_or_its_coefficients_can_be_the_start(rng):
    data = ordinary(rng)
    mm = crm_xp.mm_regression(data.X, data.y)
    fits = [crm_xp.crm(data.X, data.y, start=start) for start in (mm, (mm.intercept, mm.coef))]
    assert_array_equal(fits[0].coef, fits[1].coef)
    assert data.error(fits[0]) < 0.3


def test_stopping_early_warns_at_the_callers_line(rng):
    data = ordinary(rng)
    with pytest.warns(crm_xp.ConvergenceWarning, match="max_iter=1") as caught:
        fit = crm_xp.crm(data.X, data.y, max_iter=1, tol=1e-12)
    assert (fit.converged, fit.n_iter, caught[0].filename) == (False, 1, __file__)


def test_an_unconverged_mm_warns(monkeypatch, rng):
    brief = dataclasses.replace(SETTINGS, preconditioners=1, checks_per_preconditioner=1)
    monkeypatch.setattr("crm_xp._methods.mm_lts.descent.SETTINGS", brief)
    data = ordinary(rng)
    with pytest.warns(crm_xp.ConvergenceWarning, match="MM regression"):
        assert not crm_xp.mm_regression(data.X, data.y).converged


def test_a_cycle_is_five_equal_changes():
    assert _is_cycling([0.9, *[0.2] * 5])
    assert not _is_cycling([0.9, *[0.2] * 4])


def test_mm_converges_at_the_size_of_the_study():
    for seed in range(10):
        data = make_cellwise(random_state=seed)
        assert crm_xp.mm_regression(data.X, data.y).converged


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("outlyingness_factor", -1),
        ("outlyingness_factor", float("nan")),
        ("etas", []),
        ("etas", [0.5, 1.5]),
        ("etas", 0.5),
        ("hampel", (0.99, 0.95, 0.999)),
        ("start", "ols"),
        ("start", (0, [1, 2])),
        ("start", (0, [np.nan] * 6)),
        ("center", "mode"),
        ("scale", "iqr"),
        ("fit_intercept", "no"),
        ("protect", [6]),
        ("protect", "age"),
        ("max_donors", 0),
        ("tol", -1),
        ("max_iter", 2.5),
        ("variant", "r"),
        ("backend", "fortran"),
        ("random_state", "seed"),
        ("progress", None),
    ],
)
def test_a_bad_option_is_named(name, value, rng):
    data = ordinary(rng)
    with pytest.raises(crm_xp.InputError, match=name):
        crm_xp.crm(data.X, data.y, **{name: value})


def correlated_with_bad_cells(rng, n=6000):
    """MM on all rows keeps the bad cells of some columns here, and moves their slopes by 0.6."""
    X = (rng.normal(size=(n, 1)) + 0.5 * rng.normal(size=(n, 6))) / np.hypot(1, 0.5)
    shifts = rng.uniform(2, 7, X.shape) * rng.choice([-1, 1], X.shape)
    return X + shifts * (rng.random(X.shape) < 0.04), X.sum(axis=1) + rng.normal(size=n)


@pytest.mark.parametrize("weighted", [False, True])
def test_bad_cells_in_correlated_columns_give_one_fit_under_any_seed(weighted, rng):
    (X, y), weights = correlated_with_bad_cells(rng), rng.uniform(1, 2, 6000) if weighted else None
    fits = [crm_xp.crm(X, y, sample_weight=weights, random_state=seed) for seed in range(4)]
    slopes, error = np.array([fit.coef for fit in fits]), fits[0].std_error[1:].max()
    assert np.ptp(slopes, axis=0).max() < 2 * error
    assert np.abs(slopes - 1).max() < 7 * error  # Faint bad cells add to the usual four.


def test_the_start_discounts_only_a_cell_that_stands_out_from_its_row(xp, rng):
    X = rng.uniform(-1, 1, (400, 20))  # Their Qn is about 0.6.
    X[0, 0], X[1, :2], X[2, :2], X[3, :] = 5, (2.4, 1.75), (9, 3), np.eye(20)[0]
    with backend_of(xp(X)).computing():
        units = predictor_units(xp(X), Schema.unnamed(20), "auto")
        lone = StandardizedRows.of_predictors(xp(X), units).with_a_lone_cell(units)
    assert np.flatnonzero(host(lone)).tolist() == [0]
