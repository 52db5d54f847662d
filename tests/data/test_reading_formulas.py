"""A formula's design is formulaic's own on clean frames, and learns nothing from bad cells."""

import pickle
import warnings

import formulaic
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import crm_xp
from crm_xp import InputError, _format, conditional_regression, mm_regression
from crm_xp._data import reading
from crm_xp._data.formulas.terms import Terms
from crm_xp._data.inputs.table import read_new_rows
from tests.helpers import FITS

FACTORS = [
    *("a", "b", "dose", "count", "on", "city", "size", "shift", "`cost ($)`"),
    *("I(a**2)", "np.log(b)", "{a + b}", "I(count / 2)", "np.where(on, a, b)", "I(dose > 0.2)"),
    *("I(~on)", "I(on & (a > 0))", "I(on | (city == 'east'))", "I(size > 's')", "I(size >= 'l')"),
    *("I(city < 'o')", "I(city.map({'east': 1, 'north': 4, 'west': 9}))", "I(size.cat.codes)"),
    *("center(a)", "scale(np.log(b))", "standardize(count)", "center(`cost ($)`)", "poly(a, 2)"),
    *("poly(b, 2, raw=True)", "bs(a, df=4)", "bs(b, df=4, include_intercept=True)", "cr(b, df=3)"),
    *("cc(a, df=3)", "I(center(a) * scale(b))", "bs(center(b), df=3, degree=2)"),
    *("C(year)", "year", "I(year - 2000)", "C(on)", "C(a > 0)", "C(np.sign(a))", "C(city.str[0])"),
    *("C(size, contr.poly)", "C(shift, contr.helmert)", "C(year, contr.sum)", "hashed(city, 4)"),
    *("C(city, contr.treatment('north'))", "C(city, levels=['west', 'east', 'north'])"),
    "C(city, levels=city.unique().tolist())",
]


def mixed(rng, n=120):
    table = pd.DataFrame({"a": rng.normal(size=n), "b": rng.uniform(1, 5, n)})
    table["cost ($)"], table["count"] = rng.normal(100, 10, n), rng.poisson(20, n)
    table["dose"] = rng.choice([0.1, 0.2, 0.3], n).astype("float32")
    table["on"], table["year"] = rng.random(n) < 0.5, rng.integers(2001, 2004, n)
    table["city"] = rng.choice(["west", "east", "north"], n)
    table["size"] = pd.Categorical(rng.choice(["s", "m", "l"], n), ["s", "m", "l"], ordered=True)
    table["shift"] = pd.Categorical(rng.choice(["night", "day"], n), ["night", "day"])
    return table.assign(y=table.a + table.b + 0.3 * rng.normal(size=n))


@pytest.fixture
def table(rng):
    return mixed(rng)


def read(table, formula, raw=False, **options):
    roles, options = reading.Roles(), reading.Reading(**options)
    return reading.read_inputs(table, formula, roles, options, intercept=True, raw=raw)


def design(table, formula, **options):
    read_table = read(table, formula, **options).table
    return pd.DataFrame(read_table.values, columns=read_table.schema.terms)


def random_formula(rng):
    def part():
        a, b, c = rng.choice(FACTORS[:9] if rng.random() < 0.3 else FACTORS, 3, replace=False)
        forms = [a, a, a, f"{a}:{b}", f"{a} * {b}", f"{a} / {b}", f"{a} %in% {b}", f"{a}:{b}:{c}"]
        return rng.choice([*forms, f"({a} + {b} + {c})**2 - {a}:{b}", f"({a} + {b}):{c}"])

    left = rng.choice(["y", "np.exp(y)", "scale(y)", "I(y - a)"])
    right = " + ".join(part() for _ in range(rng.integers(1, 4)))
    return f"{left} ~ {right}{rng.choice(['', '', ' - 1', ' + 0'])}"


@pytest.mark.parametrize("seed", range(4))
def test_generated_formulas_give_the_matrix_of_formulaic(seed):
    rng = np.random.default_rng(seed)
    table = mixed(rng)
    for formula in (random_formula(rng) for _ in range(30)):
        y, theirs = formulaic.model_matrix(formula, table, context={})
        ours, some = read(table, formula), rng.choice(len(table), 2)
        schema, expected = ours.table.schema, theirs.drop(columns="Intercept", errors="ignore")
        assert list(schema.terms) == list(expected), formula
        assert schema.intercept == ("Intercept" in theirs), formula
        new = read_new_rows(table.iloc[some, ::-1], schema)[0].values
        pairs = (ours.table.values, expected), (new, expected.iloc[some])
        for found, known in (*pairs, (ours.responses[0].values[:, None], y)):
            # formulaic multiplies float32 by float32, and we in float64.
            assert_allclose(found, known.astype(float), rtol=1e-6, atol=1e-12, err_msg=formula)


