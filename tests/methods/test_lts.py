from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose

import crm_xp
from tests.helpers import all_coef, least_squares, ordinary


def test_the_raw_fit_is_the_best_of_all_subsets(rng):
    data = ordinary(rng, 12, 2, share=0.2)
    fit, design = crm_xp.lts_regression(data.X, data.y), np.c_[np.ones(12), data.X]
    subsets = map(list, combinations(range(12), fit.h))
    best = min(np.linalg.lstsq(design[rows], data.y[rows])[1][0] for rows in subsets)
    assert fit.objective == pytest.approx(best)


def test_coverage(rng):
    data = ordinary(rng, share=0)
    fits = [crm_xp.lts_regression(data.X, data.y, coverage) for coverage in (0.5, 0.75, 1)]
    assert [fit.h for fit in fits] == [154, 227, 300]
    assert_allclose([fits[2].raw_intercept, *fits[2].raw_coef], least_squares(data.X, data.y))
    with pytest.raises(crm_xp.InputError, match="coverage"):
        crm_xp.lts_regression(data.X, data.y, 0.4)


@pytest.mark.parametrize("shape", [(100, 10), (400, 50), (5000, 5)])
def test_clean_rows_are_kept_and_the_scale_is_the_noise(shape, rng):
    data = ordinary(rng, *shape, share=0)
    fit = crm_xp.lts_regression(data.X, data.y)
    assert fit.weights.mean() > 0.85
    assert fit.scale == pytest.approx(0.5, rel=0.2)


def test_lts_as_a_start(xp, rng):
    data = ordinary(rng)
    fit = crm_xp.crm(xp(data.X), xp(data.y), start="lts")
    explicit = crm_xp.crm(data.X, data.y, start=crm_xp.lts_regression(data.X, data.y))
    assert_allclose(all_coef(fit), all_coef(explicit), atol=1e-8)
    assert data.error(fit) < 0.3
