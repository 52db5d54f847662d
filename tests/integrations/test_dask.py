"""CRM on Dask's local scheduler, against the same fit in memory."""

import pickle

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import crm_xp
from crm_xp import distributed
from crm_xp._integrations.dask.lazy import in_types_of
from crm_xp.datasets import make_cellwise
from tests.helpers import all_coef, contaminate, ordinary
from tests.methods.test_crm import correlated_with_bad_cells

ROW_FIELDS = "imputed cell_outliers cell_deviations weights residuals repaired_rows rejected_rows"


def cut(array, rows):
    return da.from_array(array, chunks=(rows, *array.shape[1:]), name=False)


def assert_same_fit(ours, base, atol=1e-9):
    assert_allclose(all_coef(ours), all_coef(base), rtol=0, atol=atol)
    assert str(ours.summary()) == str(base.summary())
    for name in ROW_FIELDS.split():
        assert_allclose(getattr(ours, name).compute(), getattr(base, name), rtol=0, atol=atol)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"variant": "crmreg", "outlyingness_factor": 1},
        {"start": "lts", "center": "mean", "scale": "mad", "protect": [0]},
        {"fit_intercept": False, "max_donors": 100, "tol": 1e-4},
    ],
)
def test_data_within_the_sample_size_get_the_fit_in_memory(options, rng):
    data = ordinary(rng, 1000)
    data.X[rng.random(data.X.shape) < 0.02] = np.nan
    data.X[990, 1], data.y = -9999, data.y - 3
    X = da.from_array(data.X, chunks=((0, 1, 700, 0, 299), (2, 4)))
    ours = distributed.crm(X, cut(data.y[:, None], (333, 0, 667)), **options)
    assert_same_fit(ours, crm_xp.crm(data.X, data.y, **options))


def test_bad_cells_in_correlated_columns_do_not_bend_the_polished_start(rng):
    X, y = correlated_with_bad_cells(rng, 30_000)
    fit = distributed.crm(cut(X, 10_000), cut(y, 10_000), sample_size=5000)
    assert np.abs(fit.coef - crm_xp.crm(X, y).coef).max() < 2 * fit.std_error[1:].max()


@pytest.mark.parametrize("layout", ["bad rows together", "uneven"])
@pytest.mark.parametrize("method", ["crm", "conditional_regression"])
@pytest.mark.slow
def test_a_sample_gives_nearly_the_fit_in_memory(method, layout):
    data = make_cellwise(300_000, 20, random_state=len(layout))
    X, y, rows = data.X, data.y, (0, 3, 200_000, 0, 99_000, 997, 0)
    if layout == "bad rows together":
        order = np.argsort(~data.cells.any(axis=1), kind="stable")
        X, y, rows = X[order], y[order], 15_000
    reads = []

    def read(block):
        reads.append(len(block))
        return block

    source = cut(X, rows).map_blocks(read, meta=X[:0])
    ours, base = getattr(distributed, method)(source, cut(y, rows)), getattr(crm_xp, method)(X, y)
    assert sum(reads) <= 5 * len(y)  # A frame needs one more, to count its rows.
    assert np.abs(ours.coef - base.coef).max() < 2e-3
    assert_allclose(ours.std_error, base.std_error, rtol=0.05)
    cells = ours.cell_outliers.compute()
    assert (cells & base.cell_outliers).sum() >= 0.97 * (cells | base.cell_outliers).sum()


@pytest.mark.parametrize("framed", [False, True])
def test_new_rows_are_cleaned_lazily(framed, rng):
    data = ordinary(rng, 900)
    X, lazy = data.X, cut(data.X, (500, 0, 400))
    if framed:
        X = pd.DataFrame(X).add_prefix("x").assign(site=pd.Categorical(["u", "v", None] * 300))
        lazy = dd.from_pandas(X, npartitions=3)
    cleaner, fit = crm_xp.CellCleaner().fit(X), distributed.conditional_regression(lazy, data.y)
    assert (np.asarray(cleaner.transform(lazy).compute()) == np.asarray(cleaner.transform(X))).all()
    assert_array_equal(fit.clean(lazy)[1].compute(), fit.clean(X)[1])
    assert_allclose(fit.predict(lazy).compute(), fit.model.predict(X))
    assert np.abs(fit.predict(lazy, clean=False).compute() - data.y).max() > 8
    assert fit.flagged_cells().compute()["probability"].median() > 0.99


