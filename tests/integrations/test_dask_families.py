"""Yeses and noes, and counts, on Dask, against the same fit in memory."""

import pickle

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import crm_xp
from crm_xp import InputError, conditional_regression, distributed
from tests.helpers import all_coef

from .families import COEF, outcomes
from .test_dask import assert_same_fit, cut

fit_lazily = distributed.conditional_regression
both = pytest.mark.parametrize("family", ["binomial", "poisson"])


@both
def test_data_within_the_sample_size_get_the_fit_in_memory(family, rng):
    data, weights = outcomes(rng, family), rng.integers(0, 4, 600)
    data.y[[5, 590]] = np.nan, 900 if family == "poisson" else 1
    options = {"family": family, "sample_weight": weights, "groups": np.arange(600) % 40}
    options["missing_y"] = "drop"
    ours = fit_lazily(
        cut(data.X, (0, 1, 400, 0, 199)), cut(data.y, 250), offset=cut(data.offset, 77), **options
    )
    base = conditional_regression(data.X, data.y, offset=data.offset, **options)
    assert_same_fit(ours, base)
    assert (ours.family, ours.deviance) == (family, pytest.approx(base.deviance))
    assert ours.r_squared == pytest.approx(base.r_squared)


@pytest.mark.parametrize(
    ("family", "y"),
    [
        ("binomial", "y"),
        ("binomial", "y ~ a + I(b**2) + c"),
        ("binomial", "I(1 + (y == 'yes')) ~ ."),
        ("poisson", "y ~ a * b + c"),
    ],
)
def test_a_frame_names_its_offset_for_the_fit_and_for_new_rows(family, y, rng):
    frame = outcomes(rng, family).frame
    if family == "binomial":  # The first partition has one label alone.
        frame = frame.sort_values("y", ignore_index=True).assign(
            y=lambda f: np.where(f.y, "yes", "no")
        )
    lazy, options = dd.from_pandas(frame, npartitions=4), {"family": family, "offset": "t"}
    ours, base = fit_lazily(lazy, y, **options), conditional_regression(frame, y, **options)
    assert_same_fit(ours, base)
    lazy, frame = lazy.drop(columns="y"), frame.drop(columns="y")
    stored = pickle.loads(pickle.dumps(ours))
    assert_allclose(stored.predict(lazy).compute(), base.predict(frame))
    assert_allclose(stored.residuals.compute(), base.residuals, atol=1e-9)
    assert_allclose(ours.model.predict(frame), base.predict(frame))
    assert_array_equal(ours.clean(lazy)[1].compute(), base.clean(frame)[1])
    assert sorted(ours.explain(lazy).compute().because) == sorted(base.explain(frame).because)


@pytest.mark.parametrize(
    "spell",
    [
        lambda y: cut(y > 0, 100),
        lambda y: cut(y + 1, 100),
        lambda y: np.where(y, "yes", "no").tolist(),
        lambda y: pd.Series(np.where(y, "yes", "no"), dtype="category"),
        lambda y: dd.from_pandas(pd.Series(y > 0, dtype="boolean"), npartitions=2),
        lambda y: dd.from_pandas(pd.DataFrame({"y": np.where(y, "b", "a")}), npartitions=2),
        lambda y: y * 0.9,
    ],
)
def test_labels_and_shares_are_read_as_in_memory(spell, rng):
    data = outcomes(rng, "binomial", 300)
    y = spell(data.y)
    ours = fit_lazily(cut(data.X, 120), y, family="binomial")
    y = y.compute() if hasattr(y, "compute") else y
    assert_same_fit(ours, conditional_regression(data.X, y, family="binomial"))


@pytest.mark.parametrize("labels", [("no", "yes", "?"), (0, 1, 9), (1, 2, 9)])
def test_a_declared_code_is_no_label(labels, rng):
    frame = outcomes(rng, "binomial", 300).frame
    frame["y"] = np.array(labels)[np.where(np.arange(300) % 2, 2, frame.y.astype(int))]
    options = {"family": "binomial", "missing_values": {"y": labels[2]}, "missing_y": "drop"}
    ours = fit_lazily(dd.from_pandas(frame, npartitions=3), "y", **options)
    frame["y"] = frame.y.map({labels[0]: 0, labels[1]: 1})
    base = conditional_regression(frame, "y", family="binomial", missing_y="drop")
    assert_allclose(all_coef(ours), all_coef(base))


@pytest.mark.parametrize(
    ("family", "labels", "row", "value", "message"),
    [
        ("binomial", ("no", "yes"), 2990, "Yes", "'Yes' in row 2990, a third label"),
        ("binomial", ("no", "yes"), 0, "Yes", "'Yes' in row 0, a third label"),
        ("binomial", (1, 2), 2990, 0, "0 in row 2990, a third label"),
        ("binomial", ("no", "yes"), 2990, None, "missing .* in row 2990"),
        ("binomial", (0, 1), 2990, 2, "2 in row 2990, and family"),
        ("binomial", ("no", "no"), 0, "no", "1 different value"),
        ("poisson", (0, 3), 2990, -1, "-1 in row 2990, and family"),
    ],
)
def test_a_bad_response_is_named_by_its_row(family, labels, row, value, message, rng):
    frame = outcomes(rng, "binomial", 3000).frame
    frame["y"] = np.array(labels)[frame.y.astype(int)]
    frame.loc[row, "y"] = value
    with pytest.raises(InputError, match=message):
        fit_lazily(dd.from_pandas(frame, npartitions=6), "y", family=family, sample_size=200)


