from pathlib import Path

import numpy as np
import pytest

import crm_xp

from .samples import RECORDED, people, save


def table():
    rng = np.random.default_rng(1)
    more = {"w": rng.integers(1, 4, 80), "visits": rng.poisson(4, 80), "t": rng.random(80).round(2)}
    return people().assign(**more, team=np.arange(80) // 2).set_axis(range(2, 82))


@pytest.mark.parametrize(
    ("options", "regression", "arguments"),
    [
        ("--method mm --weights w", crm_xp.mm_regression, {"sample_weight": "w"}),
        (
            "--family poisson --offset t --groups team --protect height",
            crm_xp.conditional_regression,
            {"family": "poisson", "offset": "t", "groups": "team", "protect": ["height"]},
        ),
    ],
)
def test_the_summary_is_the_librarys(run, options, regression, arguments):
    save(table(), sep=";", decimal=",")
    formula = "visits ~ height + weight"
    printed = run(f"fit in.csv {options}", formula).out
    assert printed == f"{regression(table(), formula, **arguments).summary()}\n"


def test_rows_with_no_response_are_left_out_and_decisions_on_other_columns_too(run):
    data = table()
    data.loc[5, "pay"] = np.nan
    save(data)
    Path("answers.csv").write_text(
        f"row,column,value,decision\n9,weight,{RECORDED},keep\n2,t,5,keep\n"
    )
    printed = run("fit in.csv --decisions answers.csv", formula := "pay ~ height + weight")
    assert "no 'pay': 1 row (5)" in printed.err
    kept = {"row": [9], "column": ["weight"], "value": [RECORDED], "decision": ["keep"]}
    fit = crm_xp.conditional_regression(data, formula, missing_y="drop", decisions=kept)
    assert printed.out == f"{fit.summary()}\n"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("pay", "no formula"),
        ("pay~wieght", "'wieght'"),
        ("pay~(weight", "formula"),
        ("pay~height", "'about 170' in row 4"),
        ("pay~weight --method mm --family poisson", "--method mm takes no --family"),
        ("pay~weight --groups firm", "no column 'firm'"),
    ],
)
def test_a_fit_that_cannot_be_made_gets_one_line(refused, arguments, message):
    data = table().astype(object)
    data.loc[4, "height"] = "about 170"
    save(data)
    assert message in refused(f"fit in.csv {arguments}")
