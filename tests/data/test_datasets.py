import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import crm_xp
from crm_xp import demo
from crm_xp.datasets import make_cellwise


def test_the_defaults_are_the_papers_study():
    data = make_cellwise(random_state=0)
    assert sorted(data.cells.sum(axis=1)) == [0] * 380 + [5] * 20
    assert_array_equal(data.X_clean != data.X, data.cells)
    assert data.X[data.cells].mean() == pytest.approx(6, abs=0.4)
    assert np.linalg.norm(data.coef) == pytest.approx(10)
    assert np.std(data.y - 10 - data.X_clean @ data.coef) == pytest.approx(0.5, abs=0.06)


@pytest.mark.parametrize(
    ("structure", "first_row"), [("neighbors", [1, 0.5, 0, 0]), ("decaying", [1, 0.5, 0.25, 0.125])]
)
def test_correlation(structure, first_row):
    X = make_cellwise(100_000, 4, structure=structure, random_state=0).X_clean
    assert_allclose(np.cov(X.T)[0], first_row, atol=0.02)
    assert_allclose(X.var(axis=0), 1, atol=0.02)


def test_scattered_cells_and_outliers_in_y():
    data = make_cellwise(row_fraction=0, scattered=0.05, y_outliers=0.1, random_state=0)
    assert data.cells.sum() == 1000
    assert data.y_outliers.sum() == 40
    assert_allclose(data.y - data.y_clean, 30 * data.y_outliers, atol=1e-12)
    assert_array_equal(data.X_clean, make_cellwise(random_state=0).X_clean)


def test_an_impossible_correlation_is_named():
    with pytest.raises(crm_xp.InputError, match="correlation"):
        make_cellwise(correlation=0.7)


def test_the_demo_lets_no_slip_through(capsys):
    demo.main()
    shown = capsys.readouterr().out
    assert "12 were repaired, 12 of them exactly" in shown
    assert shown.count("decimal slip") == 12
    assert shown.count("not one of the slips") <= 1
