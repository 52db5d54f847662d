"""The cellwise lasso and ridge, and the cell model of wide tables."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Ridge, enet_path

import crm_xp
from bench import wide
from bench.tables import Sample
from crm_xp import penalized_regression
from crm_xp._methods.penalized.folds import Folds, Validation
from crm_xp._methods.penalized.path import Penalty
from crm_xp._methods.penalized.ridge import leverages
from crm_xp._methods.penalized.tall import TallFolds
from tests.helpers import all_coef, host, ordinary, shared_file


def solver_path(xp, X, y, weights, l1_ratio):
    folds = Folds(xp(X), xp(y), xp(weights / weights.sum(axis=1, keepdims=True)), centered=True)
    blocks = Penalty(l1_ratio, 1 - l1_ratio, 0.05, 1e-13, 20_000).blocks(folds, 0.6)
    with crm_xp._core.backends.backend_of(folds.X).computing():
        alphas, coef = zip(*((a, host(solution.coef)) for a, solution in blocks), strict=True)
    return np.concatenate(alphas), np.concatenate(coef, axis=1)


@pytest.mark.parametrize("l1_ratio", [1, 0.1])
@pytest.mark.parametrize("p", [15, 120])
@pytest.mark.beyond_numpy(l1_ratio=[0.1])
def test_the_path_is_that_of_scikit_learn(xp, p, l1_ratio, rng):
    (X, y), weights = wide.sparse_table(50, p, 1, 0), rng.uniform(0, 1, (2, 50))
    alphas, coef = solver_path(xp, X, y, weights, l1_ratio)
    for ours, w in zip(coef, weights, strict=True):
        table = np.c_[X, y] - np.average(np.c_[X, y], axis=0, weights=w)
        table *= np.sqrt(w / w.mean())[:, None]
        options = {"l1_ratio": l1_ratio, "alphas": alphas, "tol": 1e-14, "max_iter": 10**6}
        assert_allclose(ours, enet_path(table[:, :-1], table[:, -1], **options)[1].T, atol=1e-6)


@pytest.mark.parametrize("p", [15, 120])
def test_ridge_is_that_of_scikit_learn(xp, p, rng):
    (X, y), weights = wide.sparse_table(50, p, 1, 0), rng.integers(0, 3, (2, 50)) * 1.0
    for ours, w in zip(solver_path(xp, X, y, weights, 0)[1], weights, strict=True):
        assert_allclose(ours[-1], Ridge(0.05 * w.sum()).fit(X, y, w).coef_, atol=1e-8)


def dealt(xp, weights, counts, power):
    left_out = np.arange(len(weights)) % 5 == np.arange(6)[:, None]
    mask = xp(1.0 * left_out) > 0
    nonzero = crm_xp._core.backends.backend_of(mask).xp.nonzero
    members = [nonzero(mask[k, :])[0] for k in range(5)]
    return Validation(mask, members, xp(weights), xp(counts), power)


@pytest.mark.parametrize("p", [15, 120])
def test_ridges_leverages_in_either_dimension(xp, p, rng):
    X, validation = rng.normal(1, 1, (50, p)), dealt(xp, *rng.random((2, 50)), 1)
    folds = Folds(xp(X), xp(X[:, 0]), validation.training, centered=True)
    ours = host(leverages(folds, validation, 0.05))
    for k, w in enumerate(host(folds.weights)[:5]):
        Z = X - w @ X
        inverse = np.linalg.inv(Z.T * w @ Z + 0.05 * np.eye(p))
        assert_allclose(ours[k::5], np.diag(Z @ inverse @ Z.T)[k::5] * (w @ w), rtol=1e-8)


@pytest.mark.parametrize(("centered", "power"), [(True, 1), (True, 2), (False, 2)])
def test_cross_products_give_what_the_rows_do(xp, centered, power, rng):
    X, y, near = rng.normal(1, 2, (200, 4)), xp(rng.normal(3, 1, 200)), xp(rng.normal(size=4))
    validation, coef = dealt(xp, *rng.random((2, 200)), power), xp(rng.normal(size=(6, 3, 4)))
    with crm_xp.memory_budget(2**13):
        tall = TallFolds(xp(np.c_[np.ones(200), X]), y, validation, centered, near)
        rows = Folds(tall.block(slice(None), slice(None)), y, validation.training, centered)
        for ask in [
            lambda folds: folds.variance,
            lambda folds: folds.gradient_at(coef),
            lambda folds: folds.squares(coef),
            lambda folds: folds.losses(coef, validation),
            lambda folds: folds.held_out(coef[:, 0, :], validation),
            lambda folds: leverages(folds, validation, 0.05),
        ]:
            assert_allclose(host(ask(tall)), host(ask(rows)), atol=1e-10)


def test_a_close_fit_in_float32_keeps_its_columns_and_its_loss(rng):
    X = rng.uniform(-1, 1, (5000, 12))
    y = X[:, :3] @ [3, -2, 1] + 1e-3 * rng.normal(size=5000)
    fit, precise = (
        penalized_regression(X.astype(t), y.astype(t), protect=range(12)) for t in ("f4", "f8")
    )
    assert_array_equal(fit.coef.nonzero()[0], [0, 1, 2])
    assert_allclose(fit.scale, precise.scale, rtol=0.01)


@pytest.mark.slow
def test_ridge_keeps_the_unusual_spectra_that_show_its_slopes():
    table = Sample.read("modeldata/meats: fat water protein")
    plain, ours, _ = np.mean([wide.cross_validate(table, 0, seed) for seed in range(3)], axis=0)
    assert ours < 1.14 * plain  # The ratio is 1.07, with a standard error of 0.02.


def spoiled(n, p, seed=0):
    (X, y), rng = wide.sparse_table(n, p, 1, seed), np.random.default_rng(seed)
    return wide.shifted(X, 8, rng), wide.shifted(y, 8, rng), X


@pytest.mark.parametrize("l1_ratio", [0, 1])
@pytest.mark.one_strict_device
def test_one_fit_on_every_backend(any_xp, l1_ratio):
    X, y, clean = spoiled(100, 150)
    X[3, 2] = np.nan
    ours, base = (penalized_regression(f(X), f(y), l1_ratio) for f in (any_xp, np.asarray))
    assert_allclose(all_coef(ours), all_coef(base), atol=1e-6 if any_xp.has_float64 else 0.02)
    assert (any_xp.back(ours.cell_outliers) == (np.abs(X - clean) > 0)).mean() > 0.995
    for cleaning in (True, False):
        assert_allclose(
            any_xp.back(ours.predict(any_xp(X[:5]), cleaning)),
            base.predict(X[:5], cleaning),
            atol=0.2,
        )


@pytest.mark.parametrize(("p", "size"), [(50, 8), (300, 0), (300, 8)])
@pytest.mark.slow
def test_the_lasso_finds_the_columns_and_predicts_as_on_clean_data(p, size):
    ours, plain, f1 = np.mean([wide.sparse(p, 1, size, seed) for seed in range(4)], axis=0)
    assert ours < 1.06 * plain  # The ratio is 0.98, with a standard error of 0.02.
    assert f1 > 0.88


@pytest.mark.filterwarnings("ignore::crm_xp.CRMWarning")
@pytest.mark.parametrize("name", ["gasoline", "aquatictox_moe2d"])
@pytest.mark.slow
def test_ridge_on_real_wide_tables(name):
    values = pd.read_csv(shared_file(f"data/{name}.csv")).select_dtypes("number").to_numpy(float)
    table = Sample(values[:, 1:], values[:, 0], np.zeros(values[:, 1:].shape, bool))
    plain, ours, with_errors = wide.cross_validate(table, 0, 0)
    assert ours < 1.1 * plain
    assert with_errors < 1.4 * plain


def test_a_dense_signal_is_not_refitted(rng):
    X = rng.normal(size=(150, 60))
    fit = penalized_regression(X, X.sum(axis=1) + rng.normal(size=150))
    assert not fit.refitted
    assert np.count_nonzero(fit.coef) == 60


def test_a_given_penalty_gives_the_elastic_net_of_the_weighted_filled_rows():
    X, y = wide.sparse_table(80, 120, 1, 0)
    fit = penalized_regression(X, 5 * y, 0.7, 0.4, protect=range(120), tol=1e-12)
    w, Z = fit.weights / fit.weights.sum(), X / fit.path.column_sd
    pull, b = Z.T @ (w * fit.residuals), fit.coef * fit.path.column_sd
    assert_allclose(pull[b != 0], 0.4 * (0.7 * np.sign(b) + 0.3 * b)[b != 0], atol=1e-5)
    assert np.abs(pull[b == 0]).max() <= 0.4 * 0.7
    assert fit.alpha == fit.path.alphas[-1] == 0.4
    assert not penalized_regression(X, y, alpha=1e3).coef.any()


@pytest.mark.slow
def test_frames_weights_summary_figure_and_bootstrap(rng):
    X, y, _ = spoiled(120, 200)
    X = pd.DataFrame(X).add_prefix("gene ").assign(site=list("uvw") * 40, fixed=1.0)
    counts = rng.integers(1, 3, 120)
    fit = penalized_regression(X, y, sample_weight=counts)
    assert_allclose(fit.coef[:10].mean(), 1, atol=0.25)
    assert str(fit.summary()).count("gene") < 30
    assert not hasattr(fit, "p_values")
    assert np.ptp(fit.predict_interval(X[:3]), axis=1).min() > 3
    assert (
        crm_xp.plot.penalty_path(fit, Figure().subplots()).get_legend().texts[0].get_text()
        < "gene :"
    )
    result = crm_xp.bootstrap(crm_xp.PenalizedRegressor(), X, y, 6, n_jobs=1, progress=False)
    assert (
        result.selection_frequency[:10].mean() > 0.7 > 0.1 > result.selection_frequency[10:].mean()
    )
    assert "chosen" in str(result.summary())
    with pytest.raises(crm_xp.CRMError, match="selection_frequency"):
        result.conf_int()


def test_without_an_intercept_and_on_a_tall_table(rng):
    data = ordinary(rng, 3000)
    fit = penalized_regression(data.X + 5, data.y - 3 + 5 * data.coef.sum(), fit_intercept=False)
    assert fit.intercept == 0
    assert_allclose(fit.coef, data.coef, atol=0.06)


def test_too_few_steps_warn():
    with pytest.warns(crm_xp.ConvergenceWarning, match="max_iter=2"):
        assert not penalized_regression(*wide.sparse_table(60, 90, 1, 0), max_iter=2).converged


@pytest.mark.parametrize("n", [30, 60, 61, 140, 160])
def test_cells_are_found_whatever_the_shape(n, rng):
    X = crm_xp.datasets.make_cellwise(
        n + 300, 60, structure="decaying", correlation=0.9, random_state=1
    ).X_clean
    bad = rng.random(X.shape) < 0.03
    X = X + 5 * bad * rng.choice([-1, 1], X.shape)
    flagged = crm_xp.CellCleaner().fit(X[:n]).clean(X[n:])[1]
    assert 2 * (flagged & bad[n:]).sum() / (flagged.sum() + bad[n:].sum()) > 0.9


def test_a_spectrum_that_is_large_throughout_is_kept(rng):
    X = rng.normal(size=(50, 1)) + 0.02 * rng.normal(size=(50, 300)).cumsum(axis=1)
    X[0] += 6
    X[0, 100] += 3
    assert_array_equal(np.flatnonzero(crm_xp.find_cells(X).cell_outliers[0]), [100])


def test_the_other_methods_point_here(rng):
    X, y = rng.normal(size=(20, 40)), np.linspace(0, 1, 20)
    for refusing in (crm_xp.crm, crm_xp.conditional_regression, crm_xp.spadimo):
        with pytest.raises(crm_xp.InputError, match="penalized_regression"):
            refusing(X, y)
