"""Sample weights, and rows with no response."""

import dask.array as da
import numpy as np
import pytest
import sklearn
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import cross_validate

import crm_xp
from tests.helpers import CELLWISE, FITS, all_coef, host, ordinary

every_fit = pytest.mark.parametrize("fit", FITS)


@pytest.mark.parametrize("fit", [*FITS, crm_xp.penalized_regression])
def test_only_the_ratios_matter_and_a_weight_of_0_drops_its_row(xp, fit, rng):
    data, weights = ordinary(rng, 200), rng.integers(0, 4, 200)
    data.X[3, 1], used = np.nan, weights > 0
    ours = fit(xp(data.X), xp(data.y), sample_weight=xp(0.37 * weights))
    without = fit(data.X[used], data.y[used], sample_weight=weights[used])
    assert_allclose(all_coef(ours), all_coef(without), atol=1e-6)
    assert ours.scale == pytest.approx(without.scale)
    assert_allclose(host(ours.weights)[used], without.weights, atol=1e-5)
    assert not host(ours.weights)[~used].any()


@every_fit
def test_a_few_heavy_rows_are_no_majority(fit, rng):
    data, weights = ordinary(rng, 300, 3), np.ones(300)
    weights[np.flatnonzero(~data.cells.any(axis=1))[:4]] = 100
    data.y[100:110], weights[100:110] = 50, 1000
    found = fit(data.X, data.y, sample_weight=weights)
    assert not found.weights[100:110].any()
    assert 0.4 < found.scale < 1.2  # The noise is 0.5, and the fit follows four rows.


@pytest.mark.parametrize("fit", [*CELLWISE, crm_xp.mm_regression])
def test_errors_are_those_of_weighted_least_squares_on_clean_data(fit, rng):
    X, weights = rng.normal(size=(3000, 3)), np.exp(0.7 * rng.normal(size=3000))
    y = X.sum(axis=1) + rng.normal(size=3000)
    peer = sm.WLS(y, sm.add_constant(X), weights).fit(cov_type="HC2")
    ours = fit(X, y, sample_weight=weights)
    # Efficiencies from 0.85 to 1 raise an error by up to 8%, and move the fit by 0.4 of one.
    assert_allclose(ours.std_error, 1.04 * peer.bse, rtol=0.15)
    assert_allclose(all_coef(ours), peer.params, atol=1.6 * peer.bse.max())


@every_fit
def test_any_weights_give_weighted_least_squares_on_clean_data(fit, rng):
    X = rng.uniform(-1, 1, (3000, 2))
    y, weights = X[:, 0] ** 2 + rng.normal(size=3000), np.exp(2 * X[:, 0])
    root = np.sqrt(weights)[:, None]
    expected = np.linalg.lstsq(np.c_[root, root * X], root[:, 0] * y)[0]
    assert expected[1] > 0.4  # With no weights it is 0.
    assert_allclose(all_coef(fit(X, y, sample_weight=weights)), expected, atol=0.1)


def test_a_level_of_little_weight_is_still_fitted(rng):
    X = np.c_[rng.normal(size=500), np.arange(500) < 4]
    weights = np.where(X[:, 1], 1e-3, rng.uniform(1, 2, 500))
    fit = crm_xp.mm_regression(X, X @ [1, 8] + 0.2 * rng.normal(size=500), sample_weight=weights)
    assert fit.coef[1] == pytest.approx(8, abs=0.5)


def test_standard_errors_depend_on_the_ratios_alone(rng):
    data = ordinary(rng)
    fits = [crm_xp.crm(data.X, data.y, sample_weight=w) for w in (None, np.full(300, 50))]
    assert_allclose(fits[0].std_error, fits[1].std_error)
    uneven = crm_xp.crm(data.X, data.y, sample_weight=np.resize([1, 1, 1, 9], 300))
    assert np.mean(uneven.std_error / fits[0].std_error) == pytest.approx(1.53, rel=0.25)


@pytest.mark.parametrize(
    ("bad", "message"), [(-1, "negative in row 0"), (np.nan, "NaN"), (0, "zero")]
)
def test_bad_weights_are_refused(bad, message, rng):
    data = ordinary(rng)
    with pytest.raises(crm_xp.InputError, match=message):
        crm_xp.crm(data.X, data.y, sample_weight=np.full(300, bad))


def test_weights_reach_estimators_by_routing_and_the_bootstrap(rng):
    data, weights = ordinary(rng), np.resize([1.0, 0.0, 0.0], 300)
    data.y[weights == 0] *= -1
    with sklearn.config_context(enable_metadata_routing=True):
        model = (
            crm_xp.CRMRegressor()
            .set_fit_request(sample_weight=True)
            .set_score_request(sample_weight=False)
        )
        found = cross_validate(
            model, data.X, data.y, params={"sample_weight": weights}, return_estimator=True
        )
    assert data.error(found["estimator"][0]) < 0.5
    result = crm_xp.bootstrap(crm_xp.MMRegressor(), data.X, data.y, 10, sample_weight=weights)
    assert_allclose(result.samples.mean(axis=0)[1:], data.coef, atol=0.3)


@every_fit
def test_rows_with_no_response_are_left_out_and_keep_their_place(fit, rng):
    data, lacking = ordinary(rng), np.arange(300) % 7 == 0
    y = np.where(lacking, np.nan, data.y)
    with pytest.raises(crm_xp.InputError, match="missing_y='drop'"):
        fit(data.X, y)
    ours, without = fit(data.X, y, missing_y="drop"), fit(data.X[~lacking], y[~lacking])
    assert_allclose(all_coef(ours), all_coef(without), atol=1e-7)
    assert_array_equal(np.isnan(ours.residuals), lacking)
    assert "257, and 43 left out" in str(ours.summary())
    if isinstance(ours, crm_xp.CellMap):
        assert not ours.rejected_rows[lacking].any()
        assert not (ours.cell_outliers & ~data.cells)[lacking].any()


@pytest.mark.parametrize("name", ["crm", "conditional_regression"])
@pytest.mark.parametrize("sample_size", [1000, 100_000])
def test_weights_and_errors_on_dask(name, sample_size, rng):
    data, weights = ordinary(rng, 4000), rng.uniform(0, 3, 4000).round()
    y = np.where(weights == 0, -data.y, data.y)
    y[5] = np.nan
    X, options = da.from_array(data.X, chunks=(900, 6)), {"missing_y": "drop"}
    ours = getattr(crm_xp.distributed, name)(
        X, y, sample_weight=da.from_array(weights, 700), sample_size=sample_size, **options
    )
    local = getattr(crm_xp, name)(data.X, y, sample_weight=weights, **options)
    assert_allclose(all_coef(ours), all_coef(local), atol=0.01)
    assert_allclose(ours.std_error, local.std_error, rtol=0.15)
    assert not ours.weights.compute()[weights == 0].any()
    assert f"and {np.count_nonzero((weights == 0) | np.isnan(y))} left out" in str(ours.summary())
