"""Several fits side by side, in each format."""

import html
import pickle
import re

import numpy as np
import pandas as pd
import pytest

import crm_xp
from crm_xp._results.markup import TextTable
from crm_xp._results.without_data import copy_with

NAME = "<b>a|b</b> & $x_1$ [c](http://d) `e` *f* \\g{h} 5% #~^"


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    a, b, noise = rng.normal(size=(3, 120))
    return pd.DataFrame({"a": a, "b": b, "y": 1 + a - 2 * b + noise})


@pytest.fixture(scope="module")
def fit(table):
    return crm_xp.mm_regression(table, "y", groups=np.c_[np.divmod(np.arange(120), 10)])


def test_each_number_is_in_its_fits_column_and_its_names_row(table, fit):
    other = crm_xp.MMRegressor(formula="y ~ b").fit(table, sample_weight=np.arange(120) > 4)
    bare = crm_xp.lts_regression(table[["b", "a"]], table["y"], fit_intercept=False)
    frame = crm_xp.compare([bare, fit.without_data(), other], digits=6).to_frame()
    assert list(frame.index[:3]) == ["(Intercept)", "b", "a"]
    for cell, expected in [
        (frame.loc["a", "(1)"], [bare.coef[1]]),
        (frame.loc["a", "(2)"], [fit.coef[0], fit.std_error[1]]),
        (frame.loc["(Intercept)", "(3)"], [other.intercept_, other.result_.std_error[0]]),
    ]:
        assert [float(part.strip("()")) for part in cell.split()] == pytest.approx(expected, 1e-5)
    assert frame.loc["(Intercept)", "(1)"] == frame.loc["a", "(3)"] == ""
    assert list(frame.loc["Rows"]) == ["120", "120", "115"]
    assert list(frame.loc["Groups"]) == ["", "12 and 10", ""]
    assert frame.loc["Residual scale", "(2)"] == f"{fit.scale:.4g}"
    assert "Deviance" not in frame.index


def test_each_response_of_a_family_has_its_deviance(table):
    fits = crm_xp.conditional_regression(
        table[["a"]], 1 * (table[["b", "y"]] > 0), family="binomial"
    )
    frame = crm_xp.compare({"sign of": fits}).to_frame()
    assert frame.loc["Deviance", "sign of y"] == f"{fits['y'].deviance:.6g}"
    assert list(frame) == ["sign of b", "sign of y"]
    assert "Residual scale" not in frame.index


def test_an_absorbed_factor_has_a_row(fit):
    within = copy_with(fit, _estimated=(False, True, True))
    vars(within)["effects"] = {"firm": None}
    frame = crm_xp.compare({"pooled": fit, "within": within}).to_frame()
    assert list(frame.loc["Absorbed: firm"]) == ["no", "yes"]
    assert "(Intercept)" not in crm_xp.compare([within]).to_frame().index


def test_names_stay_text(table):
    fit = crm_xp.mm_regression(table.rename(columns={"a": NAME}), "y")
    shown = pickle.loads(pickle.dumps(crm_xp.compare({NAME: fit})))
    assert str(shown).count(NAME) == shown.to_html().count(html.escape(NAME)) == 2
    assert shown.to_frame().loc[NAME, NAME].startswith(f"{fit.coef[0]:#.4g} (")
    latex = (
        r"\textless{}b\textgreater{}a\textbar{}b\textless{}/b\textgreater{} \& \$x\_1\$ "
        r"{[}c{]}(http://d) {`}e{`} {*}f{*} \textbackslash{}g\{h\} 5\% \#"
        r"\textasciitilde{}\textasciicircum{}"
    )
    assert shown.to_latex().count(latex) == 2
    markdown = shown.to_markdown()
    assert html.unescape(re.sub(r"\\(.)", r"\1", markdown)).count(NAME) == 2
    assert not re.search(r"[<>`$~{}]|://|(?<!\\)[*_\[\]]", markdown)
    assert {line.count("|") for line in markdown.splitlines()} == {3}


def test_the_layout_survives_line_breaks_and_controls():
    table = TextTable(["", "m"], [[["a\n\x1b", "-1"]], [["b--c", "20"]]])
    rule = "-" * 12
    assert table.as_text().split("\n") == [
        " " * 11 + "m",
        rule,
        r"a\n\x1b   -1",
        rule,
        "b--c      20",
    ]
    assert len(table.as_markdown().splitlines()) == 4
    assert re.search(r"\$-\$1 \\\\\n\\hline\nb-\{\}-c ", table.as_latex())


def test_what_cannot_be_compared_is_refused(fit):
    for fits, message in [
        (fit, "a list or a dict"),
        ([], "empty"),
        ([crm_xp.MMRegressor()], "fitted estimator"),
        ({1: fit, "1": fit}, "title of its own"),
    ]:
        with pytest.raises(crm_xp.InputError, match=message):
            crm_xp.compare(fits)
    with pytest.raises(crm_xp.InputError, match="another title"):
        crm_xp.compare({"name": fit}).to_frame()
