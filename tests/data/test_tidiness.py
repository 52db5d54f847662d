"""Frames as people have them, and jobs that are too large."""

import datetime
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from sklearn.model_selection import cross_val_score

import crm_xp
from crm_xp import DataWarning, InputError, crm
from tests.helpers import ordinary, run_afresh


@pytest.fixture
def table(rng):
    data = ordinary(rng, p=3)
    frame = pd.DataFrame(data.X, columns=list("abc"), index=[f"item {i}" for i in range(300)])
    return frame, pd.Series(data.y, frame.index, name="cost")


def cycle(*values):
    return [values[i % len(values)] for i in range(300)]


@pytest.mark.parametrize("library", [pd, pl])
@pytest.mark.parametrize(
    ("name", "values", "remedy"),
    [
        ("Unnamed: 0", np.arange(300)[::-1], "index_col"),
        ("town", cycle("Oslo", "OSLO", "Bergen"), "one spelling"),
        ("town", cycle("Malm\u00f6", "Malmo\u0308", "Lund"), "one spelling"),
        ("town", cycle("New York", "New  York ", "Boston"), "one spelling"),
        ("when", cycle("3/14/2021", "3/15/2021", "12/1/2021"), "days since"),
        ("when", cycle("14 Mar 2021", "15 Mar 2021"), "days since"),
        ("load", cycle(*(f"{k}.5kg" for k in range(9))), "Strip the units"),
        ("area", cycle(*(f"{k} m²" for k in range(40, 60))), "Strip the units"),
        ("attic", [1.0, 2.0, 4.0] * 5 + [None] * 285, "invented"),
    ],
)
def test_a_mistake_in_a_column_is_named(table, library, name, values, remedy):
    X = library.DataFrame(table[0].to_dict("list") | {name: values})
    with pytest.warns(DataWarning, match=f"'{name}'.*{remedy}"):
        crm_xp.ddc(X)


def test_date_objects_are_named(table):
    X, y = table
    with pytest.warns(DataWarning, match="'day'.*dates"):
        crm(X.assign(day=cycle(*(datetime.date(2021, 3, d) for d in (1, 2, 3)))), y)


def test_a_tidy_table_gets_no_warning(table):
    X, y = table
    X = X.assign(
        doors=cycle("2 doors", "4 doors"),
        grade=cycle("1st", "2nd", "3rd", "4th", "5th", "6th", "7th"),
        index=np.linspace(0, 1, 300),
        dose=pd.Categorical(cycle(*(f"{k} mg" for k in range(5)))),
    )
    assert crm(X, y.reset_index(drop=True)).converged


def test_a_response_in_another_order_or_left_among_the_predictors(table):
    X, y = table
    with pytest.warns(DataWarning, match=r"y\.loc\[X\.index\]"):
        crm_xp.mm_regression(X, y[::-1])
    with pytest.warns(DataWarning, match="y itself, in column 'cost'"):
        crm_xp.mm_regression(X.join(y), y)
    assert_allclose(crm(X.join(y), "cost").coef, crm(X, y).coef)


def test_a_column_that_only_float32_makes_redundant(rng):
    level = rng.uniform(5000, 5050, 300).astype("f4")
    with pytest.warns(DataWarning, match="column 1 .*Centre.*float64"):
        crm(np.c_[level, level**2], rng.normal(size=300))
    with pytest.warns(DataWarning, match="Drop what is redundant"):
        crm(np.c_[level - 5000, 2 * (level - 5000)], rng.normal(size=300))


def test_common_slips_get_their_own_messages(table):
    X, y = table
    padded = X.join(y).reindex([*X.index, "end", "more"])
    for arguments, message in [
        (("cost ~ a + b", X), "formulas"),
        ((X, "cost ~ a"), "formula names 'cost'"),
        ((X, "price"), r"one of \['a'"),
        ((X["a"], y), "to_frame"),
        ((padded, "cost"), "last 2 rows"),
        ((pd.DataFrame({"a;b": [f"{i};2" for i in range(300)]}), y), "separator ';'"),
    ]:
        with pytest.raises(InputError, match=message):
            crm(*arguments)


def test_rare_levels_can_be_taken_as_missing(table):
    X, y = table
    X = X.assign(site=["able", "rare", *cycle("big", "common")[2:]])
    model = crm_xp.MMRegressor(unseen_levels="missing")
    assert cross_val_score(model, X, y, scoring="neg_median_absolute_error").min() > -0.6
    fit = model.fit(X[2:], y[2:])
    assert_allclose(fit.predict(X[:2]), fit.predict(X[:2].assign(site=None)))
    result = crm_xp.bootstrap(model, X, y, 20)
    assert result.n_failed == 0
    assert (result.std_error[1:4] < 0.06).all()
    assert (result.std_error[4:] > 0.35).all()


def test_figures_take_and_show_row_labels(table):
    X, y = table
    fit, y = crm(X, y), y + 99 * (y.index == "item 42")

    def draw(figure, result, *arguments, **options):
        ax = figure(result, *arguments, ax=Figure().subplots(), **options)
        ax.figure.draw_without_rendering()
        return [text.get_text() for text in (*ax.texts, *ax.get_yticklabels())] + [
            ax.get_title("left")
        ]

    assert "item 7" in draw(crm_xp.plot.cell_map, fit, rows=["item 7", "item 9"])
    assert "item 0" in draw(crm_xp.plot.cell_overview, fit)
    assert "item 5" in draw(
        crm_xp.plot.spadimo_path, crm_xp.spadimo(X, fit.weights, [4, 5]), "item 5"
    )
    for casewise in (crm_xp.mm_regression, crm_xp.lts_regression):
        assert "item 42" in draw(crm_xp.plot.residuals, casewise(X, y))
    with pytest.raises(InputError, match="'item 999'"):
        crm_xp.plot.cell_map(fit, rows=["item 999"])


@pytest.mark.skipif(sys.platform != "linux", reason="it needs a limit on the address space")
@pytest.mark.slow
def test_jobs_beyond_memory_are_refused_with_their_size():
    run_afresh("""
        import resource, numpy as np, pandas as pd, pytest, crm_xp
        resource.setrlimit(resource.RLIMIT_AS, (8 * 10**9,) * 2)
        y = np.random.default_rng(0).normal(size=200_000)
        shops = pd.DataFrame({"shop": pd.Categorical(np.arange(200_000) % 5000)})
        with pytest.raises(crm_xp.InputError, match="28.0 GB.*'shop' has 5,000 levels"):
            crm_xp.crm(shops, y)
        with pytest.raises(crm_xp.InputError, match="GB.*find_cells"):
            crm_xp.ddc(y.reshape(10, -1))
        with pytest.raises(crm_xp.InputError, match="n_resamples=1,000,000,000 .*GB"):
            crm_xp.bootstrap(crm_xp.MMRegressor(), y[:50, None], y[50:100], 10**9)
    """)
