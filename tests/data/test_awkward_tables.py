"""The faults of ordinary tables. Expected values come from the true model."""

import re
import warnings
from contextlib import contextmanager

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import crm_xp
from crm_xp import DataWarning, InputError
from tests.helpers import CELLWISE, FITS, all_coef, contaminate, host, ordinary

RIGHT = 0.3
every_fit = pytest.mark.parametrize("fit", FITS)
cellwise_fits = pytest.mark.parametrize("fit", CELLWISE)


@contextmanager
def quietly():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", crm_xp.CRMWarning)
        yield


@every_fit
@pytest.mark.parametrize("fault", ["shifted y", "bad cells"])
@pytest.mark.beyond_numpy(fault=["bad cells"])
def test_an_exact_relation_is_the_answer(xp, fit, fault, rng):
    data = ordinary(rng, noise=0, share=0.08 * (fault == "bad cells"))
    data.y[:45] += 20 * (fault == "shifted y")
    result = fit(xp(data.X), xp(data.y))
    assert_allclose(all_coef(result), [3, *data.coef], rtol=0, atol=1e-6)
    on_it = (data.y == data.mean) & ~data.cells.any(axis=1)
    assert host(result.weights)[on_it].mean() > 0.99
    assert not host(result.weights)[data.y != data.mean].any()


@every_fit
@pytest.mark.filterwarnings("ignore:The conditional method assumes")
def test_a_mostly_constant_response(xp, fit, rng):
    X = rng.normal(size=(300, 6))
    y = np.maximum(2 * X[:, 0] - 0.5, 0)
    with pytest.warns(DataWarning, match="Over half of y"):
        coef = host(fit(xp(X), xp(y)).coef)
    assert coef[0] > 0.3
    assert np.abs(coef[1:]).max() < 0.15


@every_fit
@pytest.mark.filterwarnings("ignore:The conditional method assumes")
@pytest.mark.one_strict_device
def test_a_constant_response(any_xp, fit, rng):
    with pytest.warns(DataWarning, match="y is constant"):
        result = fit(any_xp(ordinary(rng).X), any_xp(np.full(300, 2.5)))
    assert_array_equal(all_coef(result), [2.5, 0, 0, 0, 0, 0, 0])
    assert result.converged


@every_fit
def test_tied_columns(xp, fit, rng):
    clean = rng.normal(size=(300, 6))
    clean[:, 0] *= rng.random(300) < 0.25
    clean[:, 1] = rng.choice([1, 2, 3], 300, p=[0.7, 0.2, 0.1])
    data = contaminate(clean, rng)
    result = fit(xp(data.X), xp(data.y))
    assert data.error(result) < RIGHT
    if fit in CELLWISE:
        deviations = (data.X - host(result.imputed))[:, 2:] / crm_xp.qn_scale(data.X[:, 2:])
        assert_allclose(host(result.cell_deviations)[:, 2:], deviations)
        assert host(result.cell_outliers)[data.cells].mean() > 0.8


@every_fit
@pytest.mark.parametrize("rare_baseline", [False, True])
@pytest.mark.slow
def test_rare_levels_for_any_seed(fit, rare_baseline):
    for seed in range(15):
        rng = np.random.default_rng(seed)
        level = rng.permutation(np.repeat(range(5), [150, 141, 3, 3, 3]))
        dummies = np.eye(5)[level][:, :4] if rare_baseline else np.eye(5)[level][:, 1:]
        coef = [1, -2, 1.5, 1, 2, -1, 2, -8, 10, 6]
        data = contaminate(np.c_[rng.normal(size=(300, 6)), dummies], rng, coef, columns=6)
        result = fit(data.X, data.y, random_state=seed)
        assert data.error(result) < RIGHT
        if fit in CELLWISE:
            assert not result.cell_outliers[:, 6:].any()
            assert_array_equal(result.imputed[:, 6:], dummies)


@cellwise_fits
def test_protected_columns_are_never_flagged(xp, fit, rng):
    data = ordinary(rng)
    result = fit(xp(data.X), xp(data.y), protect=[0, -1])
    flagged = host(result.cell_outliers)
    assert not flagged[:, [0, 5]].any()
    assert flagged[:, 1:5][data.cells[:, 1:5]].all()
    assert data.error(result) < RIGHT
    assert not host(fit(xp(data.X), xp(data.y), protect=range(6)).cell_outliers).any()