def test_a_bad_offset_is_refused(rng):
    data = outcomes(rng, "poisson", 300)
    X, offset = cut(data.X, 100), data.offset
    with pytest.raises(InputError, match="offset needs a family"):
        fit_lazily(X, data.y, offset=offset)
    with pytest.raises(InputError, match=r"offset is missing .* in row 299"):
        fit_lazily(X, data.y, family="poisson", offset=np.r_[offset[1:], np.nan])
    with pytest.raises(InputError, match="had no offset"):
        fit_lazily(X, data.y, family="poisson").predict(X, offset=offset)
    fit = fit_lazily(X, data.y, family="poisson", offset=offset)
    for wrong, message in ((None, "need theirs"), ("t", "need theirs"), (offset[1:], "has 299")):
        with pytest.raises(InputError, match=message):
            fit.predict(X, offset=wrong)


@both
def test_a_prediction_does_not_depend_on_the_partitions(family, rng):
    data = outcomes(rng, family)
    fit = fit_lazily(cut(data.X, 250), data.y, family=family, offset=data.offset)
    array = cut(data.X, (1, 0, 399, 200))
    frame = dd.from_pandas(pd.DataFrame(data.X), npartitions=3)
    series = dd.from_pandas(pd.Series(data.offset), npartitions=2)
    for X in (array, array[da.isnan(array[:, 0]) | True], frame, frame.clear_divisions()):
        for offset in (data.offset, cut(data.offset, 77), series):
            expected = fit.predict(data.X, offset=data.offset)
            assert_allclose(fit.predict(X, offset=offset).compute(), expected)
        assert_allclose(fit.predict(X, offset=0).compute(), fit.predict(data.X, offset=0))


@both
def test_a_sample_gives_the_totals_of_all_rows(family, rng):
    data, weights = outcomes(rng, family, 12_000, intercept=1.0), rng.uniform(1, 5, 12_000)
    order = np.argsort(data.offset)  # No partition is like the whole.
    X, y, offset = data.X[order], data.y[order], data.offset[order]
    y[::500] += 2000 * (family == "poisson")
    options = {"family": family, "offset": offset, "sample_weight": weights}
    ours, other = (fit_lazily(cut(X, n), y, sample_size=2000, **options) for n in (6000, 2500))
    base = conditional_regression(X, y, **options)
    assert (np.abs(all_coef(ours) - all_coef(base)) < base.std_error).all()
    assert_allclose(ours.std_error, base.std_error, rtol=0.1)
    assert ours.deviance == pytest.approx(base.deviance, rel=0.02)
    assert ours.r_squared == pytest.approx(base.r_squared, abs=0.005)
    assert ours.rejected_rows.compute()[::500].all() == (family == "poisson")
    assert_allclose(all_coef(other), all_coef(ours), atol=1e-9)
    assert other.r_squared == pytest.approx(ours.r_squared, rel=1e-9)
    assert_allclose(other.residuals.compute(), ours.residuals.compute(), atol=1e-7)


@both
def test_an_outcome_that_a_sample_would_miss_is_fitted(family, rng):
    data = outcomes(rng, family, 30_000, intercept=-6.5)
    assert 50 < np.count_nonzero(data.y) < 100
    fit = fit_lazily(
        cut(data.X, 10_000), data.y, family=family, offset=data.offset, sample_size=500
    )
    assert (np.abs(all_coef(fit) - [-6.5, *COEF[1:]]) < 3 * fit.std_error).all()
    assert fit.std_error.max() < 0.3
    assert not fit.rejected_rows.compute().any()


def test_only_the_whole_table_can_be_separated(rng):
    data, level = outcomes(rng, "binomial", 6000), np.arange(6000) % 8 == 0
    X, y = cut(np.c_[data.X, level], 2000), np.where(level, 0, data.y)
    with pytest.warns(crm_xp.DataWarning, match="separated by .*4"):
        assert np.isinf(fit_lazily(X, y, family="binomial", sample_size=600).std_error[5])
    y[np.flatnonzero(level)[[300, 500, 700]]] = 1
    fit = fit_lazily(X, y, family="binomial", sample_size=600)
    assert fit.model.weights.shape[0] == 600
    assert np.isfinite(fit.std_error).all()


def test_a_binary_response_with_no_family_keeps_its_ones(rng):
    data = outcomes(rng, "binomial", intercept=-3)
    with pytest.warns(crm_xp.DataWarning) as caught:
        fit = fit_lazily(cut(data.X, 250), data.y)
    assert "family='binomial'" in str(caught[0].message)
    assert not fit.rejected_rows.compute().any()


@pytest.mark.slow
def test_the_workers_may_compute_on_another_backend(rng):
    pytest.importorskip("torch")
    data = outcomes(rng, "poisson", 900)
    options = {"family": "poisson", "offset": data.offset, "sample_size": 400}
    place = {"backend": "torch", "device": "cpu"}
    ours, base = (fit_lazily(cut(data.X, 500), data.y, **options, **own) for own in (place, {}))
    assert_allclose(all_coef(ours), all_coef(base), atol=1e-3)
    assert ours.r_squared == pytest.approx(base.r_squared, abs=1e-3)
