"""The cleaner as a module gives the library's answers, however PyTorch runs it."""

import copy
import io
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import crm_xp
from crm_xp import find_cells, to_torch
from tests import stored_fits

torch = pytest.importorskip("torch")
same = torch.testing.assert_close

pytestmark = pytest.mark.filterwarnings("ignore::crm_xp.DataWarning")


def dirty(rng, n, p, noise=0.5):
    X = rng.normal(size=(n, 1)) + noise * rng.normal(size=(n, p))
    X = X + 7 * (rng.random((n, p)) < 0.03)
    return np.where(rng.random((n, p)) < 0.01, np.nan, X)


def awkward(rng, n):
    """A table with all that the cell model can learn."""
    z = rng.normal(size=(n, 1)) + 0.5 * rng.normal(size=(n, 5))
    site = rng.choice(["hill", "port", "town"], n, p=[0.1, 0.4, 0.5]).astype(object)
    table = pd.DataFrame({"a": 50 + 5 * z[:, 0], "site": site, "b": np.exp(3 + 0.7 * z[:, 1])})
    table["c"], table["time"] = 9 * z[:, 2] + 90 * (site == "hill"), np.arange(n) + 20 * z[:, 3]
    table["rating"], table["on"] = np.clip(np.round(3 + z[:, 4]), 1, 5), 1.0 * (z[:, 0] > 0)
    table = table.round(1).assign(total=lambda t: t["a"] + t["b"])
    slips = {"a": 10, "b": 100, "c": -1, "total": 1e4}
    for name, factor in slips.items():
        table.loc[rng.random(n) < 0.02, name] *= factor
    for name, code in {"rating": -9, "a": 777, "site": None, "on": np.nan}.items():
        table.loc[rng.random(n) < 0.02, name] = code
    swapped = rng.random(n) < 0.01
    table.loc[swapped, ["a", "time"]] = table.loc[swapped, ["time", "a"]].to_numpy()
    return table


def differing(ours, theirs):
    return (~np.isclose(ours, theirs, rtol=1e-4, atol=1e-4)).any(1).mean()


@pytest.mark.parametrize(
    ("n", "p", "noise"), [(1000, 1, 1), (1000, 20, 0.5), (1000, 12, 0.02), (50, 80, 0.5)]
)
def test_it_does_what_transform_does(n, p, noise, rng):
    X = dirty(rng, n + 2000, p, noise)
    cleaner = crm_xp.CellCleaner().fit(X[:n])
    cleaned, flags = to_torch(cleaner, return_flags=True)(torch.asarray(X[n:]))
    assert differing(cleaned, cleaner.transform(X[n:])) <= 0.004
    assert differing(flags, cleaner.clean(X[n:])[1]) <= 0.004
    assert flags.sum() > 20


def test_long_rows_are_cleaned_alike_and_exported(rng):
    X = dirty(rng, 2000, 104)
    cleaner, new = crm_xp.CellCleaner().fit(X[:1000]), torch.asarray(X[1000:])
    module = to_torch(cleaner)
    assert differing(module(new), cleaner.transform(X[1000:])) <= 0.004
    brief, batch = to_torch(cleaner, slots=6, moves=1), {0: torch.export.Dim("batch")}
    program = torch.export.export(brief, (new[:9],), dynamic_shapes=[batch])
    same(program.module()(new), brief(new))


def test_a_table_with_many_gaps_gets_more_slots(rng):
    X = np.where(rng.random((2000, 20)) < 0.3, np.nan, dirty(rng, 2000, 20))
    cleaner = crm_xp.CellCleaner().fit(X[:1000])
    assert (
        differing(to_torch(cleaner)(torch.asarray(X[1000:])), cleaner.transform(X[1000:])) <= 0.004
    )


@pytest.fixture(scope="module")
def learned():
    table = awkward(np.random.default_rng(0), 2500)
    options = {"missing_values": {"a": 777}, "bounds": {"c": (-30, 110)}}
    y = (
        table["b"].clip(0, 99)
        + (table["site"] == "port")
        + np.random.default_rng(1).normal(size=2500)
    )
    fit = crm_xp.conditional_regression(table[:1500], y[:1500], **options)
    return find_cells(table[:1500], **options), fit, table[1500:]


def test_it_covers_labels_codes_bounds_structure_and_faults(learned):
    cells, fit, new = learned
    model = cells._cleaner.model.cells
    assert all((model.relations, model.faults.reach, model.structure))
    assert {"swap", "decimal slip", "code", "out of bounds"} <= set(cells.explain(new)["cause"])
    module = to_torch(cells)
    X = module.encode(new)
    assert differing(module(X), module.encode(cells.clean(new)[0])) <= 0.004
    assert differing(to_torch(fit, clean=True)(X), fit.predict(new)[:, None]) <= 0.004


@pytest.fixture(scope="module")
def full(learned):
    """With few moves, as tracing takes a second for every hundred operations."""
    module = to_torch(learned[0], slots=3, moves=2, restart=False)
    return module, module.encode(learned[2][:40]).float()


@pytest.fixture(scope="module")
def wide():
    X = dirty(np.random.default_rng(0), 60, 24)
    return to_torch(find_cells(X[:20])), torch.asarray(X[20:]).float()


