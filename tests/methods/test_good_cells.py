"""Good cells are left alone, and faults that look like data are not."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import crm_xp
from crm_xp import DataWarning, crm, lts_regression, mm_regression
from tests.helpers import FITS, all_coef, host, ordinary


def on_dask(X, y):
    return crm_xp.distributed.crm(da.from_array(X, chunks=(len(X) // 3, -1)), y)


LINEAR = [crm, mm_regression, lts_regression, on_dask]
linear_fits = pytest.mark.parametrize("fit", LINEAR)


def plane(rng, n, coef, noise=1.0):
    X = rng.normal(size=(n, len(coef)))
    return X, X @ coef + noise * rng.normal(size=n)


def test_a_clean_narrow_table_is_left_alone(rng):
    X, y = plane(rng, 5000, [2, -1])
    # A tenth of the rows are examined and 2.5% of those are outlying: 12 rows, give or take 3.5.
    assert crm(X, y).repaired_rows.sum() <= 26
    assert crm(X, y, variant="paper").repaired_rows.sum() > 200


def test_a_fault_in_y_is_not_blamed_on_x(xp, rng):
    X, y = plane(rng, 3000, [1, 2, -1, 0.5])
    y[:400] -= 15
    fit = crm(xp(X), xp(y))
    assert host(fit.rejected_rows)[:400].all()
    assert host(fit.repaired_rows)[:400].sum() <= 14  # Expect 400 * 2.5% / 2.


def test_a_repair_that_worsens_the_residual_is_not_made(rng):
    X, y = plane(rng, 500, [1, 1, 1], 0.3)
    X[0], y[0] = [7, 0, 0], 12  # The large cell is true, and y is larger still.
    assert not crm(X, y).repaired_rows[0]
    assert crm(X, y, variant="paper").repaired_rows[0]


@linear_fits
@pytest.mark.parametrize(
    ("idle", "share", "levels"),
    [(0.02, 0.35, None), (1e-4, 0.1, None), (1e-12, 0.25, None), (0.01, 0.3, [400, 650, 900])],
)
def test_a_sensor_that_is_idle_in_most_rows(fit, idle, share, levels, rng):
    X, _ = plane(rng, 900, [0, 0, 0])
    busy = rng.random(900) < share
    active = rng.choice(levels, 900) if levels else rng.uniform(200, 900, 900)
    X[:, 1] = np.where(busy, active, idle * X[:, 1])
    result = fit(X, X @ [2, -0.02, 1] + rng.normal(size=900))
    assert result.coef[1] == pytest.approx(-0.02, abs=0.001)  # 5 standard errors
    if hasattr(result, "cell_outliers"):
        assert np.asarray(result.cell_outliers)[busy, 1].mean() < 0.05


def test_other_cells_are_still_repaired_beside_an_idle_sensor(rng):
    X, _ = plane(rng, 900, [0, 0, 0])
    X[:, 1] = np.where(rng.random(900) < 0.3, rng.uniform(200, 900, 900), 0.02 * X[:, 1])
    y = X @ [2, -0.02, 1] + 0.5 * rng.normal(size=900)
    X[:20, 0] += 12
    assert crm(X, y).cell_outliers[:20, 0].mean() >= 0.9


def test_a_long_tail_is_not_condemned_by_its_size(rng):
    X = np.c_[np.exp(3 * rng.normal(size=2000)), rng.normal(size=2000)]
    fit = crm(X, X @ [0.05, 1] + rng.normal(size=2000))
    tail = X[:, 0] > 1000 * crm_xp.qn_scale(X[:, 0])
    assert tail.sum() > 10
    assert fit.cell_outliers[tail, 0].sum() <= 2
    assert fit.coef[0] == pytest.approx(0.05, rel=0.02)


@linear_fits
@pytest.mark.parametrize(("fill", "count"), [(999, 60), (999, 4), (-9999, 300)])
@pytest.mark.parametrize("slope", [0.004, 0])
def test_a_fill_value_in_a_weak_column(fit, fill, count, slope, rng):
    X = np.c_[rng.normal(size=(1500, 2)), rng.normal(100, 30, 1500)]
    y = X @ [1, -1, slope] + 0.5 * rng.normal(size=1500)
    X[:count, 2] = fill
    result = fit(X, y)
    assert result.coef[2] == pytest.approx(slope, abs=0.002)  # 4 standard errors
    if hasattr(result, "cell_outliers"):
        assert np.asarray(result.cell_outliers)[:count, 2].all()
    else:
        assert not result.weights[:count].any()
        assert_allclose(result.residuals, y - X @ result.coef - result.intercept, atol=1e-9)


def test_two_fill_values_and_a_code_among_scores(xp, rng):
    X = np.c_[rng.normal(size=600), rng.integers(1, 6, 600), rng.integers(0, 2, 600)]
    y = 0.1 * X.sum(axis=1) + rng.normal(size=600)
    X[:9, 0], X[9:15, 0], X[20:50, 1], X[50:60, 2] = 99, -99, 99, -999
    assert host(crm(xp(X), xp(y)).cell_outliers)[np.abs(X) >= 99].all()


@pytest.mark.parametrize("kind", ["moves y", "dose", "protected"])
def test_a_repeated_value_that_is_true(kind, rng):
    X, _ = plane(rng, 800, [0, 0])
    X[:, 0] = np.where(np.arange(800) < 200, 0, 230 + 2 * X[:, 0])
    if kind == "dose":
        X[:, 0] = rng.choice([0, 1, 2, 10, 80], 800)
    slope = 0.05 if kind == "moves y" else 0.002
    protect = [0] if kind == "protected" else "auto"
    fit = crm(X, X @ [slope, 1] + rng.normal(size=800), protect=protect)
    assert fit.cell_outliers[:, 0].mean() < 0.01
    assert fit.rejected_rows.mean() < 0.02


@pytest.mark.parametrize("fit", [crm, on_dask])
def test_the_summary_counts_the_extreme_cells_that_stay(fit, rng):
    X, y = plane(rng, 600, [1, 0, 2])
    assert "Extreme" not in str(fit(X, y).summary())
    X[:25, 1] = rng.uniform(8, 14, 25)
    result = fit(X, y)
    kept = 25 - np.asarray(result.cell_outliers)[:25, 1].sum()
    assert kept > 15
    assert f"Extreme cells kept:  x1 ({kept})" in str(result.summary())


@pytest.mark.parametrize("fit", [crm, mm_regression, lts_regression])
def test_predict_names_a_wild_cell(fit, rng):
    X = pd.DataFrame({"rain": np.exp(2 * rng.normal(size=500)), "wind": rng.normal(size=500)})
    result = fit(X, X @ [0.5, 2] + rng.normal(size=500))
    result.predict(X[result.weights > 0])  # The long tail is no surprise.
    new = pd.DataFrame({"rain": [1.0, 2.0], "wind": [0.3, 99.0]}, index=["mon", "tue"])
    with pytest.warns(DataWarning, match=r"99 in row 1 \(labelled 'tue'\), column 'wind'.*NaN"):
        result.predict(new)


@pytest.mark.parametrize("n_dummies", [0, 2])
def test_gross_cells_of_a_lone_numeric_predictor(any_xp, n_dummies, rng):
    X = np.c_[rng.normal(size=500), rng.random((500, n_dummies)) < 0.4]
    y = X @ [3, 1, -2][: 1 + n_dummies] + rng.normal(size=500)
    X[:30, 0] -= rng.uniform(10, 14, 30)
    flagged = host(crm(any_xp(X), any_xp(y)).cell_outliers)
    assert flagged[:30, 0].all()
    assert flagged[30:].sum() <= 1


@linear_fits
def test_cells_missing_at_random_leave_the_slopes_unbiased(fit, rng):
    covariance = 0.8 ** np.abs(np.subtract.outer(range(3), range(3)))
    X = rng.multivariate_normal(np.zeros(3), covariance, 30_000)
    y = X @ [0, 3, -1] + rng.normal(size=30_000)
    X[rng.random(30_000) < np.where(X[:, 0] > 0, 0.35, 0.15), 1] = np.nan
    assert_allclose(fit(X, y).coef, [0, 3, -1], atol=0.08)  # 4 standard errors of LTS


def scores(rng, n, effect, noise):
    X = np.c_[rng.integers(0, 11, n), rng.integers(0, 2, n), rng.normal(size=n)]
    return X, X[:, 0] + np.round(effect * X[:, 1] + noise * rng.normal(size=n))


@pytest.mark.parametrize(
    "fit",
    [*LINEAR, lambda X, y: crm(X, y, start="lts"), lambda X, y: crm(X, y, start=(0, [1, 0, 0]))],
)
def test_a_rounded_response_that_mostly_equals_a_predictor(fit, rng):
    X, y = scores(rng, 4000, -0.3, 0.45)
    assert np.mean(y == X[:, 0]) > 0.6
    result = fit(X * [0.1, 1, 1], 0.1 * y)
    assert result.coef[1] == pytest.approx(-0.03, abs=0.008)  # 4.5 standard errors
    assert 0.04 < result.scale < 0.08


@linear_fits
def test_an_exact_relation_among_integers(fit, rng):
    X, y = scores(rng, 600, 0, 0)
    y[:150] += rng.integers(5, 40, 150)
    assert_allclose(all_coef(fit(X, y)), [0, 1, 0, 0], atol=1e-6)
    y[:150] = X[:150, 0] + (np.arange(150) < 30)
    with pytest.warns(DataWarning, match="5% of the rows are one step off.*rejected"):
        assert_allclose(all_coef(fit(X, y)), [0, 1, 0, 0], atol=1e-6)


@pytest.mark.parametrize("fit", [*FITS, on_dask])
def test_copies_of_a_row_are_named(fit, rng):
    data = ordinary(rng, 400, 3, share=0)
    data.X[100:220], data.y[100:220] = data.X[100], data.y[100]
    with pytest.warns(crm_xp.CRMWarning) as caught:
        fit(data.X, data.y)
    assert "30% of the rows are copies of a few, such as row 100" in str(caught[0].message)


def test_a_table_of_scores_is_not_taken_for_copies(rng):
    X = rng.integers(0, 2, (500, 2))
    assert_array_equal(crm(X, X @ [2, 1] + rng.integers(0, 4, 500)).cell_outliers, False)


@pytest.mark.parametrize("fit", [crm, mm_regression, lts_regression])
@pytest.mark.parametrize(("n", "p"), [(36, 16), (50, 20)])
@pytest.mark.slow
def test_the_scale_with_few_rows_for_the_columns(fit, n, p, rng):
    # One scale has a standard deviation of 0.3, so the mean of 60 has 0.04.
    scales = [fit(*plane(rng, n, np.ones(p), 2.0)).scale / 2 for _ in range(60)]
    assert np.mean(scales) == pytest.approx(1, abs=0.2)
