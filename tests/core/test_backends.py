import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import crm_xp
from crm_xp import check
from crm_xp._core.backends import Backend, backend_of, selection
from crm_xp._data.inputs.response import Response
from crm_xp._data.inputs.table import computing, read_table
from crm_xp._data.standardizing.problem import pose_problem
from crm_xp._data.standardizing.scaling import ScalingOptions
from tests.conftest import GPUS
from tests.helpers import FITS, ROOT, all_coef, host, ordinary


@pytest.fixture
def registry(monkeypatch):
    monkeypatch.setattr(selection, "_registered", {})
    monkeypatch.setattr(selection, "_owners", {})


def primitive_calls(rng):
    x = rng.integers(0, 20, (3, 40)).astype(float)
    square = rng.normal(size=(3, 4, 4))
    positive = square @ square.mT + np.eye(4)
    return [
        ("clip", x, 3.0, 9.0),
        ("sort", x),
        ("sort", np.r_[rng.normal(size=69_998), -0.0, np.inf].reshape(2, -1)),
        ("sort", rng.normal(size=40_000).astype(np.float32)),
        ("kth_smallest", x, 7),
        ("smallest", x, 7),
        ("smallest", rng.integers(-99, 99, (3, 100)).astype(np.int32), 7),
        ("middle_pair", x),
        ("middle_pair", x[:, 1:]),
        ("middle_pair", rng.normal(size=30)),
        ("search_rows", np.sort(x), np.sort(x[::-1, :25])),
        ("search_rows", *np.sort(rng.integers(0, 9000, (2, 1, 70_000)).astype(float))),
        ("dot_rows", x, x[::-1]),
        ("first_true", x > 15),
        ("take_rows", x[:, 1:], np.array([2, 0])),
        ("finite_or_zero", np.array([1.0, np.nan, -np.inf, np.inf])),
        ("product", x, x.T),
        ("take_along", x, np.array([[3, 1], [0, 0], [9, 2]])),
        ("put_along", x[:, 1:], np.array([[3, 1], [0, 5], [9, 2]]), -x[:, :2]),
        ("put_rows", x, np.array([0, 2]), -x[:2]),
        ("put_cells", x, np.array([0, 0, 2]), np.array([1, 5, 0]), -x[0, :3]),
        ("sum_by_index", np.array([3, 0, 3, 1]), x[0, :4], 5),
        ("solve", positive, square),
        ("cholesky_diagonal", positive[0]),
        ("cholesky_diagonal", -positive[0]),
    ]


def test_fast_primitives_agree_with_the_portable_ones(xp, rng):
    fast, portable = backend_of(xp([0.0])), type("Portable", (Backend,), {"xp": np})()
    for name, *arguments in primitive_calls(rng):
        moved = [xp(a) if isinstance(a, np.ndarray) else a for a in arguments]
        result = getattr(fast, name)(*moved)
        result = [host(part) for part in result] if isinstance(result, tuple) else host(result)
        assert_allclose(result, getattr(portable, name)(*arguments), atol=1e-12, err_msg=name)


def test_a_singular_system_spoils_no_other(xp):
    solved = backend_of(xp([0.0])).solve(xp([np.zeros((2, 2)), np.eye(2)]), xp(np.ones((2, 2, 1))))
    assert not np.isfinite(host(solved)[0]).any()
    assert_array_equal(host(solved)[1], 1)


@pytest.mark.parametrize("backend", ["numpy", "torch", "auto"])
def test_results_return_to_the_inputs_library(xp, backend, rng):
    if backend == "torch":
        pytest.importorskip("torch")
    data = ordinary(rng)
    fit = crm_xp.crm(xp(data.X), xp(data.y), backend=backend)
    assert xp.back(fit.imputed).dtype == np.float64
    assert xp.holds(fit.cell_outliers)
    atol = 1e-3 if "mps" in GPUS else 1e-8
    assert_allclose(xp.back(fit.coef), crm_xp.crm(data.X, data.y).coef, atol=atol)


def test_a_device_without_float64_leaves_other_cells_exact(registry, rng):
    strict = pytest.importorskip("array_api_strict")
    crm_xp.register_backend("strict", strict)
    data = ordinary(rng)
    fit = crm_xp.crm(data.X, data.y, backend="strict", device=strict.Device("no_float64"))
    assert "strict" in crm_xp.available_backends()
    assert_array_equal(fit.imputed[~fit.cell_outliers], data.X[~fit.cell_outliers])
    assert data.error(fit) < 0.3


def test_an_entry_points_primitives_are_used(registry, monkeypatch, rng):
    strict, sorted_shapes = pytest.importorskip("array_api_strict"), []

    class Counting(crm_xp.Backend):
        xp = strict

        def sort(self, x):
            sorted_shapes.append(x.shape)
            return super().sort(x)

    point = SimpleNamespace(name="counting", load=lambda: Counting)
    monkeypatch.setattr(selection, "entry_points", lambda group: [point])
    monkeypatch.setattr(selection, "_entry_points", selection._entry_points.__wrapped__)
    data = ordinary(rng)
    fit = crm_xp.crm(data.X, data.y, backend="counting")
    assert (6, 300) in sorted_shapes
    assert_allclose(all_coef(fit), all_coef(crm_xp.crm(data.X, data.y)))