@every_fit
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.beyond_numpy(dtype=["float32"])
def test_redundant_columns(xp, fit, dtype, rng):
    normal, one_hot = rng.normal(size=(300, 4)), np.eye(3)[rng.integers(0, 3, 300)]
    clean = np.c_[normal, one_hot, np.full(300, 7.0), 2 * normal[:, 1]]
    # Bad cells in the copy and in its source hide the redundancy from a plain rank test.
    data = contaminate(clean, rng, [1, 2, -1, 1, 2, 0, -1, 0, 0], columns=[0, 1, 2, 3, 8])
    with pytest.warns(DataWarning, match="columns 6, 7, 8 "):
        result = fit(xp(data.X.astype(dtype)), xp(data.y.astype(dtype)))
    assert_array_equal(host(result.coef)[6:], 0)
    assert data.error(result) < RIGHT


@every_fit
@pytest.mark.beyond_numpy(fit=[crm_xp.crm])
def test_units_do_not_matter(xp, fit, rng):
    data = ordinary(rng)
    unit, offset = np.array([1e-9, 1e-4, 1, 1e5, 1e11, 120]), np.array([0, 0, 0, 0, 0, 1.7e9])
    tidy, messy = fit(data.X, data.y), fit(xp(data.X * unit + offset), xp(data.y))
    assert_allclose(host(messy.coef) * unit, tidy.coef, rtol=1e-6)
    assert_allclose(messy.predict(data.clean * unit + offset), tidy.predict(data.clean), atol=1e-5)


@every_fit
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("fill", [-9999, 9.97e36])
@pytest.mark.one_strict_device
@pytest.mark.beyond_numpy(dtype=["float32"], fill=[9.97e36])
def test_fill_values(any_xp, fit, dtype, fill, rng):
    data = ordinary(rng, coef=[1, -2, 1.5, 2, -1, 0])
    filled = rng.random(data.X.shape) < 0.01
    filled[3] = True
    y = np.where(np.arange(300) == 5, fill, data.y)
    result = fit(any_xp(np.where(filled, fill, data.X).astype(dtype)), any_xp(y.astype(dtype)))
    assert data.error(result) < RIGHT
    assert host(result.weights)[5] == 0
    if fit in CELLWISE:
        assert host(result.cell_outliers)[filled].all()
        assert np.abs(host(result.imputed)).max() < 15
        assert np.isfinite(host(result.cell_deviations)).all()


@every_fit
@pytest.mark.one_strict_device
def test_missing_cells(any_xp, fit, rng):
    data = ordinary(rng)
    missing = rng.random(data.X.shape) < 0.03
    result = fit(any_xp(np.where(missing, np.nan, data.X)), any_xp(data.y))
    assert data.error(result) < RIGHT
    if fit in CELLWISE:
        assert np.isfinite(host(result.imputed)).all()
        assert not host(result.cell_outliers)[missing].any()
        assert not host(result.cell_deviations)[missing].any()


@every_fit
def test_masked_cells_are_missing(fit, rng):
    data = ordinary(rng)
    masked = np.ma.masked_array(data.X, rng.random(data.X.shape) < 0.03)
    assert_array_equal(fit(masked, data.y).coef, fit(masked.filled(np.nan), data.y).coef)


@every_fit
@pytest.mark.one_strict_device
def test_predict_fills_missing_cells_from_the_rest_of_the_row(any_xp, fit, rng):
    clean = rng.normal(size=(1000, 1)) + 0.2 * rng.normal(size=(1000, 4))
    data = contaminate(clean, rng, [2, 1, 1, 1])
    new = np.where(np.arange(4) == 0, np.nan, clean)
    predicted = any_xp.back(fit(any_xp(data.X), any_xp(data.y)).predict(any_xp(new)))
    assert np.sqrt(np.mean((predicted - data.mean) ** 2)) < 0.7  # The median would give 2.


@every_fit
def test_no_row_is_complete(xp, fit, rng):
    clean = rng.normal(size=(300, 1)) + 0.3 * rng.normal(size=(300, 6))
    data = contaminate(clean, rng, [1, 0.5, 1, 0.5, 1, 0.5])
    data.X[np.arange(300), np.arange(300) % 6] = np.nan
    with quietly():
        assert data.error(fit(xp(data.X), xp(data.y))) < RIGHT


@cellwise_fits
def test_a_missing_dummy_becomes_0_or_1(fit, rng):
    data = contaminate(np.c_[rng.normal(size=(300, 3)), np.arange(300) % 2], rng, columns=3)
    data.X[:30, 3] = np.nan
    assert set(fit(data.X, data.y).imputed[:, 3]) == {0, 1}


@every_fit
@pytest.mark.parametrize("shape", ["repeated rows", "one predictor", "600 x 149"])
def test_awkward_shapes(fit, shape, rng):
    if shape == "600 x 149":
        data = ordinary(rng, 600, 149, noise=0.2)
    else:
        data = ordinary(rng, p=1 if shape == "one predictor" else 6)
    copies = 5 if shape == "repeated rows" else 1
    assert data.error(fit(np.tile(data.X, (copies, 1)), np.tile(data.y, copies))) < RIGHT


