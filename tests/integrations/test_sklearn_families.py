"""What scikit-learn's checks leave out: offsets, and the score of a family."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from sklearn.metrics import d2_tweedie_score

import crm_xp
from tests.integrations.families import outcomes


def test_the_classifier_is_the_binomial_fit_with_its_offset(rng):
    data = outcomes(rng, "binomial", 200)
    frame, labels = data.frame.drop(columns="y"), np.where(data.y, "yes", "no")
    model = crm_xp.ConditionalClassifier().fit(frame, labels, offset="t")
    fit = crm_xp.conditional_regression(data.X, data.y, family="binomial", offset=data.offset)
    event = fit.predict(data.X, offset=data.offset)
    assert_allclose(model.predict_proba(frame), np.c_[1 - event, event])
    assert_allclose(expit(model.decision_function(frame)), event)
    assert_array_equal(model.predict(frame), np.where(event > 0.5, "yes", "no"))
    assert model.score(frame, labels, offset=20) == pytest.approx(data.y.mean())


def test_the_score_of_counts_is_the_share_of_deviance(rng):
    data, weights = outcomes(rng, "poisson", 200), rng.random(200)
    model = crm_xp.ConditionalRegressor(family="poisson").fit(data.X, data.y, offset=data.offset)
    mean = model.result_.predict(data.X, offset=data.offset)
    expected = d2_tweedie_score(data.y, mean, sample_weight=weights, power=1)
    assert model.score(data.X, data.y, weights, data.offset) == pytest.approx(expected)