@pytest.mark.parametrize("known", [True, False])
def test_explained_rows_are_named_by_position(known, rng):
    X = ordinary(rng, 600).X
    cleaner, lazy = crm_xp.CellCleaner().fit(X), cut(X, (250, 0, 100, 250))
    lazy = lazy if known else lazy[lazy[:, 0] < np.inf]
    assert sorted(cleaner.explain(lazy).compute().row) == sorted(cleaner.explain(X)["row"])


@pytest.mark.parametrize("framed", [False, True])
def test_long_integers_keep_their_digits(framed, rng):
    X = rng.integers(0, 1000, (400, 3))
    X[:200, 2] += 2**53 + 1 + rng.integers(0, 10**15, 200)  # The second partition has none.
    y, lazy = X[:, 0] + rng.normal(size=400), cut(X, 200)
    lazy = as_frame(X) if framed else lazy
    fit = distributed.conditional_regression(lazy, y, protect=[2])
    for imputed in (fit.imputed, fit.clean(lazy)[0]):
        column = imputed["x2"] if framed else imputed[:, 2]
        assert column.dtype == np.int64
        assert column.compute().tolist() == X[:, 2].tolist()


def test_an_imputation_is_rounded_where_other_partitions_have_long_integers():
    imputed = pd.DataFrame({"time": [2.9], "size": [2.9]})
    meta = imputed[:0].astype({"time": np.int64})
    assert in_types_of(imputed, meta).to_dict("list") == {"time": [3], "size": [2.9]}
    assert in_types_of(imputed.to_numpy(), np.empty((0, 2), np.int64)).tolist() == [[3, 3]]


def test_the_partitioning_does_not_matter(rng):
    data = ordinary(rng, 20_000)
    data.X[::50, 2] = np.nan
    first, second = (
        distributed.crm(cut(data.X, rows), data.y, sample_size=2000) for rows in (20_000, 1500)
    )
    assert_allclose(all_coef(first), all_coef(second), rtol=0, atol=1e-10)
    assert_allclose(first.imputed.compute(), second.imputed.compute(), rtol=0, atol=1e-10)


def test_all_rows_add_precision_beyond_the_sample(rng):
    data = ordinary(rng, 200_000, share=0)
    fit = distributed.crm(cut(data.X, 50_000), data.y, sample_size=1000)
    standard_error = 0.5 / np.sqrt(len(data.y))
    assert np.sqrt(np.mean((fit.coef - data.coef) ** 2)) < 2 * standard_error


@pytest.mark.parametrize("values", [[1.0], [0.7, 1.3, 2.0]])
def test_a_column_that_the_sample_sees_as_constant_is_fitted(values, rng):
    clean = np.c_[rng.normal(size=(100_000, 4)), np.zeros(100_000)]
    clean[rng.choice(100_000, 12, replace=False), 4] = np.resize(values, 12)
    data = contaminate(clean, rng, coef=[1, -1, 2, 1, 25], columns=4)
    fit = distributed.crm(cut(data.X, 10_000), data.y, sample_size=500)
    assert_allclose(fit.coef, data.coef, atol=0.5)


def test_a_column_that_the_sample_sees_as_empty_is_fitted(rng):
    data = ordinary(rng, 50_000, coef=[1, 1, 1, 1, 1, 0.1])
    data.X[20:, 5] = np.nan
    with pytest.warns(crm_xp.DataWarning, match="missing cell"):
        fit = distributed.crm(cut(data.X, 10_000), data.y, sample_size=200)
    assert_allclose(fit.coef, data.coef, atol=0.15)


def test_a_column_that_is_constant_everywhere_is_named(rng):
    data = ordinary(rng, 5000)
    with pytest.warns(crm_xp.DataWarning, match="Redundant.*column 6"):
        fit = distributed.crm(cut(np.c_[data.X, np.full(5000, 7)], 1000), data.y, sample_size=500)
    assert_allclose(fit.coef, [*data.coef, 0], atol=0.05)


def test_gaps_that_the_sample_missed_are_filled(rng):
    data = ordinary(rng, 50_000)
    data.X[123, 0], data.X[49_999, 3] = np.nan, 9.97e36
    fit = distributed.crm(cut(data.X, 10_000), data.y, sample_size=200)
    assert np.abs(fit.imputed.compute()[[123, 49_999]]).max() < 12
    assert fit.cell_outliers.compute()[[123, 49_999], [0, 3]].tolist() == [False, True]