@cellwise_fits
def test_clean_wide_data_is_left_alone(fit, rng):
    data = ordinary(rng, 100, 25, share=0)
    assert fit(data.X, data.y).cell_outliers.mean() < 0.01


@every_fit
@pytest.mark.slow
def test_many_float32_rows_far_from_zero(fit, rng):
    data = contaminate(rng.normal(100, 1, (500_000, 10)), rng)
    result = fit(data.X.astype(np.float32), data.y.astype(np.float32))
    assert result.coef.dtype == np.float32
    assert_allclose(result.coef, data.coef, atol=0.01)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


FORMS = {
    "int64": lambda X, y: (X.astype(np.int64), y.astype(np.int64)),
    "uint8": lambda X, y: (X.astype(np.uint8), y),
    "big-endian": lambda X, y: (X.astype(">f8"), y.astype(">i4")),
    "objects": lambda X, y: (X.astype(object), y.astype(object)),
    "lists": lambda X, y: (X.tolist(), y.tolist()),
    "read-only": lambda X, y: (read_only(X), read_only(y)),
    "column-major": lambda X, y: (np.asfortranarray(X), y),
    "strided": lambda X, y: (np.repeat(X[::-1], 2, axis=1)[::-1, ::2], np.repeat(y, 2)[::2]),
    "y as a column": lambda X, y: (X, y[:, None]),
}


@pytest.fixture
def whole_numbers(rng):
    data = ordinary(rng)
    return np.round(10 * data.X + 50), np.round(10 * data.y)


@every_fit
@pytest.mark.slow
def test_the_form_of_the_input_does_not_matter(fit, whole_numbers):
    expected = all_coef(fit(*whole_numbers))
    for name, form in FORMS.items():
        assert_allclose(all_coef(fit(*form(*whole_numbers))), expected, rtol=1e-9, err_msg=name)


@pytest.mark.parametrize("form", FORMS)
def test_any_form_can_be_sent_to_torch(form, whole_numbers):
    pytest.importorskip("torch")
    fit = crm_xp.crm(*FORMS[form](*whole_numbers), backend="torch", device="cpu")
    assert_allclose(all_coef(fit), all_coef(crm_xp.crm(*whole_numbers)), rtol=1e-7)


@every_fit
def test_half_precision_is_fitted_as_float32(fit, whole_numbers):
    half, single = (fit(*(a.astype(t) for a in whole_numbers)) for t in (np.float16, np.float32))
    assert_array_equal(half.coef, single.coef, strict=True)


@every_fit
@pytest.mark.beyond_numpy(fit=[crm_xp.crm])
def test_booleans(xp, fit, rng):
    X = rng.random((300, 4)) < 0.5
    y = X @ [1, 2, -3, 4] + 0.5 * rng.normal(size=300)
    assert_allclose(host(fit(xp(X), xp(y)).coef), fit(X.astype(float), y).coef, atol=1e-8)


def test_many_rows_of_int32(rng):
    data = ordinary(rng, 50_000)
    X = (1000 * data.X).astype(np.int32)
    assert_array_equal(crm_xp.crm(X, data.y).coef, crm_xp.crm(X.astype(float), data.y).coef)


def with_value(array, index, value):
    array = array.astype(object if isinstance(value, str) else float)
    array[index] = value
    return array


REFUSALS = {
    "infinite in row 4, column 2.*NaN": lambda X, y: (with_value(X, (4, 2), -np.inf), y),
    "y is missing .* row 7.*Drop": lambda X, y: (X, with_value(y, 7, np.nan)),
    "y is infinite in row 7.*Drop": lambda X, y: (X, with_value(y, 7, np.inf)),
    "only missing values in column 3: drop": lambda X, y: (with_value(X, np.s_[:, 3], np.nan), y),
    "X has no rows": lambda X, y: (X[:0], y[:0]),
    "X has no columns": lambda X, y: (X[:, :0], y),
    "X has 300 rows but y has 299": lambda X, y: (X, y[1:]),
    "X must be 2-dimensional.*reshape": lambda X, y: (X[:, 0], y),
    "y must be a vector": lambda X, y: (X, X[..., None]),
    "Complex.*real part": lambda X, y: (X.astype(np.complex64), y),
    "7 rows .* for 7 coefficients": lambda X, y: (X[:7], y[:7]),
}
HOST_REFUSALS = {
    "sparse.*toarray": lambda X, y: (scipy.sparse.csr_array(X), y),
    "row 2, column 1 holds 'n/a'": lambda X, y: (with_value(X, (2, 1), "n/a"), y),
    "same length": lambda X, y: ([[1, 2], [3]], y),
    "datetime64.*seconds": lambda X, y: (X.astype(int).astype("datetime64[s]"), y),
}


