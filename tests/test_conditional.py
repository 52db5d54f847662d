import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import KFold

import crm_xp
from bench.nutrients import trimmed_error
from crm_xp import conditional_regression
from crm_xp._linalg.conditioning import Conditioned
from crm_xp.datasets import make_cellwise

from .helpers import all_coef, host, least_squares, load_reference, ordinary

SCATTERED = {"row_fraction": 0, "scattered": 0.05}


def study(repeats=50, spoil=None, **scenario):
    scores = []
    for seed in range(repeats):
        data = make_cellwise(random_state=seed, **scenario)
        if spoil:
            spoil(data, np.random.default_rng(seed))
        fit, truth = conditional_regression(data.X, data.y), np.r_[data.intercept, data.coef]
        assert fit.rejected_rows[data.y_outliers].all()
        found = (fit.cell_outliers & data.cells).sum()
        scores.append(
            {
                "rmsei": np.sqrt(np.mean((fit.imputed - data.X_clean) ** 2)),
                "precision": found / max(1, fit.cell_outliers.sum()),
                "recall": found / max(1, data.cells.sum()),
                "false": fit.cell_outliers[~data.cells].mean(),
                "mae": np.abs(all_coef(fit) - truth).mean(),
                "floor": np.abs(least_squares(data.X_clean, data.y_clean) - truth).mean(),
            }
        )
    means = pd.DataFrame(scores).mean()
    return means.to_dict() | {"ratio": means["mae"] / means["floor"]}


@pytest.mark.parametrize(
    ("scenario", "at_most", "at_least"),
    [
        ({}, {"ratio": 1.25, "rmsei": 0.06}, {"precision": 0.92, "recall": 0.99}),
        ({"row_fraction": 0}, {"ratio": 1.2, "false": 0.001}, {}),
        ({"k": 3}, {"ratio": 1.2, "false": 0.001}, {}),
        ({"row_fraction": 0.3}, {"ratio": 1.6}, {"recall": 0.99}),
        ({"y_outliers": 0.1}, {"ratio": 1.35}, {}),
        (SCATTERED, {"ratio": 2.0}, {"precision": 0.95}),
        (
            SCATTERED | {"p": 15, "k": 4, "structure": "decaying"},
            {"ratio": 1.6},
            {"precision": 0.95},
        ),
        (SCATTERED | {"both_signs": True}, {"ratio": 2.0}, {"precision": 0.95, "recall": 0.99}),
    ],
    ids=["paper", "clean", "k=3", "30%", "y", "scattered", "scattered, p=15", "both signs"],
)
def test_accuracy(scenario, at_most, at_least):
    scores = study(**scenario)
    assert all(scores[name] <= limit for name, limit in at_most.items()), scores
    assert all(scores[name] >= limit for name, limit in at_least.items()), scores


def test_missing_cells_cost_no_more_than_scattered_bad_ones():
    def spoil(data, rng):
        data.X[(rng.random(data.X.shape) < 0.05) & ~data.cells] = np.nan

    scores = study(20, spoil)
    assert scores["ratio"] <= 2.0
    assert scores["recall"] >= 0.99


@pytest.mark.parametrize(("shift", "columns"), [(8, 50), (8, 3), (4, 10), (2, 50)])
def test_a_cluster_of_bad_leverage_points(shift, columns):
    def spoil(data, rng):
        data.X[:80] = shift * (np.arange(50) < columns) + 0.1 * rng.normal(size=(80, 50))
        data.y[:80] = 10 + data.X[:80] @ data.coef + 20

    # Losing the 80 rows alone makes it 1.14.
    assert study(10, spoil, row_fraction=0)["ratio"] <= 1.5


# The lanes of a batch that are masked out divide by zero, which a fit silences.
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@given(seed=st.integers(0, 2**32 - 1), d=st.integers(2, 8))
def test_conditioning_equals_row_by_row(xp, seed, d):
    rng = np.random.default_rng(seed)
    covariance = np.cov(rng.normal(size=(d, 30)))
    z, cells = rng.normal(size=(10, d)), rng.random((10, d)) < 0.4
    filled, surprise, uncertainty = z.copy(), np.zeros_like(z), np.zeros((d, d))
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
            surprise[i, j] = ((z[i, j] - mean) ** 2 / variance).item()
    batch = Conditioned(xp(z), xp(cells), xp(np.linalg.inv(covariance)))
    assert_allclose(host(batch.filled), filled, atol=1e-10)
    assert_allclose(host(batch.surprise()), surprise, atol=1e-9)
    assert_allclose(host(batch.uncertainty(xp(np.ones(10)))), uncertainty, atol=1e-10)