def test_polars_keeps_its_types_too(table):
    types = {"dose": pl.Float32, "size": pl.Enum(["s", "m", "l"]), "shift": pl.String}
    polars = pl.DataFrame(table.to_dict("list"), schema_overrides=types)
    formula = "y ~ I(~on) + I(size > 's') + I(dose > 0.2) + C(year):year + city"
    pd.testing.assert_frame_equal(design(polars, formula), design(table, formula))


def test_types_survive_gaps_and_unused_categories(table):
    table["on"] = table.on.astype(object).mask(table.index == 3)
    table["size"] = table["size"].cat.set_categories(["s", "between", "m", "l"])
    found = design(table, "y ~ I(~on) + I(size > 'between') + size")
    assert_array_equal(found.iloc[:, 0], 1 - table.on.astype(float))
    assert_array_equal(found.iloc[:, 1], table["size"] != "s")
    assert list(found)[2:] == ["size[T.m]", "size[T.l]"]


def test_versions_of_a_row_take_the_nearer_boolean_and_the_likeliest_label(table):
    inputs = read(table, "y ~ on + I(city == 'west') + I(count**2)", raw=True)
    terms = Terms.learn(inputs.terms, inputs.table)
    versions = np.array([[0.4, 0.25, 0.45, 1.5], [0.6, 0.3, 0.3, 2.5]])
    assert_array_equal(terms.of(versions), [[0, 1, 2.25], [1, 0, 6.25]])
    inputs = read(table.assign(on=table.a > -1), "y ~ on + I(b**2)", raw=True)
    assert_array_equal(Terms.learn(inputs.terms, inputs.table).linear, [[1, 0], [0, 0]])


@pytest.mark.parametrize("name", ["C", "I", "np", "scale", "1", 7, "class", "a:b", "it's", "µ g"])
def test_a_name_means_nothing(name, table):
    formula = "y ~ {0} + I({0}**2) + scale(np.abs({0})):C(year) + center(Q({1!r}))"
    named = table.rename(columns={"a": name})
    expected = design(table, formula.format("a", "a"))
    texts = [f"`{name}`", *[name] * (name in ("C", "I", "np", "scale"))]
    for text in texts:
        assert_array_equal(design(named, formula.format(text, str(name))), expected)
    fit = conditional_regression(named[[name, "b", "y"]], "y ~ . + I(b**2)")
    assert fit.feature_names[:2] == [str(name), "b"]
    assert_allclose(fit.predict(named), table.y, atol=1.5)


def test_each_call_has_its_own_state(table):
    table["cost (%)"] = table.b
    found = design(table, "y ~ center(`cost ($)`) + center(`cost (%)`) + I(center(a) * center(a))")
    assert_allclose(found.mean(), [0, 0, table.a.var(ddof=0)], atol=1e-12)


def test_states_of_format_2_are_found_under_quoted_names(table):
    named = table.rename(columns={"b": "2 b"})
    fit = mm_regression(named, "y ~ center(`cost ($)`) + scale(np.log(`2 b`)) + center(a)")
    state = fit.__getstate__()
    terms = state["fields"]["_schema"]["formula"]
    keys = ["center(cost____)", "scale(np.log(_2_b))", "center(a)"]
    terms["states"] = dict(zip(keys, terms["states"].values(), strict=True))
    opened = _format.blank("RegressionFit", 2)
    opened.__setstate__(state | {"format": 2})
    assert_allclose(opened.predict(named[:1]), fit.predict(named)[:1])