@every_fit
def test_unusable_input_is_refused_with_the_place_and_the_remedy(any_xp, fit, rng):
    data = ordinary(rng)
    for message, spoil in REFUSALS.items():
        with pytest.raises(InputError, match=message):
            fit(*map(any_xp, spoil(data.X, data.y)))
    for message, spoil in HOST_REFUSALS.items():
        with pytest.raises(InputError, match=message):
            fit(*spoil(data.X, data.y))


@every_fit
def test_two_devices_are_refused(fit, rng):
    strict, data = pytest.importorskip("array_api_strict"), ordinary(rng)
    with pytest.raises(InputError, match=r"different devices.*move y"):
        fit(strict.asarray(data.X, device=strict.Device("device1")), strict.asarray(data.y))


@every_fit
def test_few_rows_give_a_fit_and_a_warning(fit, rng):
    data = ordinary(rng, 13, share=0)
    with pytest.warns(crm_xp.CRMWarning) as caught:
        assert np.isfinite(all_coef(fit(data.X, data.y))).all()
    assert "13 rows for 7 coefficients" in str(caught[0].message)


@pytest.mark.parametrize("value", [np.nan, 9])
def test_too_many_damaged_rows_warn(value, rng):
    data = ordinary(rng, share=0)
    data.X[np.arange(135), np.arange(135) % 6] = value
    with pytest.warns(DataWarning, match="needs half the rows clean"):
        crm_xp.crm(data.X, data.y)


COLUMNS = {
    "normal": lambda rng, X: rng.normal(size=len(X)),
    "cauchy": lambda rng, X: rng.standard_cauchy(len(X)),
    "mostly zeros": lambda rng, X: rng.exponential(size=len(X)) * (rng.random(len(X)) < 0.25),
    "levels": lambda rng, X: rng.choice([1, 2, 3], len(X), p=[0.7, 0.2, 0.1]),
    "rare dummy": lambda rng, X: rng.permutation(len(X)) < 2,
    "constant": lambda rng, X: np.full(len(X), rng.choice([0, 5])),
    "copy": lambda rng, X: 2 * X[:, -1],
    "tiny": lambda rng, X: 1e-9 * rng.normal(size=len(X)),
    "huge": lambda rng, X: 1e11 * rng.normal(size=len(X)),
    "timestamp": lambda rng, X: 1.7e9 + 60 * rng.integers(0, 50, len(X)),
}
RESPONSES = {
    "noisy": lambda rng, signal: signal + rng.normal(size=len(signal)),
    "exact": lambda rng, signal: signal,
    "mostly tied": lambda rng, signal: np.maximum(signal, np.quantile(signal, 0.7)),
    "constant": lambda rng, signal: 0 * signal,
    "filled": lambda rng, signal: np.where(rng.random(len(signal)) < 0.2, 9.97e36, signal),
}


@every_fit
@settings(max_examples=120)
@given(
    seed=st.integers(0, 2**32 - 1),
    n=st.integers(1, 80),
    kinds=st.lists(st.sampled_from(list(COLUMNS)), min_size=1, max_size=6),
    response=st.sampled_from(list(RESPONSES)),
    faults=st.lists(st.sampled_from([np.nan, np.nan, -9999, 9.97e36, 9]), max_size=3),
    share=st.sampled_from([0.02, 0.1, 0.6]),
    dtype=st.sampled_from(["float64", "float32"]),
    intercept=st.booleans(),
)
@pytest.mark.slow
def test_any_mixture_gives_a_finite_fit_or_our_own_error(
    fit, seed, n, kinds, response, faults, share, dtype, intercept
):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 1))
    for kind in kinds:
        X = np.c_[X, COLUMNS[kind](rng, X)]
    X = X[:, 1:]
    y = RESPONSES[response](
        rng, ((X - X.mean(axis=0)) / (1e-12 + X.std(axis=0))) @ rng.normal(size=len(kinds))
    )
    for fault in faults:
        X[rng.random(X.shape) < share] = fault
    X, y = read_only(X.astype(dtype)), read_only(y.astype(dtype))
    before = X.tobytes(), y.tobytes()
    try:
        with quietly():
            result = fit(X, y, fit_intercept=intercept)
    except InputError as error:
        refusal = str(error)
    else:
        refusal = None
        public = (value for name, value in vars(result).items() if not name.startswith("_"))
        assert all(np.isfinite(value).all() for value in public)
    assert refusal is None or re.search(
        "coefficients, and|only missing|Every column|overflow float32|no normal model", refusal
    )
    assert (X.tobytes(), y.tobytes()) == before
