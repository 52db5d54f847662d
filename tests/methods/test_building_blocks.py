"""The batched pieces against plain, slow versions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import chi2, norm

import crm_xp
from crm_xp._methods.crm.options import ETAS
from crm_xp._methods.crm.spadimo import Scatter, outlying_cells

seeds = st.integers(0, 2**32 - 1)

SHAPES = {
    "normal": lambda rng, n: rng.normal(size=n),
    "cauchy": lambda rng, n: rng.standard_cauchy(n),
    "skewed": lambda rng, n: rng.lognormal(0, 8, n),
    "integers": lambda rng, n: rng.integers(0, 7, n),
    "decimals": lambda rng, n: rng.normal(size=n).round(1),
    "half zeros": lambda rng, n: rng.normal(size=n) * (rng.random(n) < 0.52),
    "two-valued": lambda rng, n: rng.integers(0, 2, n),
    "timestamps": lambda rng, n: 1.7e9 + rng.normal(size=n).round(3),
    "fill values": lambda rng, n: np.where(rng.random(n) < 0.3, 9.97e36, rng.normal(size=n)),
    "clusters": lambda rng, n: 1e6 * rng.integers(0, 4, n) + rng.normal(size=n),
    "constant": lambda rng, n: np.ones(n),
}


def kth_distance(x):
    x = x[~np.isnan(x)]
    half = len(x) // 2 + 1
    distances = np.abs(x[:, None] - x)[np.triu_indices(len(x), 1)]
    return np.sort(distances)[half * (half - 1) // 2 - 1]


def brute_qn(x):
    """The constants are checked against R elsewhere; here they come from a plain ramp."""
    ramp = np.arange(np.count_nonzero(~np.isnan(x)), dtype=float)
    return kth_distance(x) * crm_xp.qn_scale(ramp) / kth_distance(ramp)


@given(seed=seeds, n=st.integers(2, 300), missing=st.booleans())
def test_qn_equals_brute_force(xp, seed, n, missing):
    rng = np.random.default_rng(seed)
    X = np.column_stack([draw(rng, n) for draw in SHAPES.values()]).astype(float)
    X[2:][rng.random(X[2:].shape) < 0.3 * missing] = np.nan
    assert_allclose(xp.back(crm_xp.qn_scale(xp(X))), [brute_qn(x) for x in X.T], rtol=1e-12)


@pytest.mark.parametrize("shape", SHAPES)
def test_qn_of_long_columns(rng, shape):
    x = SHAPES[shape](rng, 2500).astype(float)
    assert_allclose(crm_xp.qn_scale(x), brute_qn(x), rtol=1e-12)


def test_qn_counts_more_pairs_than_32_bits_hold(any_xp, rng):
    x = rng.normal(100, 2, 150_000).astype(np.float32)
    assert float(crm_xp.qn_scale(any_xp(x))) == pytest.approx(2, rel=0.01)


def test_l1_median_that_lies_on_a_row(xp):
    X = np.array([[0, 0], [0, 0], [0, 0], [5, 1], [4, 3.0]])
    assert_array_equal(xp.back(crm_xp.l1_median(xp(X))), [0, 0])
    assert_array_equal(xp.back(crm_xp.l1_median(xp(np.ones((4, 2))))), [1, 1])


def test_hampel_weights_follow_the_formula(xp, rng):
    r = rng.standard_t(2, 500)
    a, (q1, q2, q3) = abs(r) / (1.4826 * np.median(abs(r))), norm.ppf([0.95, 0.975, 0.999])
    expected = np.select([a <= q1, a <= q2, a <= q3], [1, q1 / a, q1 / a * (q3 - a) / (q3 - q2)])
    assert_allclose(xp.back(crm_xp.hampel_weights(xp(r))), expected, atol=1e-14)


def test_hampel_weights_of_an_exact_fit():
    assert_array_equal(crm_xp.hampel_weights([0, 0, 0, 2, -1]), [1, 1, 1, 0, 0])


@given(seed=seeds, n_donors=st.integers(3, 400), k=st.integers(1, 3), ties=st.booleans())
def test_neighbours_equal_brute_force(xp, seed, n_donors, k, ties):
    rng = np.random.default_rng(seed)
    rows = rng.integers(0, 4, (30 + n_donors, 4)) if ties else rng.normal(size=(30 + n_donors, 4))
    X, donors = np.split(rows + 1e6, [30])
    cells = rng.random(X.shape) < 0.4
    expected = X.copy()
    for row, mask in zip(expected, cells, strict=True):
        nearest = np.argsort(((donors - row)[:, ~mask] ** 2).sum(axis=1), kind="stable")[:k]
        row[mask] = donors[nearest].mean(axis=0)[mask]
    X[cells] = 9.97e36
    filled = crm_xp.impute_nearest(xp(X), xp(cells), xp(donors), n_neighbors=k)
    assert_allclose(xp.back(filled), expected, rtol=1e-15)


def test_donors_can_be_a_mask_of_rows():
    X = np.array([[0, 10], [1, 20], [9, 90], [0.4, np.nan]])
    filled = crm_xp.impute_nearest(X, np.zeros(X.shape, bool), [True, True, True, False])
    assert filled[3, 1] == 15


def spadimo_of_one_row(z, covariance, factor):
    def distance(kept):
        return np.sqrt(z[kept] @ np.linalg.solve(covariance[np.ix_(kept, kept)], z[kept]))

    nothing = np.zeros(len(z), dtype=bool)
    for eta in ETAS:
        cells = abs(z) >= eta * abs(z).max()
        if cells.all():
            break
        if distance(~cells) ** 2 < chi2.ppf(0.975, (~cells).sum()):
            return cells if distance(~nothing) > factor * distance(~cells) else nothing
    return nothing


@given(seed=seeds, p=st.integers(2, 12), factor=st.sampled_from([1, 1.5]))
@pytest.mark.slow
def test_batched_spadimo_equals_row_by_row(xp, seed, p, factor):
    rng = np.random.default_rng(seed)
    clean = rng.normal(size=(100, p)) @ (np.eye(p) + 0.4 * rng.normal(size=(p, p)))
    covariance = np.cov(clean.T)
    z = clean + rng.choice([0, 4, -9, 1e36], clean.shape, p=[0.8, 0.1, 0.08, 0.02])
    scatter = Scatter.of(xp(np.zeros(p)), xp(covariance))
    expected = [spadimo_of_one_row(row, covariance, factor) for row in z]
    assert_array_equal(xp.back(outlying_cells(xp(z), scatter, ETAS, factor)), expected)
