"""SPADIMO and DDC on their own."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import crm_xp
from crm_xp import InputError
from tests.helpers import contaminate


@pytest.fixture
def data(rng):
    data = contaminate(rng.normal(size=(300, 1)) + 0.5 * rng.normal(size=(300, 6)), rng)
    data.weights = 1.0 * ~data.cells.any(axis=1)
    return data


def nipals(X, weights, row, eta, n_components):
    z = (X - np.average(X, axis=0, weights=weights)) / crm_xp.qn_scale(X)
    Z, e = np.sqrt(np.maximum(weights, 1e-20))[:, None] * z, np.eye(len(X))[row]
    active, parts = False, []
    for _ in range(n_components):
        v = Z.T @ e / np.linalg.norm(Z.T @ e)
        active = active | (abs(v) >= eta * abs(v).max())
        v = active * np.sign(v) * (abs(v) - eta * abs(v).max())
        t = Z @ v
        slope, loading = e @ t / (t @ t), active * (Z.T @ t) / (t @ t)
        e, Z = e - slope * t, Z - np.outer(t, loading)
        parts.append((v, loading, slope))
    V, L, slopes = map(np.array, zip(*parts, strict=True))
    direction = V.T @ np.linalg.solve(L @ V.T, slopes)
    return direction / np.linalg.norm(direction)


@pytest.mark.parametrize("n_components", [1, 2, 3])
def test_the_path_equals_plain_nipals(xp, n_components, data):
    weights = np.maximum(data.weights, 0.3)
    rows = np.flatnonzero(data.weights == 0)[:4]
    path = crm_xp.spadimo(xp(data.X), xp(weights), rows, n_components).path
    expected = [[nipals(data.X, weights, i, eta, n_components) for eta in path.etas] for i in rows]
    assert_allclose(xp.back(path.direction), expected, atol=1e-9)
    assert_array_equal(xp.back(path.cells), np.array(expected) != 0)


def test_spadimo_explains_the_downweighted_rows(any_xp, data):
    data.X[data.cells.nonzero()[0][0]] = np.where(data.cells[data.weights == 0][0], 9.97e36, 0)
    result = crm_xp.spadimo(any_xp(data.X), any_xp(data.weights))
    rows, cells = any_xp.back(result.rows), any_xp.back(result.cell_outliers)
    assert_array_equal(rows, np.flatnonzero(data.weights == 0))
    assert any_xp.back(result.outlying).all()
    assert (cells == data.cells[rows]).all(axis=1).mean() > 0.9
    assert np.isfinite(any_xp.back(result.before)).all()


def test_a_row_that_no_level_explains(data):
    data.X[0] = 50
    data.weights[0] = 0
    result = crm_xp.spadimo(data.X, data.weights, 0)
    assert not result.cell_outliers.any()
    assert not result.direction.any()
    assert (result.eta[0], result.after[0]) == (0, result.before[0])


def test_spadimo_of_no_rows(any_xp, data):
    assert crm_xp.spadimo(any_xp(data.X), any_xp(np.ones(300))).direction.shape == (0, 6)


def test_spadimo_on_a_messy_frame(data):
    X = pd.DataFrame(data.X, index=range(1000, 1300)).add_prefix("v")
    X = X.mask((np.arange(1800).reshape(300, 6) % 31 == 0) & ~data.cells)
    result = crm_xp.spadimo(X.assign(site=list("ab") * 150, flat=1.0), data.weights)
    cells = result.cell_outliers
    assert list(cells.index) == list(X.index[data.weights == 0])
    assert cells.to_numpy()[:, :6][data.cells[result.rows]].all()
    assert not cells[["site", "flat"]].any(axis=None)
    with pytest.warns(crm_xp.DataWarning, match="Redundant.*column 6"):
        crm_xp.spadimo(np.c_[data.X, 2 * data.X[:, 0]], data.weights)


def test_spadimo_refusals(data):
    refusals = {
        "6 rows .* 6 columns": (data.X[:6], np.ones(6)),
        "weights must lie": (data.X, data.weights - 1),
        "weights has 5": (data.X, np.ones(5)),
        "rows must be": (data.X, data.weights, [300]),
        "n_components": (data.X, data.weights, None, 0),
        "two columns": (data.X[:, :1], data.weights),
    }
    for message, arguments in refusals.items():
        with pytest.raises(InputError, match=message):
            crm_xp.spadimo(*arguments)


def test_ddc_finds_a_cell_that_only_its_row_gives_away(any_xp, data):
    data.clean[0] = [1.5, 1.5, -1.5, 1.5, 1.5, 1.5]
    result = crm_xp.ddc(any_xp(data.clean))
    assert_array_equal(any_xp.back(result.cell_outliers)[0], np.arange(6) == 2)
    assert 0.5 < any_xp.back(result.imputed)[0, 2] < 2


def test_ddc_with_missing_cells_and_fill_values(any_xp, data, rng):
    missing = (rng.random(data.X.shape) < 0.05) & ~data.cells
    missing[data.weights.argmax()] = True
    X = np.where(missing, np.nan, np.where(data.cells, 9.97e36, data.X))
    result = crm_xp.ddc(any_xp(X))
    flagged, imputed = any_xp.back(result.cell_outliers), any_xp.back(result.imputed)
    assert flagged[data.cells].all()
    assert not flagged[missing].any()
    assert flagged[~data.cells].mean() < 0.02
    assert np.sqrt(np.mean((imputed - data.clean)[missing | data.cells] ** 2)) < 0.75


def test_ddc_ignores_units_and_chunks(data):
    base = crm_xp.ddc(data.X)
    with crm_xp.memory_budget(2**16):
        other = crm_xp.ddc(data.X * np.logspace(-9, 11, 6))
    assert_array_equal(other.cell_outliers, base.cell_outliers)
    assert_allclose(other.cell_deviations, base.cell_deviations, atol=1e-9)


def test_ddc_on_a_messy_frame(data, rng):
    X = pd.DataFrame(data.X).add_prefix("v")
    sparse = rng.normal(size=300) * (rng.random(300) < 0.25)
    X = X.assign(site=[None, *list("aab" * 100)[1:]], flat=2.0, sparse=sparse, twice=2 * X["v0"])
    result = crm_xp.ddc(X)
    assert result.imputed["site"][0] == "a"
    assert not result.cell_outliers[["site", "flat"]].any(axis=None)
    assert result.cell_outliers.to_numpy().mean() < 0.03
    assert np.isfinite(result.cell_deviations).all(axis=None)
    assert len(result.flagged_cells()) == result.cell_outliers.to_numpy().sum()
