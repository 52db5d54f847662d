"""Cells that are compared with their units, and absorbed effects."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_equal

import crm_xp
from crm_xp import DataWarning, InputError, conditional_regression, find_cells
from crm_xp._core.linalg import absorbing
from crm_xp._core.linalg.absorbing import Dummies
from crm_xp._methods.conditional.regression import RowFit

FORMULA = "y ~ a + b | firm + year"


def panel(rng, n_firms=60, n_years=8):
    """Both predictors are mostly their firm's level, and so are related to its effect."""
    firm, year = np.divmod(np.arange(n_firms * n_years), n_years)
    effect = rng.normal(size=n_firms)[firm]
    a, b = (
        10 * (effect + rng.normal(size=n_firms)[firm]) + rng.normal(size=len(firm)) for _ in "ab"
    )
    mean = a - 0.5 * b + 5 * effect + 0.3 * year
    table = pd.DataFrame({"a": a, "b": b, "firm": [f"f{k}" for k in firm], "year": year})
    return table.assign(y=mean + rng.normal(size=len(firm)))


def with_dummies(table, **options):
    fit = smf.wls("y ~ a + b + C(firm) + C(year)", table, **options)
    return fit.fit(cov_type="cluster", cov_kwds={"groups": pd.factorize(table["firm"])[0]})


def test_demeaning_is_least_squares_on_dummies(xp, rng):
    codes = [rng.integers(0, size, 200) for size in (30, 7, 4)]
    X, weights = rng.normal(size=(200, 2)), rng.random(200)
    D = np.hstack([np.eye(own.max() + 1)[own] for own in codes])
    expected = X - D @ np.linalg.lstsq(D * weights[:, None] ** 0.5, X * weights[:, None] ** 0.5)[0]
    found, converged = Dummies(list(map(xp, codes)), [30, 7, 4]).demean(xp(X), xp(weights), 1e-12)
    assert converged
    assert_allclose(xp.back(found), expected, atol=1e-9)


def test_effects_that_do_not_converge_say_so(monkeypatch, rng):
    monkeypatch.setattr(absorbing, "MOST_STEPS", 1)
    with pytest.warns(crm_xp.ConvergenceWarning, match="absorbed effects did not converge"):
        assert not conditional_regression(
            panel(rng).sample(frac=0.7, random_state=0), FORMULA
        ).converged


@pytest.mark.parametrize("weighted", [False, True])
def test_clean_data_give_the_within_estimator(weighted, rng):
    table = panel(rng).sample(frac=0.8, random_state=0)
    weights = rng.uniform(0.5, 2, len(table)) if weighted else None
    fit = conditional_regression(table, FORMULA, sample_weight=weights)
    plain = with_dummies(table, weights=weights if weighted else 1.0)
    assert (np.abs(fit.coef - plain.params[["a", "b"]]) < 0.4 * fit.std_error[1:]).all()
    assert np.std(fit.predict(table, clean=False) - plain.fittedvalues) < 0.1
    effects = fit.effects["firm"][table["firm"]].array + fit.effects["year"][table["year"]].array
    assert_allclose(table["y"] - fit.imputed @ fit.coef - effects, fit.residuals, atol=1e-6)
    assert fit.intercept == 0


def test_least_squares_weights_give_the_clustered_errors(monkeypatch, rng):
    monkeypatch.setattr(RowFit, "weights", lambda fit, power=1: 1 + 0 * fit.residuals)
    table = panel(rng, 200, 4)
    fit = conditional_regression(table, FORMULA, protect=["a", "b"], tol=1e-6)
    plain, n = with_dummies(table), len(table)
    assert_allclose(fit.coef, plain.params[["a", "b"]], rtol=1e-5)
    # The firms' effects are nested in the clusters, so they count as one, and not as 200.
    expected = plain.bse[["a", "b"]] * ((n - 205) / (n - 6)) ** 0.5
    assert_allclose(fit.std_error[1:], expected, rtol=1e-4)