@pytest.fixture(params=["full", "wide"])
def small(request):
    return request.getfixturevalue(request.param)


def exported(module, X):
    """The program for any number of rows, once it is seen to give the module's answers."""
    shapes = ({0: torch.export.Dim("rows")},)
    program = torch.export.export(module.eval(), (X[:8],), dynamic_shapes=shapes)
    same(program.module()(X), module(X))
    return program


@pytest.mark.slow
def test_it_compiles_as_one_graph(small):
    module, X = small
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        same(torch.compile(module, fullgraph=True, backend="eager")(X), module(X))


@pytest.mark.slow
def test_the_wide_model_exports_with_a_dynamic_batch(wide):
    exported(*wide)


@pytest.mark.slow
def test_it_exports_with_a_dynamic_batch_and_runs_in_onnx_runtime(full, tmp_path):
    onnxruntime, (module, X) = pytest.importorskip("onnxruntime"), full
    program = exported(module, X)
    with warnings.catch_warnings(action="ignore"):
        torch.onnx.export(program, f=tmp_path / "m.onnx", verbose=False, optimize=False)
    session = onnxruntime.InferenceSession(tmp_path / "m.onnx")
    for rows in (X, X[:1]):
        assert_allclose(session.run(None, {"x": rows.numpy()})[0], module(rows), 1e-3, 1e-3)


def test_it_takes_any_leading_dimensions_and_vmap(small):
    module, X = small
    expected = module(X)
    same(module(X.reshape(4, 10, -1)), expected.reshape(4, 10, -1))
    same(module(X[3]), expected[3])
    assert module(X[:0]).shape == X[:0].shape
    same(torch.vmap(module)(X), expected)


def test_gradients_pass_through_the_good_cells(learned):
    cells, fit, new = learned
    X = to_torch(cells).encode(new)
    for result, slopes in ((cells, 1.0), (fit, fit.coef)):
        tracked = X.clone().requires_grad_()
        values, flags = to_torch(result, clean=True, return_flags=True)(tracked)
        values.sum().backward()
        assert_array_equal(tracked.grad, np.where(flags | X.isnan() | (X == 777), 0, slopes))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_and_autocast(dtype, rng):
    X = torch.asarray(dirty(rng, 600, 6, 0.1)).float()
    module = to_torch(find_cells(X))
    narrowed = copy.deepcopy(torch.nn.Sequential(module)).to(dtype)
    same(narrowed(X.to(dtype)), module(X.to(dtype).float()).to(dtype), atol=0, rtol=0)
    with torch.autocast("cpu", dtype):
        cleaned = module(X)
    same(cleaned, module(X), atol=0, rtol=0)


def test_a_state_loads_into_another_module_of_its_width_and_kind(learned, rng):
    cells, fit, new = learned
    network, stored = torch.nn.Sequential(to_torch(cells)), io.BytesIO()
    X = network[0].encode(new)
    torch.save(network.state_dict(), stored)
    state = torch.load(io.BytesIO(stored.getvalue()), weights_only=True)
    other = torch.nn.Sequential(to_torch(find_cells(dirty(rng, 300, X.shape[1]))))
    other.load_state_dict(state)
    same(other(other[0].encode(new)), network(X))
    assert not list(other.parameters())
    for wrong in (to_torch(fit, clean=True), to_torch(find_cells(dirty(rng, 300, 3)))):
        with pytest.raises(crm_xp.InputError, match="cleaner with 9 features"):
            torch.nn.Sequential(wrong).load_state_dict(state)


def test_it_follows_its_device_and_never_waits(small):
    module, X = small
    assert copy.deepcopy(module).to("meta")(X.to("meta")).shape == X.shape


def test_cells_beyond_the_slots_get_their_medians(rng):
    X = dirty(rng, 1000, 12)
    row = torch.full((12,), 1.5, dtype=torch.float64)
    row[[0, 3, 5, 7]] = torch.asarray([torch.nan, 40, torch.inf, -30], dtype=row.dtype)
    cleaned, flags = to_torch(find_cells(X), slots=2, return_flags=True)(row)
    assert flags.nonzero()[:, 0].tolist() == [3, 5, 7]
    assert (cleaned[[0, 3]] > 0.8).all()
    assert_allclose(cleaned[[5, 7]], np.nanmedian(X, 0)[[5, 7]])


def test_what_cannot_be_done_is_refused(rng):
    X, y = rng.normal(size=(100, 3)), rng.normal(size=100)
    with pytest.raises(crm_xp.InputError, match="no cell model"):
        to_torch(crm_xp.crm(X, y), clean=True)
    with pytest.raises(crm_xp.InputError, match="clean=True"):
        to_torch(crm_xp.conditional_regression(X, y), return_flags=True)
    with pytest.raises(crm_xp.InputError, match="3 features"):
        to_torch(find_cells(X))(torch.zeros(2, 4))


def test_a_stored_state_still_loads(rng):
    stored = torch.load(stored_fits.FOLDER / "module-format-2.pt", weights_only=True)
    module = to_torch(find_cells(rng.normal(size=(50, 7))))
    module.load_state_dict(stored["state"])
    same(module(stored["rows"]), stored["cleaned"])