@pytest.mark.parametrize("method", [*FITS, crm_xp.penalized_regression])
def test_a_transform_learns_from_its_own_good_cells(method, rng):
    table = mixed(rng, 400)
    table.loc[:59, "a"], table.loc[60:64, "a"], table.loc[65, "a"] = np.nan, -999, 1e7
    table.loc[70:99, "b"], table.loc[100:104, "y"], table.loc[105, "y"] = np.nan, 9999, -1e8
    fit = method(table, "scale(y) ~ center(a) + center(b)")
    good = table.a[66:].mean(), table.b.mean()
    # A cellwise fit may flag a few more cells, and so move a mean by a hundredth.
    at_means = fit.predict(pd.DataFrame([good], columns=["a", "b"]))
    assert at_means[0] == pytest.approx(fit.intercept, abs=0.02)
    assert_allclose(fit.coef, 1 / table.y.drop(range(100, 106)).std(), rtol=0.1)


def test_a_fill_value_takes_no_part_though_a_cell_lies_beyond_it(table):
    table.loc[:4, "a"], table.loc[5, "a"] = 99, 300
    assert design(table, "y ~ center(a)")[5:].mean().item() == pytest.approx(0, abs=1e-12)


def test_a_constant_scales_its_term(table):
    assert_allclose(design(table, "y ~ 2.5:a")["a"], 2.5 * table.a)


def test_knots_are_quantiles_of_the_recorded_cells_within_bounds(table):
    table.loc[:39, "b"], table.loc[40, "b"] = np.nan, 6
    found = design(table, "y ~ b + bs(b, df=6)", bounds={"b": (0, 5)})
    expected = formulaic.model_matrix("0 + bs(b, df=6)", table[41:])
    assert_allclose(found.iloc[41:, 1:], expected, atol=1e-12)
    assert found[:40].isna().all(axis=None)


def test_a_cell_outside_a_transforms_domain_is_the_one_that_is_named(table):
    table.loc[9, "b"] = -0.5
    with pytest.raises(InputError, match=r"in row 9, where b is -0.5; nor in 0 other"):
        design(table, "y ~ center(np.log(b))")


@pytest.mark.parametrize(
    "term",
    [
        *("I(a - a.min())", "I(b / b.max())", "I(a > a.median())", "I(a / a.std())", "lag(a)"),
        *("np.cumsum(a)", "I(a.rank())", "np.gradient(a)", "C(a > a.mean())", "np.sort(a)"),
        *("I(a.clip(upper=a.quantile(0.999)))", "I(a.clip(lower=a.quantile(0.001)))"),
        *("I(a.groupby(city).transform('mean'))", "I(city.astype('category').cat.codes)"),
        *("center(a - a.min())", "I(a.mean())", "np.diff(a)", "I(year - year.min())"),
        "C(city, Treatment(city.mode()[0]))",
    ],
)
def test_a_term_that_depends_on_other_rows_is_refused(term, rng):
    table = mixed(rng, 3000)
    table.loc[5, "a"] = np.nan
    for formula in (f"y ~ b + {term}", f"{term} ~ b"):
        with pytest.raises(InputError, match="depends on other rows"):
            read(table, formula)


def test_a_statistic_that_a_transform_keeps_is_allowed(table):
    schema = read(table, "y ~ scale(a, center=a.median(), scale=False)").table.schema
    assert read_new_rows(table[:1], schema)[0].values.item() == table.a[0] - table.a.median()


