"""Every public function on the stand-in for CuPy. Another test runs it in a fresh process."""

from dataclasses import fields

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from .cupy_stand_in import install

cupy = install()

import crm_xp  # noqa: E402
from crm_xp._core.backends import backend_of, move, select_backend  # noqa: E402

from .helpers import FITS, all_coef, contaminate, host  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore::crm_xp.DataWarning")


def on(device, array):
    with cupy.cuda.Device(device):
        return cupy.asarray(array)


def assert_on(device, *results):
    for result in results:
        arrays = (
            [result]
            if isinstance(result, cupy.ndarray)
            else [vars(result)[f.name] for f in fields(result)]
        )
        assert {a.device.id for a in arrays if hasattr(a, "device")} == {device}


@pytest.fixture(scope="module")
def data():
    """They take the rarer paths: a dummy, a redundant column, gaps and a wild cell."""
    rng = np.random.default_rng(0)
    data = contaminate(
        np.c_[rng.normal(size=(400, 4)), rng.random(400) < 0.1, np.ones(400)], rng, columns=4
    )
    data.X[:20, 0], data.X[30, 1] = np.nan, 9.97e36
    return data


#: The data are on device 1 while device 0 is current. The work is there too, on 0, or on the host.
places = pytest.mark.parametrize("place", [{}, {"device": 0}, {"backend": "numpy"}], ids=str)


def test_the_stand_in_is_strict():
    with pytest.raises(ValueError, match="is current"):
        on(1, [1.0]) + 1
    with pytest.raises(TypeError, match="Unsupported"):
        on(0, [1.0]) + np.ones(1)


@pytest.fixture(scope="module", params=[*FITS, crm_xp.penalized_regression])
def on_the_host(request, data):
    return request.param, request.param(data.X, data.y)


@places
def test_regressions(on_the_host, place, data):
    (function, expected), X, y = on_the_host, on(1, data.X), on(1, data.y)
    fit = function(X, y, **place)
    assert_allclose(all_coef(fit), all_coef(expected), atol=1e-6)
    assert_on(1, fit, fit.predict(X))
    assert_on(0, fit.predict(on(0, data.X)), fit.to("cupy", 0))
    assert_allclose(fit.predict(data.clean), expected.predict(data.clean), atol=1e-5)
    assert str(fit.summary()).count("\n") == str(expected.summary()).count("\n")
    assert repr(fit) == repr(expected)
    if isinstance(fit, crm_xp.CellMap):
        assert len(fit.flagged_cells()) == len(expected.flagged_cells())
    if isinstance(fit, crm_xp.CellMap) and not place:  # The results are on device 1 in any case.
        for draw in (crm_xp.plot.cell_map, crm_xp.plot.cell_overview, crm_xp.plot.residuals):
            draw(fit, Figure().subplots())


@places
def test_detectors(place, data):
    X, weights = on(1, data.X), crm_xp.crm(data.X, data.y).weights
    cells, why = crm_xp.find_cells(X, **place), crm_xp.spadimo(X, on(1, weights), None, 2, **place)
    assert_on(1, cells, *cells.clean(X), crm_xp.ddc(X, **place), why, why.path)
    assert_allclose(host(cells.imputed), crm_xp.find_cells(data.X).imputed, atol=1e-6)
    assert repr(why) == repr(crm_xp.spadimo(data.X, weights, None, 2))
    crm_xp.plot.spadimo_path(why, ax=Figure().subplots())


@pytest.mark.parametrize("l1_ratio", [0, 1])
def test_wide_tables_weights_and_intervals(l1_ratio, data):
    X, y = on(1, np.hstack(np.split(data.X, 10))), on(1, data.y[:40])
    fit = crm_xp.penalized_regression(X, y, l1_ratio, sample_weight=on(1, np.linspace(1, 2, 40)))
    assert_on(1, fit, fit.path, fit.predict_interval(X), fit.predict(X, clean=False))
    crm_xp.plot.penalty_path(fit, Figure().subplots())
    X, y = on(1, data.X), on(1, np.r_[np.nan, data.y[1:]])
    fit = crm_xp.crm(X, y, sample_weight=on(1, np.linspace(1, 2, 400)), missing_y="drop")
    assert_on(1, fit, fit.predict_interval(X), fit.conf_int())


