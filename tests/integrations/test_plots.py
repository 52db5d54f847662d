import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import crm_xp
from crm_xp import plot
from tests.helpers import ordinary
from tests.integrations.families import outcomes


@pytest.fixture
def ax():
    return Figure(figsize=(8, 8), layout="constrained").subplots()


@pytest.fixture
def data(rng):
    data = ordinary(rng, share=0)
    data.X[10, 1], data.X[20, 2], data.X[20, 5] = 12, -8, np.nan
    data.y[30] += 40
    return data


def labels(axis):
    return [label.get_text() for label in axis.get_ticklabels()]


def test_the_cell_map_is_red_above_and_blue_below(any_xp, ax, data):
    fit = crm_xp.crm(any_xp(data.X), any_xp(data.y))
    assert plot.cell_map(fit, ax, rows=[10, 20]) is ax
    mesh = ax.collections[0]
    red, _, blue, _ = np.moveaxis(mesh.to_rgba(mesh.get_array()), -1, 0)
    assert red[0, 1] > blue[0, 1]
    assert blue[1, 2] > red[1, 2]
    written = np.reshape([text.get_text() for text in ax.texts], (2, 6))
    assert (written[0, 1], written[1, 2], written[1, 5]) == ("12", "\N{MINUS SIGN}8", "")
    assert ax.get_legend().get_texts()[0].get_text() == "missing"


def test_imputed_values_and_names_as_typed(ax, data):
    names = [r"$\nosuchmacro$", "crème", "c", "d", "e", "f"]
    X = pd.DataFrame(data.X, columns=names, index=[f"${i}_^$" for i in range(300)])
    model = crm_xp.CRMRegressor().fit(X.assign(site=list("ab") * 150), data.y)
    plot.cell_map(model, ax, values="imputed", max_rows=2)
    assert labels(ax.xaxis) == [*names, "site"]
    assert labels(ax.yaxis) == ["$10_^$", "$20_^$"]
    written = float(ax.texts[1].get_text().replace("\N{MINUS SIGN}", "-"))
    assert written == pytest.approx(model.imputed_.iloc[10, 1], abs=0.006)
    ax.figure.draw_without_rendering()


def test_a_large_table_shows_its_worst_part(ax):
    result = crm_xp.ddc(crm_xp.datasets.make_cellwise(500, 80, random_state=0).X)
    plot.cell_map(result, ax)
    assert ax.collections[0].get_array().shape == (40, 60)
    assert abs(ax.collections[0].get_array()).max() == abs(result.cell_deviations).max()
    assert not ax.texts
    assert "worst 40 of" in ax.get_title("left")


def test_a_map_of_nothing(ax, data):
    plot.cell_map(crm_xp.crm(data.clean, data.y, protect=range(6)), ax)
    assert ax.texts[0].get_text() == "No cell is flagged"


def test_the_overview_pools_rows(ax, data):
    fit = crm_xp.crm(data.X, data.y)
    assert plot.cell_overview(fit, ax, max_blocks=30) is ax
    shares = ax.images[0].get_array()
    assert_allclose(abs(shares), fit.cell_outliers.reshape(30, 10, 6).mean(axis=1))
    assert shares[1, 1] > 0 > shares[2, 2]


def test_residuals_before_and_after(xp, ax, data):
    data.X[20, 5] = 0
    fit = crm_xp.crm(xp(data.X), xp(data.y))
    assert plot.residuals(fit, ax) is ax
    points = np.concatenate([collection.get_offsets() for collection in ax.collections])
    before, after = data.y - fit.predict(data.X), xp.back(fit.residuals)
    assert_allclose(np.sort(points, axis=0), np.sort(np.c_[before, after], axis=0) / fit.scale)
    assert ax.texts[0].get_text() == "30"


def test_the_path_names_the_cells(xp, ax, data):
    result = crm_xp.spadimo(
        xp(data.X), crm_xp.mm_regression(xp(data.X), xp(data.y)).weights, [10, 20]
    )
    assert plot.spadimo_path(result, 20, ax, column_names=list("abcdef")) is ax
    assert ax.texts[0].get_text() == "c"
    assert_allclose(ax.lines[2].get_ydata(), xp.back(result.path.after)[1])
    with pytest.raises(crm_xp.InputError, match="row 5 was not examined"):
        plot.spadimo_path(result, 5, ax)


def test_a_fit_without_cells_is_refused(ax, data):
    with pytest.raises(crm_xp.InputError, match="the result of crm"):
        plot.cell_map(crm_xp.mm_regression(data.X, data.y), ax)


def test_a_family_has_a_path_of_deviances_and_no_residual_plot(ax, rng):
    data = outcomes(rng, "poisson", 150)
    fit = crm_xp.penalized_regression(data.X, data.y, family="poisson", offset=data.offset)
    with pytest.raises(crm_xp.InputError, match="family='poisson' has no residual scale"):
        plot.residuals(fit, ax)
    plot.penalty_path(fit, ax)
    assert ax.figure.axes[1].get_ylabel() == "cross-validated mean deviance"
