import pickle
import re
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import cross_val_score

import crm_xp
from crm_xp import InputError, conditional_regression
from crm_xp._data.formulas.terms import Terms
from tests.helpers import FITS, ROOT, run_afresh, shared_file

CLEANING = [conditional_regression, crm_xp.penalized_regression]
CURVED = "np.log(price) ~ area + I(area**2) + rooms * city + age"
NUMBERS = ["area", "rooms", "age"]


def houses(rng, n=800):
    z = (rng.normal(size=(n, 1)) + 0.6 * rng.normal(size=(n, 3))) / np.hypot(1, 0.6)
    table = pd.DataFrame([9, 6, 40] + [1.5, 1, 8] * z, 1000 + np.arange(n), NUMBERS)
    table["city"] = rng.choice(["east", "north", "west"], n)
    mean = 1 + 0.02 * table.area**2 + 0.2 * table.rooms * (table.city == "west") - 0.01 * table.age
    return table.assign(price=np.exp(mean + 0.1 * rng.normal(size=n)))


def spoiled(table, rng):
    cells = rng.random((len(table), 3)) < 0.03
    errors = rng.choice([-1, 1], cells.shape) * rng.uniform(3, 8, cells.shape) * [1.5, 1, 8]
    return table.assign(**(table[NUMBERS] + cells * errors)), cells


@pytest.mark.parametrize("method", FITS)
@pytest.mark.parametrize(
    "formula", [CURVED, "np.log(price) ~ city + I(area**2) + rooms:city + age - 1"]
)
def test_names_and_coefficients_are_those_of_statsmodels(method, formula, rng):
    table = houses(rng)
    ours, theirs = method(table, formula), smf.ols(formula, table).fit()
    coef = ours.coefficients()["coef"]
    assert set(coef.index) == set(theirs.params.index)
    # LTS is the least efficient: it differs from least squares by about half a standard error.
    assert ((coef - theirs.params).abs() / theirs.bse).max() < 2
    assert ours.feature_names == [name for name in coef.index if name != "Intercept"]
    assert_allclose(ours.predict(table.iloc[:, ::-1]), theirs.predict(table), atol=0.1)


@pytest.mark.parametrize("method", [*FITS, crm_xp.penalized_regression])
def test_a_formula_that_adds_columns_is_the_usual_fit(method, rng):
    table = houses(rng, 300).assign(price=lambda t: np.log(t.price))
    assert_array_equal(method(table, "price ~ .").coef, method(table, "price").coef)


@pytest.mark.slow
def test_spoiled_cells_cost_little(rng):
    errors = []
    for _ in range(8):
        table, new = houses(rng), houses(rng, 2000)
        bad, cells = spoiled(table, rng)
        fit = conditional_regression(bad, CURVED)
        assert fit.cell_outliers[NUMBERS].to_numpy()[cells].mean() > 0.8
        predicted = fit.predict(new), smf.ols(CURVED, table).fit().predict(new)
        errors.append([np.mean((values - np.log(new.price)) ** 2) for values in predicted])
    ours, limit = np.sqrt(np.mean(errors, axis=0))
    assert ours < 1.15 * limit


@pytest.mark.parametrize("method", CLEANING)
def test_cells_are_by_column_and_coefficients_by_term(method, rng):
    table = houses(rng).round(3)
    table.loc[1003, "area"] *= 10
    table.loc[1005, "age"], table.loc[1006, "city"], table.loc[1007, "price"] = np.nan, None, 1e9
    fit = method(table, CURVED)
    assert list(fit.imputed) == ["area", "rooms", "city", "age"]
    listed = fit.explain().set_index(["row", "column"])
    assert listed.at[(1003, "area"), "cause"] == "decimal slip"
    assert listed.at[(1007, "np.log(price)"), "value"] == np.log(1e9)
    assert "I(area ** 2)" in str(fit.summary())
    assert_allclose(fit.predict(table[:6]), np.log(table.price[:6]), atol=0.5)
    each = fit.predict(
        pd.concat([table[6:7].assign(city=city) for city in ("east", "north", "west")])
    )
    assert fit.predict(table[6:7])[0] == pytest.approx(each.mean(), abs=0.3 * np.ptp(each))
    assert fit.clean(table[:7])[1].at[1003, "area"]
    crm_xp.plot.column(fit, "area", Figure().subplots())
    crm_xp.plot.residuals(fit, Figure().subplots())


