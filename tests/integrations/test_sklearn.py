import inspect
import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import RobustScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import crm_xp
from tests.helpers import ordinary

PAIRS = [
    (crm_xp.ConditionalRegressor, crm_xp.conditional_regression),
    (crm_xp.CRMRegressor, crm_xp.crm),
    (crm_xp.MMRegressor, crm_xp.mm_regression),
    (crm_xp.PenalizedRegressor, crm_xp.penalized_regression),
]
OF_ROWS = ("sample_weight", "groups", "offset")  # They go to fit.
FAMILIES = [
    crm_xp.ConditionalClassifier(),
    crm_xp.ConditionalRegressor(family="poisson"),
    crm_xp.PenalizedRegressor(family="poisson"),
]


def expected_failures(estimator):
    if isinstance(estimator, crm_xp.CellCleaner):
        return {}
    known = {"check_sample_weight_equivalence_on_dense_data": "a weight is not a count of rows"}
    if getattr(estimator, "family", None) == "poisson":
        known["check_regressor_multioutput"] = "it passes negative counts, whatever the tags say"
    return known


# The checks fit tiny and degenerate tables, of which the library rightly warns.
@pytest.mark.filterwarnings("ignore::crm_xp.CRMWarning")
@parametrize_with_checks(
    [estimator() for estimator, _ in PAIRS] + [crm_xp.CellCleaner(), *FAMILIES],
    expected_failed_checks=expected_failures,
)
@pytest.mark.slow
def test_scikit_learn_contract(estimator, check):
    check(estimator)


@pytest.mark.parametrize(("estimator", "function"), PAIRS)
def test_an_estimator_mirrors_its_function(estimator, function, rng):
    options = list(inspect.signature(function).parameters.values())[2:]
    options = [option for option in options if option.name not in (*OF_ROWS, "decisions")]
    defaults = {option.name: option.default for option in options}
    assert estimator().get_params() == defaults | {"formula": None}
    data = ordinary(rng)
    model, fit = estimator().fit(data.X, data.y), function(data.X, data.y)
    for name in (name for name in vars(fit) if not name.startswith("_") and name != "path"):
        assert_array_equal(getattr(model, f"{name}_"), getattr(fit, name))


@pytest.mark.parametrize("estimator", [estimator for estimator, _ in PAIRS])
@pytest.mark.slow
def test_pipeline_grid_search_and_pickle(estimator, rng):
    data = ordinary(rng)
    pipeline = make_pipeline(RobustScaler(), estimator())
    option = f"{estimator.__name__.lower()}__fit_intercept"
    search = GridSearchCV(pipeline, {option: [False, True]}, scoring="neg_median_absolute_error")
    search = pickle.loads(pickle.dumps(search.fit(data.X, data.y)))
    assert search.best_params_ == {option: True}
    assert data.error(search) < 0.3


def test_score_is_r_squared_on_every_backend(xp, rng):
    data, weights = ordinary(rng), rng.random(300)
    model = crm_xp.CRMRegressor().fit(xp(data.X), xp(data.y))
    expected = r2_score(data.y, model.predict(data.clean), sample_weight=weights)
    assert model.score(xp(data.clean), xp(data.y), xp(weights)) == pytest.approx(expected)
    assert np.isfinite(model.score(data.clean, data.y))