def test_bad_cells_and_responses_leave_the_slopes(rng):
    table = panel(rng, 150, 5)
    bad, wrong = rng.random((750, 2)) < 0.03, rng.random(750) < 0.03
    table[["a", "b"]] += 20 * bad
    table["y"] += 30 * wrong
    table.loc[rng.random(750) < 0.03, "b"] = np.nan
    fit = conditional_regression(table, FORMULA)
    assert (np.abs(fit.coef - [1, -0.5]) < 4 * fit.std_error[1:]).all()
    assert fit.std_error.max() < 0.06  # With no bad cell they are 0.041.
    assert fit.cell_outliers["a"][bad[:, 0]].mean() > 0.9
    assert fit.rejected_rows[wrong].mean() > 0.9
    assert (fit.explain()["column"] == "y").sum() > 0.9 * wrong.sum()
    inside = fit.predict_interval(table).T
    assert ((inside[0] < table["y"]) & (table["y"] < inside[1]))[~wrong].mean() > 0.93


@pytest.mark.slow
def test_intervals_cover_with_three_rows_a_unit(rng):
    fits = [
        conditional_regression(panel(rng, 100, 3), "y ~ a + b + year | firm") for _ in range(50)
    ]
    lower, upper = np.stack([fit.conf_int()[1:] for fit in fits]).T.transpose(0, 2, 1)
    covered = (lower < [1, -0.5, 0.3]) & (upper > [1, -0.5, 0.3])
    assert covered.mean() > 0.95 - 3 * (0.95 * 0.05 / covered.size) ** 0.5


def test_counts_agree_with_a_glm_on_dummies(rng):
    table = panel(rng).assign(t=rng.uniform(-1, 1, 480))
    within = table["a"] - table.groupby("firm")["a"].transform("mean")
    table["y"] = rng.poisson(
        np.exp(1 + 0.3 * within + table["t"] + np.repeat(rng.normal(size=60), 8))
    )
    table.loc[table["firm"] == "f0", "y"] = 0
    rest = table[table.groupby("firm")["y"].transform("sum") > 0]
    plain = smf.glm(
        "y ~ a + b + C(firm) + C(year)", rest, family=sm.families.Poisson(), offset=rest["t"]
    ).fit()
    table.loc[20, "y"] = 3000
    fit = conditional_regression(table, FORMULA, family="poisson", offset="t")
    assert (np.abs(fit.coef - plain.params[["a", "b"]]) < 0.5 * plain.bse[["a", "b"]]).all()
    assert_equal(np.flatnonzero(fit.rejected_rows), [20])
    assert fit.predict(table)[:8].max() < 1e-6
    assert np.median(np.abs(fit.predict(rest) / plain.fittedvalues - 1)) < 0.02
    assert f"{480 - len(rest)} rows, which are alone" in str(fit.summary())


def test_singletons_and_absorbed_columns_are_dropped_and_reported(rng):
    table = panel(rng).assign(size=np.repeat(rng.normal(size=60), 8)).drop(index=range(1, 8))
    table["age"] = table["year"] + table["size"]
    with pytest.warns(DataWarning, match="Absorbed by the effects.*'size', 'age'"):
        fit = conditional_regression(table, "y ~ a + size + age + b | firm + year")
    assert_equal(fit.coef[1:3], 0)
    assert (fit.weights[0], fit.rejected_rows[0]) == (0, False)
    assert "Set aside:" in str(fit.summary())
    assert_allclose(fit.predict(table[:1], clean=False), table["y"][:1])


def test_new_levels_follow_unseen_levels(rng):
    table = panel(rng)
    new = table[:2].assign(firm=["f0", "new"])
    with pytest.raises(InputError, match="level of 'firm' in row 1"):
        conditional_regression(table, FORMULA).predict(new)
    fit = conditional_regression(table, FORMULA, unseen_levels="missing").without_data()
    fit, effects = pickle.loads(pickle.dumps(fit)), fit.effects
    expected = new[["a", "b"]] @ fit.coef + effects["year"][[0, 1]].array
    assert_allclose(
        fit.predict(new, False), expected + np.r_[effects["firm"]["f0"], effects["firm"].mean()]
    )
    with pytest.raises(InputError, match="new rows need that too"):
        fit.predict(new.drop(columns="year"))


