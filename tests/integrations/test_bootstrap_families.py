"""The bootstrap of a yes or no, or a count."""

import numpy as np
import pytest

import crm_xp
from tests.integrations.families import outcomes


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_each_row_that_is_drawn_keeps_its_offset(family, rng):
    data = outcomes(rng, family, 300, bad=0, missing=0)
    frame = data.frame[["a", "y", "t"]]
    frame = frame.assign(t=frame.t + 2 * frame.a)  # Without it, the slope would be 2 higher.
    model = crm_xp.ConditionalRegressor(family=family).fit(frame, "y", offset="t")
    result = crm_xp.bootstrap(model, frame, "y", 3, offset="t", n_jobs=1)
    assert (abs(result.samples - result.estimate) < 5 * model.result_.std_error).all()
    assert result.estimate[1:] == pytest.approx(model.coef_)
    with pytest.raises(crm_xp.InputError, match="fitted with an offset"):
        crm_xp.bootstrap(model, frame, "y", 3)


def test_an_offset_with_no_family_is_refused(rng):
    X = rng.normal(size=(50, 3))
    with pytest.raises(crm_xp.InputError, match="offset needs a family"):
        crm_xp.bootstrap(crm_xp.MMRegressor(), X[:, :1], X[:, 1], 3, offset=X[:, 2])


def test_a_separating_slope_has_no_finite_interval(rng):
    X = rng.normal(size=(100, 2))
    with pytest.warns(crm_xp.DataWarning, match="separated by column 0"):
        result = crm_xp.bootstrap(crm_xp.ConditionalClassifier(), X, X[:, 0] > 0, 3, n_jobs=1)
    assert result.std_error[1] == np.inf
    with pytest.warns(crm_xp.DataWarning, match="Percentile"):
        assert result.conf_int(method="percentile")[1].tolist() == [-np.inf, np.inf]


@pytest.mark.filterwarnings("ignore:The outcome is separated:crm_xp.DataWarning")
def test_a_resample_with_no_event_is_a_failure(rng):
    X, y = rng.normal(size=(60, 1)), np.arange(60) == 0
    # Each resample misses the event with probability 0.36, so all 16 draw it once in 1,400 runs.
    with pytest.warns(crm_xp.DataWarning, match="same outcome. The outcome is too rare"):
        result = crm_xp.bootstrap(crm_xp.ConditionalClassifier(), X, y, 16, n_jobs=1)
    assert result.n_failed
