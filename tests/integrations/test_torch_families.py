"""A family's fit as a module gives the means that ``predict`` gives."""

import io
import pickle
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import crm_xp
from crm_xp import to_torch
from tests.integrations.families import outcomes

torch = pytest.importorskip("torch")
same = torch.testing.assert_close

pytestmark = pytest.mark.filterwarnings("ignore::crm_xp.DataWarning")
either_kind = pytest.mark.parametrize("clean", [False, True])


@pytest.fixture(scope="module", params=["binomial", "poisson"])
def fitted(request):
    """A fit, and new rows. The columns are not in standard units, and one has a declared code."""
    rng = np.random.default_rng(0)
    data = outcomes(rng, request.param, 600)
    X = np.where(rng.random((600, 4)) < [0.02, 0, 0, 0], -99, 20 + 3 * data.X)
    options = {"family": request.param, "offset": data.offset[:300], "missing_values": [-99]}
    fit = crm_xp.conditional_regression(X[:300], data.y[:300], **options)
    return fit, *map(torch.asarray, (X[300:], 20 + 3 * data.clean[300:], data.offset[300:]))


def test_it_cleans_as_predict_does(fitted):
    fit, dirty, clean, offset = fitted
    X = dirty.clone().requires_grad_()
    mean, flags = to_torch(fit, clean=True, return_flags=True)(X, offset)
    same(mean[:, 0], fit.predict(dirty, offset=offset))
    errors = (dirty - clean).abs().nan_to_num() * (dirty != -99)
    assert flags[errors > 18].all()
    assert flags[errors == 0].float().mean() < 0.01
    mean.sum().backward()
    assert not X.grad[flags | X.isnan()].any()
    assert X.grad.any()
    doubtful = (X.grad == 0) & ~X.isnan() & (dirty != -99)
    assert (doubtful & ~flags).any()  # A cell that is more likely good is softened, not flagged.


def test_without_cleaning_it_is_a_trainable_linear_and_a_link(fitted):
    fit, _, X, offset = fitted
    module, X = to_torch(fit), X.clone().requires_grad_()
    mean, expected = module(X, offset)[:, 0], fit.predict(X, False, offset)
    same(mean, expected)
    same(torch.autograd.grad(expected.sum(), X), torch.autograd.grad(mean.sum(), X))
    module(X, offset).sum().backward()
    assert [part.grad.all() for part in module.parameters()] == [True, True]


@either_kind
def test_an_offset_is_a_number_or_one_for_each_row(fitted, clean):
    fit, _, X, offset = fitted
    module, X, offset = to_torch(fit, clean=clean, moves=1 if clean else None), X[:6], offset[:6]
    expected = module(X, offset)
    same(module(X, offset[:, None]), expected)
    same(module(X.reshape(2, 3, 4), offset.reshape(2, 3)), expected.reshape(2, 3, 1))
    same(module(X[0], float(offset[0])), expected[0])
    with pytest.raises(crm_xp.InputError, match="need theirs"):
        module(X)
    with pytest.raises(crm_xp.InputError, match="one for each row"):
        module(X, offset[None, :])


@either_kind
def test_a_state_and_a_pickle_bring_what_the_family_learned(clean, rng):
    X = rng.normal(size=(1000, 2))
    y = rng.random(1000) < expit(6 * X[:, 0])
    reversed_ = crm_xp.ConditionalClassifier().fit(X, y ^ (rng.random(1000) < 0.08))
    assert "Reversed labels" in str(reversed_.summary())
    module, stored = to_torch(reversed_, clean=clean), io.BytesIO()
    torch.save(module.state_dict(), stored)
    other = to_torch(crm_xp.ConditionalClassifier().fit(X[:100], y[:100]), clean=clean)
    other.load_state_dict(torch.load(io.BytesIO(stored.getvalue()), weights_only=True))
    for own in (other, pickle.loads(pickle.dumps(module))):
        mean = own(torch.asarray(X[:50])).detach()
        assert_allclose(mean, reversed_.predict_proba(X[:50], clean)[:, 1:])
    with pytest.raises(crm_xp.InputError, match="had no offset"):
        module(torch.asarray(X), 1.0)


@either_kind
def test_a_state_with_an_offset_is_refused_by_a_module_with_none(fitted, clean):
    fit = fitted[0]
    plain = replace(fit, _family=replace(fit._family, has_offset=False))
    with pytest.raises(crm_xp.InputError, match=f"{fit.family} .* with an offset"):
        to_torch(plain, clean=clean).load_state_dict(to_torch(fit, clean=clean).state_dict())


def test_the_linear_follows_a_network_into_half_precision(fitted):
    fit, _, X, _ = fitted
    module, X = to_torch(fit).half(), X.half()
    assert module.linear.weight.dtype == module(X, 0).dtype == torch.float16