def test_an_imputations_variance_reaches_the_interval_by_the_derivative(rng):
    table = houses(rng, 3000)
    fit, new = conditional_regression(table, CURVED), houses(rng, 3000)
    limits = fit.predict_interval(new.assign(area=np.nan))
    covered = (limits[:, 0] < np.log(new.price)) & (np.log(new.price) < limits[:, 1])
    large = new.rooms > 6.7
    for rows in (large, new.rooms < 5.3):  # Each share has a standard error of 0.01.
        assert covered[rows].mean() == pytest.approx(0.95, abs=0.035)
    widths = np.diff(limits)[:, 0]
    assert widths[large].mean() > 1.1 * widths[~large].mean()


@pytest.mark.parametrize("method", [conditional_regression, crm_xp.mm_regression])
@pytest.mark.slow
def test_knots_and_levels_are_kept_in_a_new_process(method, rng, tmp_path):
    table = houses(rng).assign(floors=rng.integers(1, 4, 800))
    fit = method(table, "np.log(price) ~ bs(area, df=4) + center(age) + C(floors) + rooms * city")
    new = table[table.city == "west"][:3].drop(columns="price").assign(area=[8, 9, 14.5])
    expected = fit.predict(new)
    assert_allclose([fit.predict(new[i : i + 1])[0] for i in range(3)], expected)
    stored = pickle.dumps(fit.without_data())
    assert b"formulaic" not in stored
    assert b"pandas.core" not in stored
    (tmp_path / "fit").write_bytes(pickle.dumps((stored, new, expected)))
    run_afresh(f"""
        import pickle
        stored, new, expected = pickle.loads(open({str(tmp_path / "fit")!r}, "rb").read())
        assert (pickle.loads(stored).predict(new) == expected).all()
    """)


@pytest.mark.parametrize("method", [conditional_regression, crm_xp.mm_regression])
def test_polars_and_missing_cells(method, rng):
    table = houses(rng, 300).assign(floors=rng.integers(1, 4, 300).astype(float))
    table.loc[1001, "area"] = table.loc[1002, "floors"] = table.loc[1003, "price"] = np.nan
    formula, polars = (
        CURVED + " + C(floors)",
        pl.DataFrame(table.to_dict("list"), nan_to_null=True).fill_nan(None),
    )
    fits = [method(frame, formula, missing_y="drop") for frame in (table, polars)]
    assert_allclose(fits[0].coef, fits[1].coef)
    assert_allclose(fits[0].predict(table), fits[1].predict(polars))
    assert fits[0].weights[3] == 0


def test_a_term_that_cannot_be_evaluated(rng):
    table = houses(rng, 300)
    table.loc[1004, "age"] *= -1
    formula = "np.log(price) ~ I(area**2) + rooms * city + np.log(age)"
    assert conditional_regression(table, formula).cell_outliers.at[1004, "age"]
    message = r"term np.log\(age\) cannot be evaluated in row 4 \(labelled 1004\), where age is -"
    for fit in (crm_xp.crm, lambda *data: conditional_regression(*data, protect=["age"])):
        with pytest.raises(InputError, match=message):
            fit(table, formula)
    with pytest.raises(InputError, match=r"term np.log\(age\).* row 4"):
        conditional_regression(table, "np.log(age) ~ area")


def test_names_and_contents_are_never_evaluated(rng, monkeypatch):
    monkeypatch.setattr(np, "touched", [], raising=False)
    code = "np.touched.append(1)"
    table = houses(rng, 200).rename(columns={"area": f"a`+{{{code}}}+`b", "age": code})
    table["city"] = table["city"].replace("west", f"{{{code}}}")
    fit = pickle.loads(
        pickle.dumps(conditional_regression(table, "np.log(price) ~ . + I(rooms**2)"))
    )
    fit.predict(table)
    assert code in fit.feature_names
    assert np.touched == []


def test_a_column_of_that_name_wins(rng):
    table = houses(rng, 200).rename(columns={"rooms": "age ~ area"})[["area", "age", "age ~ area"]]
    assert conditional_regression(table, "age ~ area").feature_names == ["area", "age"]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("price ~ aera", "'aera', which is not a column"),
        ("price ~ area + np.log(aera)", "aera"),
        ("price ~ area +* (", "cannot be read"),
        ("price ~ 1", "add a predictor"),
        ("city ~ area", "'city' must hold numbers"),
        ("C(city) ~ area", "one column of numbers"),
        ("price ~ I(area - area.mean())", "depends on other rows"),
        ("~ area", "y is None"),
    ],
)
def test_a_faulty_formula_is_refused(formula, message, rng):
    with pytest.raises(InputError, match=message):
        conditional_regression(houses(rng, 100), formula)