def test_an_exact_relation_stays_exact(rng):
    data = ordinary(rng, 20_000, noise=0)
    fit = distributed.crm(cut(data.X, 5000), data.y, sample_size=1000)
    assert_allclose(fit.coef, data.coef, rtol=0, atol=1e-6)


def test_workers_compute_on_the_chosen_backend(any_xp, rng):
    if any_xp.name in ("device1", "no_float64"):
        crm_xp.register_backend("strict", any_xp.module)
    backend = {"cuda": "torch", "mps": "torch", "device1": "strict", "no_float64": "strict"}
    options = {"backend": backend.get(any_xp.name, any_xp.name), "sample_size": 500}
    options["device"] = None if any_xp.name == "cupy" else any_xp.device
    data = ordinary(rng, 3000)
    data.X[::40, 1] = np.nan
    X = cut(data.X, 1000)
    with dask.config.set(scheduler="synchronous"):
        ours, base = (
            distributed.crm(X, data.y, **options),
            distributed.crm(X, data.y, sample_size=500),
        )
        imputed = ours.imputed.compute()
    assert (type(imputed), imputed.dtype) == (np.ndarray, np.float64)
    assert_allclose(all_coef(ours), all_coef(base), atol=1e-9 if any_xp.has_float64 else 1e-3)


def test_float32_and_unknown_chunk_sizes(rng):
    data = ordinary(rng, 3000)
    X, y = cut(data.X.astype(np.float32), 500), cut(data.y, 500)
    fit = distributed.crm(X[y > 0], y[y > 0], sample_size=500)
    assert fit.coef.dtype == fit.weights.compute().dtype == fit.imputed.dtype == np.float32
    assert fit.imputed.shape == ((data.y > 0).sum(), 6)


@pytest.fixture
def frame(rng):
    data = ordinary(rng, 4000, 3)
    frame = pd.DataFrame(data.X, columns=["a", "b", "c"], index=np.arange(4000) * 2)
    frame["count"] = pd.array(rng.poisson(20, 4000), "Int64")
    frame["on"] = rng.random(4000) < 0.5
    frame["shift"] = pd.Categorical(rng.choice(["night", "day"], 4000), ["night", "day", "never"])
    frame["site"] = rng.choice(["north", "south"], 4000)
    frame.loc[frame.index[-4:], "site"] = "east"  # the baseline, in one partition only
    frame["target"] = data.y + 20 * (frame["site"] != "east") + 2 * (frame["shift"] == "day")
    for name in ("a", "count", "shift"):
        frame.loc[frame.index[rng.choice(4000, 30)], name] = None
    return frame


def test_parquet_in_and_out(frame, tmp_path):
    dd.from_pandas(frame.assign(unused=0.0), npartitions=6).to_parquet(tmp_path / "in")
    stored = dd.read_parquet(tmp_path / "in")
    X = stored.drop(columns=["target", "unused"])
    ours, base = distributed.crm(X, stored["target"]), crm_xp.crm(X.compute(), frame["target"])
    assert ours.feature_names == base.feature_names
    assert_allclose(all_coef(ours), all_coef(base), atol=1e-8)
    assert ours.imputed.npartitions == 6

    ours.imputed.assign(weight=ours.weights).to_parquet(tmp_path / "out")
    expected = base.imputed.assign(weight=base.weights)
    options = {"check_categorical": False, "check_dtype": False}
    assert_frame_equal(dd.read_parquet(tmp_path / "out").compute(), expected, **options)
    assert_frame_equal(ours.cell_outliers.compute(), base.cell_outliers)
    assert_frame_equal(ours.cell_deviations.compute(), base.cell_deviations)
    assert_allclose(ours.predict(X).compute(), base.predict(X.compute()))

    ours.flagged_cells().to_parquet(tmp_path / "cells")
    listed = pd.read_parquet(tmp_path / "cells").assign(row=lambda cells: 2 * cells["row"])
    listed, expected = (
        cells.sort_values(["row", "column"], ignore_index=True)
        for cells in (listed, base.flagged_cells())
    )
    assert_frame_equal(listed, expected, check_dtype=False)