def test_every_form_gives_one_fit(xp, rng):
    table = panel(rng, 30, 6)
    table.loc[3, "a"] += 30
    expected, codes = conditional_regression(table, FORMULA), np.c_[np.divmod(np.arange(180), 6)]
    X, y = table[["a", "b"]].to_numpy(), table["y"].to_numpy()
    fit = conditional_regression(xp(X), xp(y), absorb=xp(codes))
    assert_allclose(xp.back(fit.coef), expected.coef, rtol=1e-6)
    assert_allclose(
        xp.back(fit.predict(xp(X), absorb=xp(codes))), expected.predict(table), rtol=1e-6
    )
    assert fit.explain()["row"][0] == 3


def test_frames_estimators_terms_and_several_responses(rng):
    table = panel(rng, 30, 6)
    expected = conditional_regression(table, FORMULA)
    polars = conditional_regression(pl.from_pandas(table), "y", absorb=["firm", "year"])
    model = crm_xp.ConditionalRegressor(formula="y ~ . | C(firm) + `year`").fit(table)
    both = conditional_regression(table.assign(z=-table["y"]), "y + z ~ a + I(2 * b) | firm + year")
    for coef in (polars.coef, model.coef_, both["y"].coef * [1, 2], both["z"].coef * [-1, -2]):
        assert_allclose(coef, expected.coef, atol=0.01)
    assert_allclose(model.predict(table), expected.predict(table))
    assert_allclose(both.predict(table)[:, 1], -expected.predict(table), atol=0.2)


def test_what_cannot_absorb_says_so(rng):
    table = panel(rng, 20, 4)
    for method in (crm_xp.crm, crm_xp.mm_regression, crm_xp.penalized_regression):
        with pytest.raises(InputError, match="Only conditional_regression absorbs"):
            method(table, FORMULA)
    with pytest.raises(InputError, match="normal or Poisson"):
        conditional_regression(table.assign(y=table["y"] > 0), FORMULA, family="binomial")
    with pytest.raises(InputError, match="'firm' is absorbed, but has no label in row 0"):
        conditional_regression(table.assign(firm=table["firm"][1:]), FORMULA)
    with pytest.raises(InputError, match="neither units, times nor absorbed"):
        crm_xp.to_torch(conditional_regression(table, FORMULA))
    with pytest.raises(InputError, match="neither units, times nor absorbed"):
        crm_xp.bootstrap(crm_xp.ConditionalRegressor(formula=FORMULA), table, None)


def test_a_value_that_is_ordinary_for_another_unit_is_found(rng):
    table = panel(rng).drop(columns=["y", "year"])
    true, table.loc[10, "a"] = table["a"][10], table["a"][10] + 15
    cells = find_cells(table, units="firm")
    assert_equal(np.argwhere(cells.cell_outliers), [[10, 0]])
    assert abs(cells.imputed["a"][10] - true) < 4
    assert cells.imputed["firm"].equals(table["firm"])
    assert cells.explain()["because"][0].startswith("this firm's other rows have about")
    cleaner = crm_xp.CellCleaner(units="firm").fit(table)
    new = pd.concat([table[10:11], table[10:11].assign(firm="new")])
    assert list(cleaner.clean(new)[1]["a"]) == [True, False]
    kept = find_cells(table, units="firm", decisions=cells.explain().assign(decision="keep"))
    assert kept.imputed.equals(table)


def test_a_fixed_value_is_restored_exactly_unless_two_rows_disagree(rng):
    person = np.r_[np.repeat(np.arange(60), 4), 60, 60]
    true = np.round(rng.normal(170, 9, 61), 1)[person]
    X = np.c_[true, rng.normal(size=242)]
    X[[5, 22, 241], 0] += [3, -9, 9]
    X[30, 0] = np.nan
    cells = find_cells(X, units=person)
    assert_equal(cells.imputed[:, 0], np.r_[true[:241], X[241, 0]])
    assert cells.explain()["because"][0].startswith("this unit's other rows have 1")
    assert cells.clean([[np.nan, 0]], units=[3])[0][0, 0] == true[12]


def test_a_trend_shows_errors_and_may_go_on(rng):
    unit, time = np.divmod(np.arange(600), 20)
    X = rng.normal(size=(30, 3))[unit] + rng.normal(0.2, 0.1, (30, 3))[unit] * time[:, None]
    X += 0.05 * rng.normal(size=X.shape)
    bad = np.arange(5, 600, 40)
    X[bad, 0] += 2  # which keeps most of them within their unit's range
    past = time < 17
    cells = find_cells(X[past], units=unit[past])
    assert_equal(np.flatnonzero(past)[cells.repaired_rows], bad)
    assert not cells.clean(X[~past], units=unit[~past])[1].any()