def test_options_and_other_inputs(data):
    X, y = on(1, np.nan_to_num(data.X[:, :5]).astype("f4")), on(1, data.y[:, None])
    options = {"variant": "crmreg", "center": "l1_median", "scale": "mad"}
    assert_on(1, crm_xp.crm(X, y, start=crm_xp.crm(X, y), **options))
    assert_on(1, crm_xp.mm_regression(on(1, (9 * data.clean).astype(int)), data.y.tolist()))
    assert isinstance(crm_xp.crm(data.X, data.y, backend="cupy", device=1).coef, np.ndarray)
    with pytest.raises(crm_xp.InputError, match="row 0"):
        crm_xp.crm(on(1, np.where(np.isnan(data.X), np.inf, data.X)), y)
    with pytest.raises(crm_xp.InputError, match="row 0"):
        crm_xp.crm(X, on(1, data.X[:, 0]))


def test_building_blocks(data):
    X, y = on(1, data.clean), on(1, data.y)
    filled = crm_xp.impute_nearest(X, on(1, data.cells), on(1, ~data.cells.any(axis=1)))
    scales = crm_xp.qn_scale(X)
    assert_on(1, scales, crm_xp.qn_scale(y), crm_xp.l1_median(X), crm_xp.hampel_weights(y), filled)
    assert_allclose(host(scales), crm_xp.qn_scale(data.clean))


def test_estimators_and_the_bootstrap(data):
    X, y = on(1, data.X), on(1, data.y)
    model = crm_xp.ConditionalRegressor().fit(X, y)
    assert model.score(X, y, on(1, np.ones(400))) > 0.5
    result = crm_xp.bootstrap(crm_xp.CRMRegressor(), X, y, 3)
    assert_on(1, result, result.std_error, result.conf_int(), crm_xp.CellCleaner().fit_transform(X))
    assert len(result.flagged_cells()) > 20
    assert "std err" in str(result.summary())


def test_a_singular_system_gives_nan():
    backend = backend_of(on(0, [0.0]))
    solved = host(backend.solve(on(0, [np.ones((2, 2)), np.eye(2)]), on(0, np.ones((2, 2, 1)))))
    assert np.isnan(solved[0]).all()
    assert_allclose(solved[1], 1)
    assert np.isnan(host(backend.cholesky_diagonal(on(0, [[1.0, 2], [2, 1]])))).all()


def test_a_reversed_view_reaches_torch(monkeypatch):
    pytest.importorskip("torch")
    torch = select_backend("torch", "cpu", None)
    monkeypatch.setattr(type(torch), "on_host", False)
    assert move(on(1, [1.0, 2.0])[::-1], torch).tolist() == [2, 1]


def test_auto_takes_only_a_gpu_that_computes(monkeypatch, data):
    host_backend = backend_of(data.y)
    assert not select_backend("auto", None, host_backend).on_host
    monkeypatch.setattr(cupy.ndarray, "__matmul__", lambda *_: __import__("libcublas"))
    with pytest.warns(crm_xp.CRMWarning, match=r"libcublas.*\[ctk\]"):
        assert crm_xp.mm_regression(data.X, data.y, backend="auto").converged
    assert "cupy" not in crm_xp.available_backends()


def test_chunks_follow_free_memory_and_running_out_names_the_budget(monkeypatch, data):
    assert backend_of(on(1, [0.0])).chunk_bytes() == (2**30 + 2**20) // 64

    def run_out(*args, **kwargs):
        raise cupy.cuda.memory.OutOfMemoryError(1, 2)

    monkeypatch.setattr(cupy, "sort", run_out)
    with pytest.raises(crm_xp.BackendError, match="memory_budget"):
        crm_xp.crm(on(1, data.X), on(1, data.y))


def test_sums_by_index_are_cupys_own_and_keep_the_digits_of_float32(monkeypatch, rng):
    index, values = rng.integers(0, 5, 10**6), rng.random(10**6, np.float32)
    backend = backend_of(on(1, values))
    monkeypatch.delattr(crm_xp.Backend, "sum_by_index")
    with backend.current():
        sums = backend.sum_by_index(on(1, index), on(1, values), 6)
    assert sums.dtype == np.float32
    assert_allclose(host(sums), np.bincount(index, values, 6), rtol=1e-7)


def test_a_device_may_come_first(data):
    fit = crm_xp.mm_regression(on(1, data.X), on(1, data.y))
    assert_on(0, fit.to("cuda:0"), fit.to("cpu").to("cuda"))
    assert isinstance(fit.to("cpu").coef, np.ndarray)