def test_levels_that_the_sample_missed_are_fitted(frame):
    stored = dd.from_pandas(frame, npartitions=8)
    stored = stored.map_partitions(lambda part: part.drop(range(1000, 3000), errors="ignore"))
    assert (stored.map_partitions(len).compute() == 0).any()
    X = stored.drop(columns="target")
    fit = distributed.crm(X, stored["target"].to_dask_array(), sample_size=200)
    coef = dict(zip(fit.feature_names, fit.coef, strict=True))
    assert_allclose(
        [coef["site[north]"], coef["site[south]"], coef["shift[day]"]], [20, 20, 2], atol=1
    )
    imputed = fit.imputed.compute()
    assert_array_equal(imputed.index, X.index.compute())
    assert imputed.dtypes.equals(fit.imputed.dtypes)
    assert imputed.notna().all(axis=None)
    assert len(fit.predict(X).compute()) == len(imputed)


def test_the_model_stands_alone(rng):
    data = ordinary(rng, 3000)
    X = cut(data.X, (1000, 0, 2000))
    fit = distributed.crm(X, data.y, sample_size=500)
    stored = pickle.dumps(fit.model)
    assert b"dask" not in stored
    assert_allclose(pickle.loads(stored).predict(data.X), fit.predict(X).compute())
    assert_array_equal(fit.predict(data.X), fit.to("numpy").predict(data.X))
    assert "3,000 x 6" in repr(fit)
    with pytest.raises(crm_xp.InputError, match="5 features"):
        fit.predict(X[:, 1:])


def spoiled(array, place, value):
    array = array.copy()
    array[place] = value
    return cut(array, 1000)


def as_frame(X, **more):
    return dd.from_pandas(pd.DataFrame(X).add_prefix("x").assign(**more), npartitions=3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda X, y: (X, y), "use crm_xp.crm"),
        (lambda X, y: (cut(X, 1000), y[1:]), "3000 rows but y has 2999"),
        (lambda X, y: (cut(X, 1000), "target"), "the response itself"),
        (lambda X, y: (cut(X, 1000), cut(X, 1000)), "one column"),
        (lambda X, y: (cut(y, 1000), y), "2-dimensional"),
        (lambda X, y: (cut(X[:0], 1), y[:0]), "no rows"),
        (lambda X, y: (cut(X[:5], 2), y[:5]), "5 rows .* 7 coefficients"),
        (lambda X, y: (cut(X + 0j, 1000), y), "Complex"),
        (lambda X, y: (spoiled(X, (2345, 4), np.inf), y), "infinite in row 2345, column 4"),
        (lambda X, y: (cut(X, 1000), spoiled(y, 1234, np.nan)), "missing .* row 1234"),
        (lambda X, y: (spoiled(X, (..., 3), np.nan), y), "only missing values in column 3"),
        (lambda X, y: (as_frame(X, id=[f"n{i}" for i in range(3000)]), y), "'id'.*identifier"),
        (lambda X, y: (as_frame(X, day=pd.Timestamp(0)), y), "'day' has dtype"),
        (lambda X, y: (cut(X, 1000).map_blocks(np.random.default_rng(0).permutation), y), "again"),
    ],
)
def test_bad_input_is_named(make, message, rng):
    data = ordinary(rng, 3000)
    with pytest.raises(crm_xp.InputError, match=message):
        distributed.crm(*make(data.X, data.y), sample_size=300)


@pytest.mark.parametrize("lazy", [lambda X: cut(X, 100), as_frame])
def test_the_fit_in_memory_points_here(lazy, rng):
    data = ordinary(rng)
    with pytest.raises(crm_xp.InputError, match=r"crm_xp\.distributed\.crm"):
        crm_xp.crm(lazy(data.X), data.y)


def test_the_fit_in_memory_does_not_gather_a_dask_response(rng):
    data = ordinary(rng)
    with pytest.raises(crm_xp.InputError, match="y is a Dask Series"):
        crm_xp.crm(data.X, dd.from_pandas(pd.Series(data.y), npartitions=2))


def test_stopping_early_warns(rng):
    data = ordinary(rng, 3000)
    with pytest.warns(crm_xp.ConvergenceWarning):
        fit = distributed.crm(cut(data.X, 1000), data.y, sample_size=300, tol=0, max_iter=2)
    assert (fit.converged, fit.n_iter) == (False, 2)
