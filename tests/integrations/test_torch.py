import pickle
import runpy
import subprocess
import sys
from contextlib import nullcontext

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import crm_xp
from tests.helpers import FITS, ROOT, all_coef, ordinary

torch = pytest.importorskip("torch")

every_fit = pytest.mark.parametrize("fit", FITS)
MODES = {
    "plain": nullcontext,
    "no_grad": torch.no_grad,
    "inference_mode": torch.inference_mode,
    "autocast": lambda: torch.autocast("cpu", torch.bfloat16),
}


@pytest.fixture
def data(rng):
    data = ordinary(rng)
    data.tensors = torch.asarray(data.X).float(), torch.asarray(data.y).float()
    return data


@every_fit
@pytest.mark.parametrize("mode", MODES)
@pytest.mark.slow
def test_a_fit_ignores_modes_and_leaves_no_trace(fit, mode, data):
    X, y = data.tensors
    expected, state = fit(X, y), torch.get_rng_state()
    tracked = X.T.contiguous().requires_grad_().T, y.clone().requires_grad_()
    with MODES[mode]():
        result = fit(*tracked)
        assert result.predict(X).dtype == torch.float32
    assert_allclose(all_coef(result), all_coef(expected), atol=1e-3)
    assert not any(getattr(value, "requires_grad", False) for value in vars(result).values())
    assert torch.equal(torch.get_rng_state(), state)

    new = torch.zeros(2, 6, requires_grad=True)
    (result.predict(new).sum() + crm_xp.to_torch(result)(new).sum()).backward()
    assert_allclose(new.grad[0], 2 * result.coef)


@every_fit
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision(fit, dtype, data):
    X, y = (tensor.to(dtype) for tensor in data.tensors)
    assert torch.equal(fit(X, y).coef, fit(X.float(), y.float()).coef)


@every_fit
def test_gradients_pass_a_missing_cell_by(fit, data):
    result = fit(data.X, data.y)
    new = torch.zeros(2, 6, dtype=torch.float64)
    new[0, 2] = torch.nan
    result.predict(new.requires_grad_()).sum().backward()
    assert_allclose(new.grad, np.where(new.isnan(), 0, result.coef))


def test_to_torch(data):
    fit, state = crm_xp.crm(*data.tensors), torch.get_rng_state()
    layer = crm_xp.to_torch(fit)
    assert type(layer) is torch.nn.Linear
    assert torch.equal(torch.get_rng_state(), state)
    torch.testing.assert_close(layer(data.tensors[0])[:, 0], fit.predict(data.tensors[0]))
    layer.weight.data.zero_()
    assert fit.coef.all()
    model = crm_xp.MMRegressor().fit(data.X, data.y)
    assert crm_xp.to_torch(model).weight.dtype == torch.float64


@every_fit
@pytest.mark.one_strict_device
def test_a_fit_predicts_on_any_backend_and_can_move_there(any_xp, fit, data):
    result = fit(*data.tensors)
    data.X[0, 0] = np.nan
    expected = result.predict(data.X)
    assert_allclose(any_xp.back(result.predict(any_xp(data.X))), expected, atol=1e-4)
    moved = fit(any_xp(data.clean), any_xp(data.y)).to("torch", "cpu")
    assert isinstance(moved.weights, torch.Tensor)
    assert data.error(moved) < 0.3


@pytest.mark.slow
def test_moved_models_open_without_torch(data, tmp_path):
    model = crm_xp.CRMRegressor(device=torch.device("cpu"), start=(3, torch.asarray(data.coef)))
    models = [model.fit(*data.tensors), *(fit(*data.tensors) for fit in FITS)]
    result = crm_xp.bootstrap(crm_xp.CRMRegressor(), *data.tensors, 3)
    moved = [model.to("numpy") for model in [*models, result]]
    assert isinstance(model.coef_, torch.Tensor)
    assert_array_equal(moved[0].coef_, model.coef_)
    (tmp_path / "models").write_bytes(pickle.dumps(moved))
    code = (
        "import pickle, sys\n"
        "*models, result = pickle.loads(open(sys.argv[1], 'rb').read())\n"
        "print(*(m.predict([[0] * 5 + [None]]).shape for m in models), result.conf_int().shape)\n"
        "print('torch' in sys.modules)"
    )
    command = [sys.executable, "-c", code, tmp_path / "models"]
    run = subprocess.run(command, capture_output=True, text=True, cwd=ROOT)
    assert run.stdout == "(1,) " * len(models) + "(7, 2)\nFalse\n", run.stderr


def test_unusable_tensors(data):
    X, y = data.tensors
    for message, pair in {"sparse": (X.to_sparse(), y), "device": (X, y.to("meta"))}.items():
        with pytest.raises(crm_xp.InputError, match=message):
            crm_xp.crm(*pair)


@pytest.mark.slow
def test_the_network_example_gains_from_cleaning():
    errors = runpy.run_path(str(ROOT / "examples/train_network.py"))["main"]()
    assert errors["cleaned data"] < errors["raw data"] / 2
