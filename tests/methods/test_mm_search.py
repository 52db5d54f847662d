"""The search and the descent that MM, LTS and the cellwise methods' starts share."""

from itertools import islice
from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_allclose

import crm_xp
from crm_xp._core.backends import HOST
from crm_xp._data.inputs.response import read_response
from crm_xp._data.inputs.table import computing, read_table
from crm_xp._data.standardizing.problem import pose_problem
from crm_xp._data.standardizing.scaling import ScalingOptions
from crm_xp._methods.mm_lts import search
from crm_xp._methods.mm_lts.descent import Point, converge, descend
from crm_xp._methods.mm_lts.mm import _MCriterion, _SCriterion
from crm_xp._methods.mm_lts.problem import CasewiseProblem
from crm_xp._methods.mm_lts.settings import SETTINGS
from crm_xp.datasets import make_cellwise
from tests.helpers import host


@pytest.fixture(autouse=True)
def in_a_fit():
    with HOST.computing():
        yield


def casewise(X, y):
    table = read_table(X)
    with computing(table) as place:
        response = read_response(y, None, table, False, ())
        return CasewiseProblem.of(pose_problem(place, response, table, ScalingOptions()))


def with_a_cluster(n, p, size, spread, rng):
    """The first ``size`` rows lie one standard deviation out in every column, and 15 too high."""
    data = make_cellwise(n, p, row_fraction=0, structure="decaying", random_state=rng)
    data.X[:size] = 1 + spread * rng.normal(size=(size, p))
    data.y[:size] = 10 + data.X[:size] @ data.coef + 15 + 0.3 * rng.normal(size=size)
    return data


def test_a_careful_descent_from_afar_does_not_overshoot(rng):
    data = make_cellwise(2000, 100, structure="decaying", random_state=rng)
    problem = casewise(data.X, data.y)
    criterion = _SCriterion(101, problem.resolution)
    coef, _, preconditioner = search._deterministic_fits(problem, rng)
    start = Point.at(problem, criterion, coef)
    path = descend(problem, criterion, start, preconditioner, careful=True)
    scales = next(islice(path, 19, None)).scale
    assert scales.max() < 1.05 * scales.min()


@pytest.mark.slow
def test_the_search_finds_the_fit_behind_a_loose_cluster_of_a_third_of_the_rows(rng):
    tables = (with_a_cluster(1000, 20, 360, 0.6, rng) for _ in range(60))
    errors = [np.abs(crm_xp.crm(data.X, data.y).coef - data.coef).mean() for data in tables]
    # About 1% of the fits fail, and 22% if no round may overshoot. Either rate falls on the wrong
    # side of this bound about once in a thousand runs, or less.
    assert np.mean(np.array(errors) > 0.1) < 0.07


@pytest.mark.parametrize(
    ("fit", "careful"),
    [(crm_xp.mm_regression, False), (crm_xp.lts_regression, False), (crm_xp.crm, True)],
)
def test_only_a_start_has_careful_rounds_in_its_search(fit, careful, monkeypatch, rng):
    """They cost MM 2% of its accuracy, which is too little for a few fits to show."""
    spy, data = mock.Mock(wraps=descend), make_cellwise(300, 4, random_state=rng)
    monkeypatch.setattr(search, "descend", spy)
    fit(data.X, data.y)
    rounds = [call.kwargs["careful"] for call in spy.call_args_list]
    assert len(rounds) > SETTINGS.bold_rounds
    assert (rounds[0], any(rounds)) == (False, careful)


def test_the_search_goes_on_while_one_survivor_differs(rng):
    data = make_cellwise(300, 4, row_fraction=0, random_state=rng)
    problem = casewise(data.X, data.y)
    coef, gram, _ = search._deterministic_fits(problem, rng)
    near = coef[:1] + np.outer([0, 0.09, -0.09], np.eye(5)[0])
    assert search._agree(problem, near, gram, 0.1)
    assert not search._agree(problem, np.r_[near, coef[:1] + 0.11 * np.eye(5)[0]], gram, 0.1)


@pytest.mark.parametrize("fit", [crm_xp.crm, crm_xp.mm_regression])
def test_rough_leverages_expose_a_masked_cluster_in_a_wide_table(fit, rng):
    data = with_a_cluster(2000, SETTINGS.wide + 10, 400, 0.1, rng)
    assert not fit(data.X, data.y).weights[:400].any()


def test_rough_leverages_are_near_a_multiple_of_the_exact_ones(xp, rng):
    X = rng.normal(size=(600, SETTINGS.wide)) * rng.lognormal(size=(600, 1))
    weights = rng.uniform(size=600)
    inverse = np.linalg.inv(X.T * weights @ X)
    rough = host(search._leverages(xp(X), xp(weights), xp(inverse), rng))
    assert np.log(rough / np.sum(X @ inverse * X, axis=1)).std() < 0.2


@pytest.mark.parametrize("share", [0, 0.5])
def test_the_products_of_overlapping_sets_of_rows(xp, share, rng):
    X, weights = rng.normal(size=(50, 3)), rng.uniform(size=50)
    first, second = rng.uniform(size=50) < 0.5, rng.uniform(size=50) < share
    found = search._overlapping_products(
        xp(X), xp(weights), xp(first * 1.0) > 0, xp(second * 1.0) > 0
    )
    for product, rows in zip(found, (True, first, second), strict=True):
        assert_allclose(host(product), X.T * (weights * rows) @ X, atol=1e-4)


def test_a_preconditioner_that_hardly_knows_some_columns_does_not_end_the_descent(rng):
    data = make_cellwise(500, 8, row_fraction=0, structure="decaying", random_state=rng)
    problem, criterion = casewise(data.X, data.y), _MCriterion(2.0)
    best = converge(problem, criterion, np.zeros((1, 9)), 1e-8).coef
    borrowed = np.diag(np.r_[1, 10.0 ** np.arange(6, 14)]) / 500
    end = converge(problem, criterion, best + 0.3 * np.eye(9)[0], 3e-3, borrowed)
    assert_allclose(end.coef, best, atol=0.01)
