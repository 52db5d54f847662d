from functools import partial

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import KFold

import crm_xp
from bench.ablate import fit_with
from bench.nutrients import trimmed_error
from crm_xp import conditional_regression
from crm_xp._core.linalg.subsets import CellLists
from crm_xp._methods.cell_model.imputation import Imputed
from crm_xp._methods.conditional.regression import FilledRows, RegressionState
from crm_xp._methods.conditional.settings import Mechanisms
from crm_xp.datasets import make_cellwise
from tests.helpers import all_coef, host, least_squares, load_reference, ordinary

SCATTERED = {"row_fraction": 0, "scattered": 0.05}


def study(repeats=50, spoil=None, **scenario):
    scores = []
    for seed in range(repeats):
        data = make_cellwise(random_state=seed, **scenario)
        if spoil:
            spoil(data, np.random.default_rng(seed))
        fit, truth = conditional_regression(data.X, data.y), np.r_[data.intercept, data.coef]
        # Imputed cells widen a row's variance, so it may keep a little weight.
        assert fit.rejected_rows[data.y_outliers & ~data.cells.any(axis=1)].all()
        assert (fit.weights[data.y_outliers] < 0.1).all()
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


# Where a study has fewer than 50 tables, each limit is still 3.5 standard errors from its mean.
@pytest.mark.parametrize(
    ("scenario", "at_most", "at_least"),
    [
        ({"repeats": 25}, {"ratio": 1.25, "rmsei": 0.06}, {"precision": 0.92, "recall": 0.99}),
        ({"repeats": 15, "row_fraction": 0}, {"ratio": 1.2, "false": 0.001}, {}),
        ({"repeats": 30, "k": 3}, {"ratio": 1.2, "false": 0.001}, {}),
        ({"repeats": 20, "row_fraction": 0.3}, {"ratio": 1.6}, {"recall": 0.99}),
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
@pytest.mark.slow
def test_accuracy(scenario, at_most, at_least):
    scores = study(**scenario)
    assert all(scores[name] <= limit for name, limit in at_most.items()), scores
    assert all(scores[name] >= limit for name, limit in at_least.items()), scores


@pytest.mark.slow
def test_missing_cells_cost_no_more_than_scattered_bad_ones():
    def spoil(data, rng):
        data.X[(rng.random(data.X.shape) < 0.05) & ~data.cells] = np.nan

    scores = study(20, spoil)
    assert scores["ratio"] <= 2.0
    assert scores["recall"] >= 0.99


@pytest.mark.parametrize(("shift", "columns"), [(8, 50), (8, 3), (4, 10), (2, 50)])
@pytest.mark.slow
def test_a_cluster_of_bad_leverage_points(shift, columns):
    def spoil(data, rng):
        data.X[:80] = shift * (np.arange(50) < columns) + 0.1 * rng.normal(size=(80, 50))
        data.y[:80] = 10 + data.X[:80] @ data.coef + 20

    # Losing the 80 rows alone makes it 1.14.
    assert study(10, spoil, row_fraction=0)["ratio"] <= 1.5


def test_one_fit_on_every_backend(xp):
    data = make_cellwise(300, 12, random_state=0, **SCATTERED)
    ours, base = (
        conditional_regression(xp(data.X), xp(data.y)),
        conditional_regression(data.X, data.y),
    )
    assert_allclose(all_coef(ours), all_coef(base), atol=1e-8)
    assert_allclose(xp.back(ours.imputed), base.imputed, atol=1e-8)


@pytest.mark.one_strict_device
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


@pytest.mark.parametrize("kind", ["lognormal", "exponential", "poisson", "t3"])
def test_skew_ties_and_tails_are_not_errors(kind, rng):
    draws = {"poisson": partial(rng.poisson, 0.4), "t3": partial(rng.standard_t, 3)}
    X = (draws.get(kind) or getattr(rng, kind))(size=(2000, 6)).astype(float)
    coef = rng.uniform(1, 2, 6)
    fit = conditional_regression(X, X @ coef + 0.5 * rng.normal(size=2000))
    assert fit.cell_outliers.mean() < 0.001
    assert_allclose(fit.coef, coef, atol=0.075)  # 4 standard errors of the Poisson's slopes
    assert np.abs(fit.predict(X) - X @ coef).mean() < 0.08


@pytest.mark.filterwarnings("ignore::crm_xp.DataWarning")
@pytest.mark.parametrize("name", ["nutrients", "topgear"])
@pytest.mark.slow
def test_real_tables_are_predicted_as_well_as_by_crm(name):
    X, y, _ = load_reference(name)
    folds = list(KFold(10, shuffle=True, random_state=0).split(X))
    ours, crm = (
        np.mean([trimmed_error(fit(X[a], y[a]).predict(X[b]) - y[b]) for a, b in folds])
        for fit in (conditional_regression, crm_xp.crm)
    )
    assert ours <= 1.05 * crm


@pytest.mark.parametrize("scattered", [0, 0.05])
def test_the_scale_is_that_of_the_noise(scattered):
    data = make_cellwise(4000, 10, row_fraction=0, scattered=scattered, noise=2, random_state=1)
    # Its standard error is about 1.5%.
    assert conditional_regression(data.X, data.y).scale == pytest.approx(2, rel=0.06)


@pytest.mark.parametrize("rate", [0.005, 0.02, 0.1])
def test_false_alarms_is_the_number_of_flags_in_a_clean_row(rate):
    data = make_cellwise(20_000, 8, row_fraction=0, structure="decaying", random_state=2)
    fit = conditional_regression(data.X, data.y, false_alarms=rate)
    assert 0.5 * rate < fit.cell_outliers.sum() / 20_000 < 1.6 * rate


def test_the_bias_shrinks_with_more_rows():
    data = make_cellwise(100_000, 10, structure="decaying", random_state=3, **SCATTERED)
    fit = conditional_regression(data.X, data.y)
    # A slope's standard error is 0.0028, so this mean is 0.0022 ± 0.0005.
    assert np.abs(fit.coef - data.coef).mean() < 0.0042


@pytest.mark.slow
def test_many_rows_are_flagged_more_warily():
    tables = [make_cellwise(100_000, 10, random_state=seed, **SCATTERED) for seed in range(3)]

    def error(**without):
        return sum(
            np.abs(fit_with(Mechanisms(**without), d.X, d.y).coef - d.coef).mean() for d in tables
        )

    wary = error()
    assert wary < error(fewer_flags_for_many_rows=False)


@pytest.mark.filterwarnings("ignore::crm_xp.CRMWarning")
@pytest.mark.slow
def test_the_ridge_holds_a_fit_with_hardly_a_complete_row():
    # The mean error is 0.29, with a standard error of 0.03.
    assert study(20, n=200, p=40, row_fraction=0, scattered=0.08)["mae"] < 0.41


def test_a_total_beside_its_parts_gets_no_wild_slope(rng):
    ours, plain = [], []
    for parts in rng.normal(size=(5, 300, 3)):
        X = np.c_[parts, parts.sum(axis=1) + 2e-6 * rng.normal(size=300)]
        y = parts.sum(axis=1) + rng.normal(size=300)
        ours.append(conditional_regression(X, y).coef[3]), plain.append(least_squares(X, y)[4])
    assert np.linalg.norm(ours) < np.linalg.norm(plain) / 3


def test_a_cubic_in_the_year_is_not_shrunk(rng):
    year = rng.uniform(1980, 2020, 200)
    y = 0.002 * (year - 2000) ** 3 + rng.normal(size=200)
    fit = conditional_regression(year[:, None] ** [1, 2, 3], y)
    assert fit.coef[2] == pytest.approx(0.002, rel=0.15)  # 4 standard errors


@pytest.mark.parametrize(("scenario", "rounds"), [({}, 1), (SCATTERED, 3)])
def test_the_rounds_stop_early_unless_the_slopes_rest_on_imputations(scenario, rounds, caplog):
    data = make_cellwise(structure="decaying", random_state=0, **scenario)
    with caplog.at_level("DEBUG", "crm_xp"):
        conditional_regression(data.X, data.y)
    assert caplog.text.count("revising the flags") == rounds


def test_gaps_count_among_the_imputations_that_the_slopes_rest_on(caplog, rng):
    data = make_cellwise(structure="decaying", random_state=0)
    X = np.where(rng.random(data.X.shape) < 0.05, np.nan, data.X)
    with caplog.at_level("DEBUG", "crm_xp"):
        conditional_regression(X, data.y)
    assert caplog.text.count("revising the flags") == 3


def test_one_step_is_weighted_least_squares(rng):
    X, coef = np.c_[np.ones(60), rng.normal(size=(60, 3))], np.array([0.5, 1, -2, 1])
    y, unknown = X @ coef + rng.standard_t(2, 60), rng.random((60, 3)) < 0.2
    blocks = np.cov(rng.normal(size=(3, 9)))
    lists = CellLists.of(unknown)
    imputed = Imputed(np.arange(60), lists, lists.pick(X[:, 1:]), lists.blocks(blocks), None)
    line = RegressionState(coef, 1.3, 0.0, np.arange(4), largest_slope=1e12)
    step = line.improved(FilledRows(X, y, [imputed]).sums(line))[0]
    variance = 1.3**2 + np.array([(coef[1:] * c) @ blocks @ (coef[1:] * c) for c in unknown])
    weights = np.maximum(1 - (y - X @ coef) ** 2 / variance / 4.685061**2, 0) ** 2 / variance
    root = np.sqrt(weights)
    assert_allclose(step.coef, np.linalg.lstsq(X * root[:, None], y * root)[0], atol=1e-7)


def test_the_response_clears_large_values_that_are_true(rng):
    X = rng.normal(size=(500, 4))
    X[:12, 1] = rng.uniform(7, 15, 12)
    y = X @ [1, 3, -1, 2] + 0.5 * rng.normal(size=500)
    fit = conditional_regression(X, y)
    assert crm_xp.find_cells(X).cell_outliers[:12, 1].all()
    assert fit.cell_outliers[:12, 1].sum() <= 2
    assert np.abs(fit.predict(X) - y)[:12].mean() < 1  # It has learned not to clean these.


@pytest.mark.parametrize("active", [0.04, 0.25])
def test_a_sensor_that_is_mostly_idle(active, rng):
    X = rng.normal(size=(800, 3))
    X[:, 2] = np.where(rng.random(800) < active, rng.uniform(20, 400, 800), 0.02 * X[:, 2])
    y = X @ [1, -2, 0.1] + rng.normal(size=800)
    fit = conditional_regression(X, y)
    assert fit.coef[2] == pytest.approx(0.1, abs=0.004)
    assert np.abs(fit.predict(X) - y).mean() < 0.9


def test_powers_of_one_variable(rng):
    X = rng.normal(size=(600, 1)) ** [1, 2, 3, 4]
    fit = conditional_regression(X, X @ [2, -1, 0.5, 0.2] + 0.3 * rng.normal(size=600))
    assert_allclose(fit.coef, [2, -1, 0.5, 0.2], atol=0.1)


@pytest.mark.slow
def test_a_dozen_clean_rows_keep_their_cells(rng):
    tables = rng.normal(size=(40, 12, 3))
    fits = [conditional_regression(t[:, :2], t.sum(axis=1)) for t in tables]
    assert sum(fit.cell_outliers.sum() for fit in fits) <= 2


def test_a_missing_label_is_predicted_from_the_levels(rng):
    level, gone = rng.choice(3, 900, p=[0.1, 0.2, 0.7]), np.arange(900) < 150
    X = pd.DataFrame({"x": rng.normal(size=900), "kind": np.array(list("abc"))[level]})
    y = X["x"] + 3 * level + 0.3 * rng.normal(size=900)
    X.loc[gone, "kind"] = None
    fit = conditional_regression(X, y)
    for found in (fit, crm_xp.mm_regression(X, y)):
        assert_allclose(found.coef, [1, 3, 6], atol=0.2)
    assert abs(np.mean(fit.predict(X[gone]) - y[gone])) < 0.65  # 4 standard errors
    assert (fit.imputed["kind"] == np.array(list("abc"))[level])[gone].mean() > 0.8
    assert set(crm_xp.ddc(X).imputed["kind"][gone]) == {"c"}


def test_flagged_cells_have_probabilities(rng):
    data = ordinary(rng)
    cells = conditional_regression(data.X, data.y).flagged_cells()
    assert ((cells["probability"] > 0.5) & (cells["probability"] <= 1)).all()
    assert cells["probability"][data.cells[cells["row"], cells["column"]]].min() > 0.99


def test_a_tight_cluster_of_bad_rows_is_rejected():
    data = make_cellwise(row_fraction=0, random_state=2)
    data.X[:80] = 8 * (np.arange(50) < 3) + 0.1 * np.random.default_rng(2).normal(size=(80, 50))
    data.y[:80] = 30 + data.X[:80] @ data.coef
    fit, mm = conditional_regression(data.X, data.y), crm_xp.mm_regression(data.X, data.y)
    assert (fit.weights[:80] == 0).all()
    assert np.abs(fit.coef - data.coef).mean() < 1.25 * np.abs(mm.coef - data.coef).mean()


def test_crm_points_here_when_too_many_rows_are_bad():
    data = make_cellwise(random_state=0, **SCATTERED)
    with pytest.warns(crm_xp.DataWarning, match="conditional_regression"):
        crm_xp.crm(data.X, data.y)


def test_stopping_early_warns(rng):
    data = ordinary(rng)
    with pytest.warns(crm_xp.ConvergenceWarning, match="max_iter=1"):
        assert not conditional_regression(data.X, data.y, max_iter=1).converged