def test_a_missing_library_says_how_to_install_it(monkeypatch, rng):
    monkeypatch.setitem(sys.modules, "crm_xp._core.backends.torch_backend", None)
    data = ordinary(rng)
    with pytest.raises(crm_xp.BackendError, match="pip install torch"):
        crm_xp.crm(data.X, data.y, backend="torch")
    assert "torch" not in crm_xp.available_backends()


@pytest.mark.parametrize("backend", [None, "auto", "numpy", "torch", "cupy"])
def test_a_missing_device_is_never_replaced_by_the_cpu(backend, rng):
    data = ordinary(rng)
    with pytest.raises(crm_xp.BackendError, match=r"(?i)install"):
        crm_xp.crm(data.X, data.y, backend=backend, device="cuda:99")


def test_import_loads_no_heavy_library():
    heavy = {"torch", "cupy", "sklearn", "pandas", "matplotlib", "dask"}
    fit = "d = crm_xp.datasets.make_cellwise(50, 2, random_state=0); crm_xp.crm(d.X, d.y)"
    code = f"import sys, crm_xp; {fit}; print({heavy} & set(sys.modules))"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=ROOT)
    assert run.stdout.strip() == "set()", run.stderr


def test_a_repair_changes_the_working_rows_alike_on_every_backend(xp, rng):
    data = ordinary(rng)
    table = read_table(xp(data.X))
    with computing(table) as place:
        problem = pose_problem(place, Response(xp(data.y)), table, ScalingOptions())
        problem.rows.overwrite(xp([2]), xp(np.full((1, 6), 7.0)))
    assert_array_equal(host(problem.rows.design)[2], [1, *[7] * 6])
    assert_array_equal(host(table.values), data.X)


@pytest.mark.parametrize("fit", FITS)
@pytest.mark.slow
def test_data_are_centred_before_they_are_narrowed(registry, fit, rng):
    strict = pytest.importorskip("array_api_strict")
    crm_xp.register_backend("strict", strict)
    narrow, data = {"backend": "strict", "device": strict.Device("no_float64")}, ordinary(rng)
    X, y = 1.7e9 + data.X, 1e8 + data.y
    ours, expected = fit(X, y, **narrow), fit(X, y)
    assert_allclose(ours.coef, expected.coef, atol=5e-3)
    assert_allclose(ours.predict(1.7e9 + data.clean), 1e8 + data.mean, atol=0.6)


@pytest.mark.parametrize("find", [crm_xp.find_cells, crm_xp.ddc])
def test_cells_are_found_and_imputed_in_the_inputs_precision(registry, find, rng):
    strict = pytest.importorskip("array_api_strict")
    crm_xp.register_backend("strict", strict)
    X = 1.7e9 + ordinary(rng).X
    ours = find(X, backend="strict", device=strict.Device("no_float64"))
    assert_allclose(ours.imputed - 1.7e9, find(X).imputed - 1.7e9, atol=1e-3)


@pytest.mark.parametrize("fit", FITS)
def test_a_float64_response_beside_float32_predictors(any_xp, fit, rng):
    data = ordinary(rng)
    X, y = any_xp(data.X.astype("f4")), 3e9 + data.y
    ours, expected = fit(X, any_xp(y) if any_xp.has_float64 else y.tolist()), fit(data.X, y)
    assert any_xp.back(ours.coef).dtype == any_xp.back(ours.residuals).dtype == np.float32
    assert_allclose(all_coef(ours), all_coef(expected), rtol=0, atol=0.03)


@pytest.mark.slow
def test_jax_is_pointed_to_numpy_and_its_integers_do_not_overflow(rng):
    jnp, x = pytest.importorskip("jax.numpy"), rng.normal(size=100_000).astype("f4")
    with pytest.warns(crm_xp.CRMWarning, match="backend='numpy'"):
        assert float(crm_xp.qn_scale(jnp.asarray(x))) == pytest.approx(crm_xp.qn_scale(x))
    data = ordinary(rng)
    fit = crm_xp.mm_regression(jnp.asarray(data.X), jnp.asarray(data.y), backend="numpy")
    assert_allclose(fit.coef, data.coef, atol=0.15)


@pytest.mark.slow
def test_the_check_passes_here_and_fails_on_a_disagreement(monkeypatch, capsys):
    pytest.importorskip("torch")
    monkeypatch.setattr(check, "_SIZES", [(400, 4)])
    assert check.main() == 0
    assert "torch on cpu" in capsys.readouterr().out
    monkeypatch.setattr(check, "_METHODS", {"crm": crm_xp.crm})
    backend = "crm_xp._core.backends.torch_backend.TorchBackend"
    monkeypatch.setattr(f"{backend}.product", lambda self, a, b: a @ b + 30)
    assert check.main() == 1
    assert "DISAGREES" in capsys.readouterr().out