@pytest.mark.parametrize("method", [conditional_regression, crm_xp.penalized_regression])
@pytest.mark.parametrize("family", ["normal", "binomial"])
def test_units_serve_a_fit_with_one_intercept(method, family, rng):
    table = panel(rng).drop(columns="year")
    y = table["a"] / 5 + rng.logistic(size=480)
    table["y"] = y if family == "normal" else y > 0
    table.loc[::40, "a"] += 15
    fit = method(table, "y", units="firm", family=family)
    assert fit.cell_outliers["a"][::40].all()
    assert abs(fit.coef[0] - 0.2) < 4 * 0.02
    assert fit.clean(table.drop(columns="y"))[1]["a"][::40].all()


def test_absorbed_fits_cluster_in_two_ways_and_stand_side_by_side(rng):
    table = panel(rng, 30, 12)
    one, two = (conditional_regression(table, FORMULA, groups=g) for g in (None, ["firm", "year"]))
    assert_allclose(two.coef, one.coef)
    # The years are now nested in groups too, and so cost no degrees of freedom.
    assert (two.std_error[1:] >= ((360 - 14) / (360 - 3)) ** 0.5 * one.std_error[1:] - 1e-9).all()
    assert "30 and 12" in str(two.summary())
    shown = str(crm_xp.compare([one, two]))
    assert "firm" in shown
    assert "Intercept" not in shown


def regressors(rng, kind, table):
    firm, year, n = pd.factorize(table["firm"])[0], table["year"].to_numpy(), len(table)
    base = rng.normal(size=60)[firm]
    return {
        "small count": lambda: rng.poisson(0.4, n),
        "dose": lambda: (firm < 30) * (year > 5) * rng.uniform(1, 5, 60)[firm],
        "lasting change": lambda: base + 3 * (firm < 6) * (year > 3),
        "skewed": lambda: np.exp(1.5 * (base + rng.normal(size=n)) / 2),
        "common shock": lambda: base + rng.normal(size=n) + 10 * (year == 4),
    }[kind]()


@pytest.mark.parametrize(
    "kind", ["small count", "dose", "lasting change", "skewed", "common shock"]
)
def test_true_changes_within_units_are_kept(kind, rng):
    table = panel(rng)
    table["s"] = regressors(rng, kind, table)
    fit = conditional_regression(
        table.assign(y=table["y"] + table["s"]), "y ~ s + a + b | firm + year"
    )
    assert fit.cell_outliers["s"].sum() <= 3 + 4 * 3**0.5  # The false alarms allow for three.
    assert abs(fit.coef[0] - 1) < 4 * fit.std_error[1] < 1


def test_gaps_follow_the_second_factor(rng):
    table = panel(rng)
    shocks = rng.normal(0, 6, 8)[table["year"]]
    table[["a", "y"]] += shocks[:, None]
    true, gaps = table["a"].copy(), rng.random(480) < 0.1
    fit = conditional_regression(table.assign(a=true.mask(gaps)), FORMULA)
    assert np.std((fit.imputed["a"] - true)[gaps]) < 1.1 * (1 + 4 / (2 * gaps.sum()) ** 0.5)
    assert abs(fit.coef[0] - 1) < 4 * fit.std_error[1]


def test_rows_with_no_weight_do_not_move_the_levels(rng):
    table = panel(rng)
    kept = table["year"] > 4
    fit = conditional_regression(
        table.assign(a=table["a"] + 50 * ~kept), FORMULA, sample_weight=1.0 * kept
    )
    assert_allclose(fit.coef, conditional_regression(table[kept], FORMULA).coef, rtol=1e-3)


def test_a_binary_response_gets_a_linear_probability_model(rng):
    table = panel(rng)
    table["y"] = 1.0 * (table["y"] > table.groupby("firm")["y"].transform("mean") + 1.5)
    with pytest.warns(DataWarning, match="only the values 0 and 1"):
        fit = conditional_regression(table, FORMULA)
    assert (np.abs(fit.coef - with_dummies(table).params[["a", "b"]]) < fit.std_error[1:]).all()