def test_an_unseen_level_of_a_term_is_an_error_and_leaves_no_filter(table, monkeypatch):
    fit = mm_regression(table, "y ~ a + C(np.floor(b)) + C(year)")
    for each in (fit, mm_regression(table, "y ~ C(np.floor(b), contr.sum)")):
        with pytest.raises(InputError, match=r"C\(np.floor\(b\).* row 0, where b is 7"):
            each.predict(table.assign(b=7.0))
    terms, raw = fit._schema.formula, read_new_rows(table, fit._schema.formula.raw)[0]
    expected = terms.of(raw.values)
    monkeypatch.delattr(warnings, "catch_warnings")  # Threads that overlap in it leave filters.
    found = terms.of(raw.values)
    monkeypatch.undo()
    assert_array_equal(found, expected)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ . - City", "'City', which is not a column"),
        ("y ~ . - np.log(B)", "'B', which is not a column"),
        ("y ~ sqrt(b)", "'sqrt', which is not a column of X, nor"),
        *((f"{left} ~ b", "inside I") for left in ("y - a", "y / a", "y * a", "y**2", "-y", ".")),
        ("y ~ a | city", r"Only conditional_regression absorbs.*C\(factor\)"),
        ("y ~ a ~ b", "second ~"),
        ("y ~ a:2019", "write `2019`"),
        ("y ~ a + np.arange(120)", "uses no column"),
        ("y ~ I(a) + `I(a)`", "two terms that are called"),
        ("y ~ C(a > 99)", "single level"),
        ("y ~ C(city, contr.treatment('south'))", "south"),
        ("y ~ C(city, levels=['east', 'west'])", "where city is 'north'"),
        ("y ~ center(np.log(-b))", "in any row"),
        ("y ~ a**b", "cannot be read"),
        ("y ~ .**6", "100,000 products"),
        ("y ~ (a + b)**999999999", "100,000 products"),
        ("y ~ .:.:.:.:.", "100,000 products"),
        ("y ~ bs(a, df=1000000)", "limit is 10,000"),
        ("y ~ bs(a, df=30):bs(b, df=30):C(count)", r"limit is 10,000.*term is bs\(a"),
        ("y ~ " + ":".join(f"C(b > 1.{i})" for i in range(8)), "crosses 8 categorical"),
        ("y ~ C(a)", "'a' has 120 different values in 120 rows"),
        ("y ~ C(2 * a)", r"C\(2 \* a\) has 120 different values"),
    ],
)
def test_a_faulty_formula_is_refused(formula, message, table):
    table[2019], table["I(a)"] = table.b, table.b
    with pytest.raises(InputError, match=message):
        read(table, formula)


def test_a_design_that_cannot_fit_in_memory_is_refused(rng, monkeypatch):
    monkeypatch.setattr("crm_xp._data.inputs.limits._limits", lambda: [10**8])
    with pytest.raises(InputError, match=r"design, with 3,000 rows.* GB of memory"):
        read(mixed(rng, 3000), "y ~ bs(a, df=60):bs(b, df=60)")


def test_names_with_the_same_text_are_refused(table):
    with pytest.raises(InputError, match="calls `1`: rename"):
        read(table.rename(columns={"a": 1, "b": "1"}), "y ~ .")


def test_declarations_count_the_columns_as_without_a_formula(table):
    table = table[["y", "a", "b"]].copy()
    table.loc[0, ["y", "a"]] = -9
    for y in ("y", "y ~ b + a", "I(y) ~ b + a"):
        inputs = read(table, y, bounds={1: (0, 4)}, missing_values=-9)
        declared = {c.name: (c.bounds, c.codes) for c in inputs.table.schema.columns}
        assert declared == {"a": (None, (-9,)), "b": ((0, 4), (-9,))}
        assert inputs.responses[0].values[0] == -9
        coded = read(table, y, missing_values=pd.Series({"y": -9}), missing_y="drop")
        assert coded.responses[0].weights[0] == 0
        with pytest.raises(InputError, match="bounds holds 'y', which is the response"):
            read(table, y, bounds={"y": (0, 1)})


@pytest.mark.parametrize("name", ["on", "city"])
def test_a_plain_response_is_the_users_own_series(name, table, monkeypatch):
    given, read_response = [], reading.read_response
    monkeypatch.setattr(
        reading, "read_response", lambda y, *more: given.append(y) or read_response(table.y, *more)
    )
    read(table, f"{name} ~ I(a**2)")
    pd.testing.assert_series_equal(given[0], table[name])


def test_an_estimator_does_not_pass_over_another_y_in_silence(table):
    model = crm_xp.MMRegressor(formula="np.exp(y) ~ a + I(b**2)")
    for y in (None, np.exp(table.y), np.exp(table.y).astype("float32").tolist()):
        assert model.fit(table, y).feature_names_in_.tolist() == ["a", "b"]
    assert model.n_features_in_ == 2
    for y in (table.y, table.y[1:], "y", "y ~ a"):
        with pytest.warns(crm_xp.DataWarning, match="y that was passed is not used"):
            model.fit(table, y)
    crm_xp.MMRegressor(formula="y ~ a").fit(table, "y")


@pytest.mark.parametrize("method", [conditional_regression, mm_regression])
def test_a_stored_formula_holds_no_interval_of_pandas(method, table):
    table["band"] = pd.cut(table.b, 3)
    fit = method(table, "y ~ a * band + I(band.cat.codes * b)")
    stored = pickle.dumps(fit.without_data())
    assert b"pandas." not in stored
    assert_array_equal(pickle.loads(stored).predict(table), fit.predict(table))
