"""Draws of the true table. Bounds are four standard errors, unless a comment says otherwise."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import crm_xp
from bench import draws as bench
from crm_xp import CRMError, InputError, find_cells
from tests.helpers import host


def related(rng, n, p=4, correlation=0.7):
    common = correlation**0.5 * rng.normal(size=(n, 1))
    return common + (1 - correlation) ** 0.5 * rng.normal(size=(n, p))


def drawn(X, m, **options):
    return np.array([host(table) for table in find_cells(X, **options).sample(m)])


def with_gaps(rng, X, share, columns=slice(None)):
    X = X.copy()
    X[:, columns] = np.where(rng.random(X[:, columns].shape) < share, np.nan, X[:, columns])
    return X


def awkward(rng, n=400):
    """Two parts and their total, a rating, a 0/1 column, amounts that are often 0, and counts."""
    Z = related(rng, n, 6, 0.4)
    parts, rating = np.exp(0.7 * Z[:, :2]), np.digitize(Z[:, 2], [-1, 0, 1]) * 0.7
    others = (rating, Z[:, 3] > 0.5, np.maximum(Z[:, 4], 0), rng.poisson(np.exp(2 + Z[:, 5] / 3)))
    return with_gaps(rng, np.c_[parts, parts.sum(axis=1), np.transpose(others)], 0.15)


@pytest.mark.one_strict_device
def test_draws_take_only_possible_values_on_every_backend(any_xp, rng):
    X = any_xp(awkward(rng))
    tables = np.array([any_xp.back(table) for table in find_cells(X).sample(2)])
    X = host(X)
    assert tables.dtype == X.dtype
    assert (tables >= 0).all()
    for j in (3, 4, 5):
        assert np.isin(tables[..., j], X[:, j]).all()
    assert (tables[..., 6] % 1 == 0).all()
    np.testing.assert_allclose(tables[..., 0] + tables[..., 1], tables[..., 2], atol=1e-4)
    both = np.isnan(X[:, :2]).all(axis=1)
    assert (tables[0, both, 0] != tables[1, both, 0]).mean() > 0.5


def test_sums_of_counts_hold(rng):
    parts = rng.poisson([1, 2, 20], (500, 3))
    tables = drawn(with_gaps(rng, 1.0 * np.c_[parts, parts.sum(axis=1)], 0.2), 10)
    np.testing.assert_allclose(tables[..., :3].sum(axis=2), tables[..., 3])
    assert (tables >= 0).all()


def test_a_relation_overrules_a_fault(rng):
    """A part that is near 1 and is raised by 9 looks like a decimal slip."""
    true = np.exp(related(rng, 600, 3, 0.3) / 2)
    true = np.c_[true, true.sum(axis=1)]
    X = true.copy()
    X[:30, 0] += 9
    np.testing.assert_allclose(drawn(X, 2)[:, :30, 0], [true[:30, 0]] * 2, atol=0.02)


def test_a_seed_gives_the_same_draws_on_every_backend_and_in_any_chunks(xp, rng):
    X = awkward(rng, 200)[:, 2:]
    cells = find_cells(X)
    with crm_xp.memory_budget(2**18):
        (table,) = find_cells(xp(X)).sample(1, random_state=3)
    np.testing.assert_allclose(xp.back(table), cells.sample(1, random_state=3)[0], atol=1e-6)
    assert not np.allclose(host(table), cells.sample(1, random_state=4)[0])


def test_the_gaps_of_a_row_have_their_joint_conditional_distribution(rng):
    X = related(rng, 4000, 3, 0.8)
    X[:1000, :2] = np.nan
    (table,) = drawn(X, 1)
    errors = table[:1000, :2] - 0.8 * X[:1000, 2:]
    error = 4 * (1 / 1000 + 2 / 3000) ** 0.5  # of the draws, the estimates and their bootstrap
    assert abs(errors.mean(axis=0)).max() < 0.6 * error
    assert abs(errors.var(axis=0) / 0.36 - 1).max() < 2**0.5 * error
    assert abs(np.corrcoef(errors.T)[0, 1] - 0.16 / 0.36) < 0.8 * error


def test_nearly_equal_columns_move_together(rng):
    """Drawn one at a time, each would hold the other where it started."""
    X = related(rng, 2000, 2, 0.999)
    X[:400] = np.nan
    first, second = drawn(X, 2)[:, :400]
    assert abs(first[:, 0].var() - 1) < 4 * (2 / 400 + 4 / 1600) ** 0.5
    assert abs(np.corrcoef(first[:, 0], second[:, 0])[0, 1]) < 4 / 400**0.5
    assert abs(np.diff(first).var() / 0.002 - 1) < 4 * (2 / 400 + 4 / 1600) ** 0.5


@pytest.mark.parametrize("p", [1, 3])
def test_each_draw_has_its_own_parameters(rng, p):
    """With three quarters of a lone column missing, fixed ones would give a quarter of this."""
    X, m = rng.normal(size=(800, p)), 60
    X[200:, 0] = np.nan
    between = drawn(X, m)[..., 0].mean(axis=1).var(ddof=1) / X[:200, 0].var()
    assert abs(np.log(between / (1 / 200 - 1 / 800))) < 4 * (2 / (m - 1)) ** 0.5


def test_a_recorded_cell_is_replaced_by_its_probability(rng):
    X, m = related(rng, 600), 100
    X += (rng.random(X.shape) < 0.05) * rng.uniform(-8, 8, X.shape)
    cells = find_cells(X)
    replaced = np.mean([table != X for table in cells.sample(m)], axis=0)
    listed = cells.explain(min_probability=0)
    chance, share = listed["probability"], replaced[listed["row"], listed["column"]]
    for low, high in [(0, 0.05), (0.05, 0.45), (0.5, 0.95), (0.95, 1)]:
        some = (chance > low) & (chance <= high)
        assert some.sum() > 3
        error = (np.sum(chance[some] * (1 - chance[some])) / m) ** 0.5
        assert abs(np.sum(share[some] - chance[some])) < 4 * error


def test_named_faults_are_restored_and_a_swap_in_both_cells(rng):
    true = ([50, 80, 20, 35] + 3 * related(rng, 500)).round(1)
    X = true.copy()
    X[:15, 0] *= 10
    X[15:30, 1:3] = X[15:30, 2:0:-1]
    tables = drawn(X, 3)
    assert (tables[:, :15, 0] == true[:15, 0]).all()
    assert (tables[:, 15:30, 1:3] == true[15:30, 1:3]).all()


def test_declared_bounds_codes_and_protection_hold(rng):
    X = related(rng, 500).clip(-1.5, None)
    X[:150, 0], X[200, 0], X[201, 1], X[202, 2] = np.nan, 7.0, -99.0, 40.0
    tables = drawn(X, 5, bounds={0: (-1.5, 1.8)}, missing_values=[-99], protect=[2])
    assert tables[..., 0].max() <= 1.8
    assert tables.min() >= -1.5
    assert (tables[..., 2] == X[:, 2]).all()


def test_labels_are_drawn_by_their_probabilities_and_with_their_rows(rng):
    n, shares, means = 3000, np.array([0.6, 0.3, 0.1]), np.array([0.0, 1.5, 3.0])
    level = rng.choice(3, n, p=shares)
    x = means[level] + rng.normal(size=n)
    frame = pd.DataFrame({"x": x, "kind": pd.Categorical(np.array(list("abc"))[level])})
    frame.loc[:999, "kind"], frame.loc[600:999, "x"], frame.index = None, np.nan, frame.index + 5
    cells = find_cells(frame)
    (table,) = cells.sample(1)
    assert table.index.equals(frame.index)
    assert table.dtypes.equals(cells.imputed.dtypes)
    assert table["kind"][1000:].equals(frame["kind"][1000:])

    found = table["kind"].cat.codes.to_numpy()
    chance = shares * np.exp(-((x[:600, None] - means) ** 2) / 2)
    chance /= chance.sum(axis=1, keepdims=True)
    # Twice the binomial variance allows for that of the parameters.
    likeliest, hits = chance.max(axis=1), found[:600] == chance.argmax(axis=1)
    assert abs(np.sum(hits - likeliest)) < 4 * (2 * np.sum(likeliest * (1 - likeliest))) ** 0.5
    counts = np.bincount(found[600:1000])
    assert (abs(counts - 400 * shares) < 4 * (2 * 400 * shares * (1 - shares)) ** 0.5).all()
    noise = table["x"].to_numpy()[600:1000] - means[found[600:1000]]
    assert abs(noise.var() - 1) < 4 * (2 * 2 / 400) ** 0.5


def test_a_missing_outcome_is_drawn_by_its_probability(rng):
    X = rng.normal(size=(3000, 2))
    chance = expit(1.5 * X[:, 0] - 1)
    y = np.where(np.arange(3000) < 1000, np.nan, rng.random(3000) < chance)
    (table,) = drawn(np.c_[X, y], 1)
    for some in (X[:1000, 0] > 0, X[:1000, 0] < 0):
        own = chance[:1000][some]
        error = (2 * np.sum(own * (1 - own))) ** 0.5  # with that of the parameters
        assert abs(np.sum(table[:1000, 2][some] - own)) < 4 * error


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::crm_xp.DataWarning")
def test_errors_in_a_long_tail_do_not_shrink_a_slope():
    """Under the maps alone, it is 0.72 for 1."""
    slopes = []
    for seed in range(16):
        _, recorded = bench.simulate(500, "least squares", "very skewed, shifts", seed)
        slopes.append(
            np.mean([bench.fit(t, "least squares").params[1] for t in drawn(recorded, 3)])
        )
    assert abs(np.mean(slopes) - 1) < 4 * np.std(slopes, ddof=1) / 16**0.5


@pytest.mark.slow
@pytest.mark.parametrize("model", bench.MODELS)
def test_pooled_intervals_cover(model):
    covered = [bench.covered(300, 5, model, "normal, shifts", seed)[0, 2] for seed in range(30)]
    assert np.mean(covered) > 0.95 - 4 * (0.95 * 0.05 / 120) ** 0.5


def test_a_cleaner_draws_as_its_result_does_and_changes_nothing(rng):
    X = with_gaps(rng, related(rng, 100), 0.1)
    given, cleaner = X.copy(), crm_xp.CellCleaner().fit(X)
    imputed = cleaner.imputed_.copy()
    np.testing.assert_array_equal(cleaner.sample(2, 1), find_cells(X).sample(2, 1))
    np.testing.assert_array_equal(X, given)
    np.testing.assert_array_equal(cleaner.imputed_, imputed)


def test_refusals_give_the_remedy(rng):
    X = related(rng, 60, 30)
    cells = find_cells(X[:, :3])
    for y in (X[:, 3], X[:, 3:5]):
        with pytest.raises(CRMError, match=r"find_cells.*includes the response"):
            crm_xp.conditional_regression(X[:, :3], y).sample(2)
    with pytest.raises(CRMError, match=r"60 rows for 30\. Call find_cells on fewer columns"):
        find_cells(X).sample(2)
    with pytest.raises(CRMError, match="needs the training rows"):
        cells.without_data().sample(2)
    with pytest.raises(InputError, match="m must be an integer of at least 1"):
        cells.sample(0)
    with pytest.raises(InputError, match="random_state"):
        cells.sample(2, random_state="a")


def test_the_odds_ratio_of_two_binary_columns_is_kept(rng):
    exposed = rng.random(3000) < 0.5
    table = np.c_[exposed, rng.random(3000) < 0.2 + 0.6 * exposed, rng.normal(size=3000)]
    table[:, :2] = np.where(rng.random((3000, 2)) < 0.3, np.nan, table[:, :2])
    counts = sum(np.histogram2d(*drawn.T[:2], 2)[0] for drawn in crm_xp.find_cells(table).sample(3))
    log_odds_ratio = np.log(counts[0, 0] * counts[1, 1] / counts[0, 1] / counts[1, 0])
    assert abs(log_odds_ratio - np.log(16)) < 4 * 0.13  # the error of the complete rows
