import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LinearRegression

import crm_xp
from crm_xp import ConditionalRegressor, CRMRegressor, MMRegressor, bootstrap
from tests.helpers import all_coef, contaminate, host, ordinary


@pytest.fixture
def data(rng):
    return ordinary(rng, 200, 3, coef=[2, -1, 0])


@pytest.mark.parametrize("estimator", [CRMRegressor, ConditionalRegressor, MMRegressor])
@pytest.mark.slow
def test_standard_errors_match_the_spread_over_data_sets(estimator, rng):
    datasets = [ordinary(rng, 200, 3, coef=[2, -1, 1]) for _ in range(60)]
    spread = np.std([all_coef(estimator().fit(d.X, d.y).result_) for d in datasets], axis=0)
    errors = [bootstrap(estimator(), d.X, d.y, 15).std_error for d in datasets[:6]]
    # Over four coefficients, the spread has a standard error of 4.6%, and the errors of about 5%.
    assert np.mean(errors) == pytest.approx(spread.mean(), rel=0.25)


def test_intervals_and_p_values_agree(data):
    model = CRMRegressor()
    result = bootstrap(model, data.X, data.y, 40)
    assert not hasattr(model, "coef_")
    assert_array_equal(result.estimate, all_coef(crm_xp.crm(data.X, data.y)))
    assert_allclose(result.std_error, result.samples.std(axis=0, ddof=1))
    assert_array_equal(result.p_values < 0.01, [True, True, True, False])
    assert np.abs(result.conf_int(1 - result.p_values[3])[3]).min() < 1e-9
    assert_allclose(
        result.conf_int(0.5, "percentile")[:, 0], np.quantile(result.samples, 0.25, axis=0)
    )


def test_one_seed_gives_one_result_on_every_backend(xp, data):
    base = bootstrap(CRMRegressor(), data.X, data.y, 4)
    result = bootstrap(CRMRegressor(), xp(data.X), xp(data.y), 4)
    for part in (lambda r: r.conf_int(), lambda r: r.p_values, lambda r: r.cell_stability):
        assert_allclose(xp.back(part(result)), part(base), atol=1e-8)
    other = bootstrap(CRMRegressor(), data.X, data.y, 4, random_state=1)
    assert not np.allclose(other.samples, host(result.samples))


@pytest.mark.slow
def test_processes_do_not_change_the_result(data, capsys):
    serial = bootstrap(CRMRegressor(), data.X, data.y, 6, n_jobs=1, progress=False)
    assert not capsys.readouterr().err
    parallel = bootstrap(CRMRegressor(), data.X, data.y, 6, n_jobs=2, progress=True)
    assert "6/6" in capsys.readouterr().err
    assert_array_equal(parallel.samples, serial.samples)


def test_real_outliers_are_stable_and_false_ones_are_not(rng):
    data = ordinary(rng)
    X = pd.DataFrame(data.X, columns=list("abcdef"))
    result = bootstrap(CRMRegressor(), X, data.y, 40)
    stability = result.cell_stability.to_numpy()
    assert stability[data.cells].min() > 0.95
    assert stability.max() == 1
    assert stability[~data.cells].mean() < 0.02
    table = result.flagged_cells()
    expected = [
        result.cell_stability.loc[cell] for cell in zip(table["row"], table["column"], strict=True)
    ]
    assert list(table["stability"]) == expected


@pytest.mark.parametrize("rare", ["a", "z"], ids=["baseline", "dummy"])
@pytest.mark.slow
def test_a_vanished_level_is_reported(rare, data):
    X = pd.DataFrame(data.X).assign(site=[rare, *["m", "n"] * 100][:200])
    with pytest.warns(crm_xp.DataWarning, match=r"of 30 resamples failed.*'site\["):
        result = bootstrap(CRMRegressor(), X, data.y, 30)
    seeds = np.random.default_rng(0).integers(2**62, size=30)
    draws = [np.random.default_rng(seed).integers(200, size=200) for seed in seeds]
    assert result.n_failed == sum(0 not in rows for rows in draws)
    assert len(result.samples) == 30 - result.n_failed
    assert f"{result.n_failed} failed" in str(result.summary())


def test_fixed_coefficients(rng):
    data = contaminate(np.c_[rng.normal(size=(200, 2)), np.zeros(200)], rng, columns=2)
    with pytest.warns(crm_xp.DataWarning, match="Redundant") as caught:
        result = bootstrap(MMRegressor(fit_intercept=False), data.X, data.y - 3, 10)
    assert (len(caught), result.n_failed) == (1, 0)
    assert_array_equal(result.p_values[[0, 3]], 1)
    assert "(redundant)" in str(result.summary())
    assert "Intercept" not in str(result.summary())


def test_refusals(data):
    for name, options in {
        "estimator": {"estimator": LinearRegression()},
        "n_resamples": {"n_resamples": 1},
        "n_jobs": {"n_jobs": 0},
    }.items():
        with pytest.raises(crm_xp.InputError, match=name):
            bootstrap(**{"estimator": CRMRegressor(), "X": data.X, "y": data.y} | options)