def test_what_cannot_take_a_formula_says_so(rng, monkeypatch):
    table = houses(rng, 200)
    with pytest.raises(InputError, match="frame"):
        conditional_regression(table[NUMBERS].to_numpy(), CURVED)
    with pytest.raises(InputError, match="formula"):
        crm_xp.to_torch(conditional_regression(table, CURVED), clean=True)
    monkeypatch.setitem(sys.modules, "formulaic", None)
    with pytest.raises(InputError, match="pip install formulaic"):
        conditional_regression(table, CURVED)


@pytest.mark.parametrize("kind", [crm_xp.ConditionalRegressor, crm_xp.CRMRegressor])
def test_the_estimators_take_a_formula(kind, rng):
    table = houses(rng, 300)
    X, y = table.drop(columns="price"), np.log(table.price)
    whole, right = kind(formula=CURVED).fit(table), kind(formula=CURVED.partition("~")[2])
    assert_allclose(whole.predict(X), right.fit(X, y).predict(X))
    assert cross_val_score(right, X, y, cv=2).min() > 0.95


def test_crm_predicts_from_its_repaired_terms(rng):
    table = houses(rng, 300)
    fit = crm_xp.crm(table, CURVED)
    assert_allclose(np.log(table.price) - fit.predict(fit.imputed), fit.residuals, atol=1e-9)


def test_the_bootstrap_resamples_the_terms(rng):
    result = crm_xp.bootstrap(crm_xp.MMRegressor(), houses(rng, 300), CURVED, 40, n_jobs=1)
    assert_allclose(result.std_error, result.fit.std_error, rtol=0.5)


@pytest.mark.parametrize("kind", [crm_xp.ConditionalRegressor, crm_xp.PenalizedRegressor])
def test_the_bootstrap_resamples_the_raw_rows_and_keeps_the_states(kind, rng, monkeypatch):
    table, learned, learn = houses(rng, 200), [], Terms.learn
    table.loc[1003, "area"] *= 10
    table.loc[1005, "age"] = np.nan
    monkeypatch.setattr(Terms, "learn", lambda *given: learned.append(1) or learn(*given))
    formula = "np.log(price) ~ I(area**2) + rooms * city + center(age)"
    n_resamples = 30 if kind is crm_xp.ConditionalRegressor else 3
    result = crm_xp.bootstrap(kind(), table, formula, n_resamples, n_jobs=1)
    assert len(learned) == 2  # the response, and the terms of the fit to all rows
    assert result.samples.shape == (n_resamples, 1 + len(result.fit.coef))
    assert list(result.cell_stability) == ["area", "rooms", "city", "age"]
    assert result.cell_stability.at[1003, "area"] == 1
    assert "center(age)" in str(result.summary())
    if kind is crm_xp.ConditionalRegressor:
        assert_allclose(result.std_error, result.fit.std_error, rtol=0.5)


@pytest.mark.filterwarnings("ignore::crm_xp.DataWarning")
def test_the_manuals_nutrients_example_gives_the_papers_table(monkeypatch):
    (example,) = re.findall(r"```py\n(.*?)```", (ROOT / "docs/from-r.md").read_text("utf-8"), re.S)
    monkeypatch.chdir(shared_file("data/nutrients.csv").parent)
    exec(example, names := {"pd": pd, "crm_xp": crm_xp})
    published = [-33.73173, 3.62970, 0.98341, 3.78561, 0.05336, -0.10999]
    assert_allclose(names["fit"].coefficients()["coef"], published, atol=1e-5)


def test_groups_are_left_out_of_the_dot(rng):
    table = houses(rng).assign(street=np.arange(800) // 20)
    table["price"] *= np.exp(rng.normal(0, 0.3, 40)[table.street])
    formula = "np.log(price) ~ . + I(area**2) + rooms:city"
    fit = conditional_regression(table, formula, groups="street")
    assert "street" not in fit.feature_names
    assert re.search(r"Groups:\s+40", str(fit.summary()))
    several = conditional_regression(table, ["price", "age"], groups="street", noise="heavy")
    assert re.search(r"Groups:\s+40", str(several[1].summary()))


def test_terms_are_the_same_in_batches(rng, monkeypatch):
    table = houses(rng)
    table.iloc[::90, 0] = np.nan
    whole = crm_xp.mm_regression(table, CURVED + " + bs(age, df=4) - age")
    monkeypatch.setattr("crm_xp._data.formulas.terms._BATCH_ROWS", 150)
    cut = crm_xp.mm_regression(table, CURVED + " + bs(age, df=4) - age")
    assert_allclose(cut.residuals, whole.residuals, atol=1e-9)
