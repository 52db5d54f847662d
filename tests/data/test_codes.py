import numpy as np
import pytest
from numpy.testing import assert_array_equal

import crm_xp
from crm_xp._core.backends import backend_of
from crm_xp._data.inputs.schema import Schema
from crm_xp._data.standardizing.scaling import describe_predictors
from tests.helpers import host


@pytest.mark.parametrize("budget", [2**16, 2**30])
def test_codes_are_found_in_their_own_columns_among_continuous_ones(xp, budget, rng):
    X, y = rng.normal(size=(500, 9)), rng.normal(size=500)
    X[:, [1, 4, 5, 8]] = rng.integers(1, 6, (500, 4))
    X[:30, 1], X[30:60, 5], X[60:90, 8] = -9, -9, -7
    y[30:60] += 10  # So that value is a true state.
    X, y = xp(X), xp(y)
    with backend_of(X).computing(), crm_xp.memory_budget(budget):
        columns, _ = describe_predictors(X, Schema.unnamed(9), "auto", y, codes=True)
    found = host(columns.fill_values)
    assert_array_equal(np.nansum(found, axis=1), [0, -9, 0, 0, 0, 0, 0, 0, -7])