def test_one_fit_on_every_backend(xp):
    data = make_cellwise(300, 12, random_state=0, **SCATTERED)
    ours, base = (
        conditional_regression(xp(data.X), xp(data.y)),
        conditional_regression(data.X, data.y),
    )
    assert_allclose(all_coef(ours), all_coef(base), atol=1e-8)
    assert_allclose(xp.back(ours.imputed), base.imputed, atol=1e-8)


def test_new_rows_are_cleaned(any_xp):
    data = make_cellwise(1200, 20, random_state=0, **SCATTERED)
    fit = conditional_regression(any_xp(data.X[:600]), any_xp(data.y[:600]))
    new, y = any_xp(data.X[600:]), data.y[600:]
    imputed, cells = map(any_xp.back, fit.clean(new))
    assert (cells == data.cells[600:]).mean() > 0.995
    assert_array_equal(imputed[~cells], host(new)[~cells])
    assert_allclose(any_xp.back(fit.predict(new)), fit.predict(imputed, clean=False), atol=1e-4)
    errors = [np.std(host(fit.predict(new, clean)) - y) for clean in (True, False)]
    assert errors[0] < errors[1] / 5


def test_cleaning_costs_clean_rows_little(rng):
    data = ordinary(rng, 20_300)
    fit = conditional_regression(data.X[:300], data.y[:300])
    assert fit.clean(data.clean[300:])[1].any(axis=1).mean() < 0.001
    assert fit.clean(data.X[300:])[1][data.cells[300:]].mean() > 0.99


def test_frames_estimator_and_figures(rng):
    data = ordinary(rng)
    X = pd.DataFrame(data.X, columns=list("abcdef")).assign(site=list("uvw") * 100)
    model = crm_xp.ConditionalRegressor().fit(X, data.y)
    imputed, cells = model.clean(X.iloc[[5]].assign(b=50.0, site=None))
    assert list(cells.index) == [5]
    assert list(cells.columns[cells.iloc[0]]) == ["b"]
    assert imputed["site"].item() in set("uvw")
    assert_allclose(model.predict(X, clean=False), model.result_.predict(X, clean=False))
    for draw in (crm_xp.plot.cell_map, crm_xp.plot.residuals):
        assert draw(model, Figure().subplots()).collections


def test_without_an_intercept(rng):
    data = ordinary(rng)
    y = data.y - 3 + 20 * data.coef.sum()
    fit = conditional_regression(data.X + 20, y, fit_intercept=False)
    assert fit.intercept == 0
    assert_allclose(fit.coef, data.coef, atol=0.12)


@pytest.mark.parametrize("kind", ["lognormal", "exponential", "ties", "nutrients"])
def test_data_far_from_elliptical_warn_and_point_to_crm(kind, rng):
    if kind == "nutrients":
        X, y, _ = load_reference("nutrients")
    else:
        X = rng.poisson(0.4, (400, 6)) if kind == "ties" else getattr(rng, kind)(size=(400, 6))
        y = X @ rng.uniform(1, 2, 6) + 0.5 * rng.normal(size=400)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert np.isfinite(conditional_regression(X, y).coef).all()
    assert any("elliptical" in str(w.message) and "Use crm" in str(w.message) for w in caught)


def test_topgear_is_predicted_as_well_as_by_crm():
    X, y, _ = load_reference("topgear")
    folds = list(KFold(10, shuffle=True, random_state=0).split(X))
    ours, crm = (
        np.mean([trimmed_error(fit(X[a], y[a]).predict(X[b]) - y[b]) for a, b in folds])
        for fit in (conditional_regression, crm_xp.crm)
    )
    assert ours <= 1.1 * crm


def test_crm_points_here_when_too_many_rows_are_bad():
    data = make_cellwise(random_state=0, **SCATTERED)
    with pytest.warns(crm_xp.DataWarning, match="conditional_regression"):
        crm_xp.crm(data.X, data.y)


def test_stopping_early_warns(rng):
    data = ordinary(rng)
    with pytest.warns(crm_xp.ConvergenceWarning, match="max_iter=1"):
        assert not conditional_regression(data.X, data.y, max_iter=1).converged
