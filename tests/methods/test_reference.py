"""Agreement with R. See reference/README.md."""

import json
from contextlib import nullcontext

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import crm_xp
from tests.helpers import REAL, ROOT, SYNTHETIC, all_coef, least_squares, load_reference
from tests.plain_crm import expected_values

CRM_CASES = [(name, v) for name in [*SYNTHETIC, "study", "topgear"] for v in ("crmreg", "paper")]


@pytest.mark.parametrize(
    ("name", "variant"),
    [*CRM_CASES, ("nutrients", "crmreg"), *((name, "guarded") for name in [*SYNTHETIC, "study"])],
)
def test_crm(xp, name, variant):
    X, y, reference = load_reference(name)
    expected, start = reference.get(variant) or expected_values(name, variant), reference["start"]
    tied = pytest.warns(crm_xp.DataWarning, match="Over half of y")
    with tied if name == "nutrients" else nullcontext():
        fit = crm_xp.crm(
            xp(X),
            xp(y),
            variant=variant,
            outlyingness_factor=reference["outlyingness_factor"],
            start=(start["intercept"], start["coef"]),
        )
    assert_allclose(all_coef(fit), [expected["intercept"], *expected["coef"]], rtol=0, atol=1e-8)
    assert_allclose(xp.back(fit.weights), expected["weights"], rtol=0, atol=1e-8)
    assert fit.n_iter == expected["n_iter"]
    cells = np.zeros(X.shape, dtype=bool)
    where = tuple(np.transpose(expected["cells"]))
    cells[where] = True
    assert_array_equal(xp.back(fit.cell_outliers), cells)
    assert_allclose(xp.back(fit.imputed)[where], expected["imputed"], rtol=0, atol=1e-8)
    assert_array_equal(xp.back(fit.imputed)[~cells], X[~cells])


@pytest.mark.parametrize("name", [*SYNTHETIC, "study"])
def test_the_plain_version_regenerates_the_papers_values(name):
    ours, stored = expected_values(name, "paper"), load_reference(name)[2]["paper"]
    for key, values in ours.items():
        assert_allclose(values, stored[key], rtol=0, atol=1e-8, err_msg=key)


def test_table_2_of_the_paper_from_our_own_start(xp):
    X, y, _ = load_reference("nutrients")
    with pytest.warns(crm_xp.DataWarning, match="Over half of y"):
        fit = crm_xp.crm(xp(X), xp(y), variant="crmreg", outlyingness_factor=1)
    table = [-33.73173, 3.62970, 0.98341, 3.78561, 0.05336, -0.10999]
    assert_allclose(all_coef(fit), table, rtol=0, atol=1e-5)
    assert xp.back(fit.repaired_rows).sum() == 30


@pytest.mark.parametrize("name", SYNTHETIC)
def test_crmreg_variant_from_our_own_start(name):
    X, y, reference = load_reference(name)
    factor = reference["outlyingness_factor"]
    fit = crm_xp.crm(X, y, variant="crmreg", outlyingness_factor=factor)
    assert_allclose(fit.coef, reference["crmreg"]["coef"], rtol=1e-3)


def assert_same_qn(ours, theirs, n):
    """R sometimes returns the selected distance rounded to single precision."""
    factor = crm_xp.qn_scale(np.arange(n)) / _kth_gap(n)
    rounded = factor * np.float32(ours / factor).astype(float)
    assert np.all(np.minimum(abs(ours - theirs), abs(rounded - theirs)) <= 1e-12 * np.abs(theirs))


def _kth_gap(n):
    half = n // 2 + 1
    return 1 + np.searchsorted(np.cumsum(np.arange(n - 1, 0, -1)), half * (half - 1) // 2)


@pytest.mark.parametrize("name", SYNTHETIC + REAL)
def test_qn(xp, name):
    X, _, reference = load_reference(name)
    assert_same_qn(xp.back(crm_xp.qn_scale(xp(X))), reference["qn"], len(X))


def test_qn_of_short_vectors(xp):
    for case in json.loads((ROOT / "tests/reference/qn.json").read_text()):
        x = np.array(case["x"], dtype=float)
        assert_same_qn(float(crm_xp.qn_scale(xp(x))), case["qn"], len(x))


@pytest.mark.parametrize("name", [*SYNTHETIC, "hbk", "stackloss", "wood"])
def test_l1_median(xp, name):
    X, _, reference = load_reference(name)
    assert_allclose(xp.back(crm_xp.l1_median(xp(X))), reference["l1_median"], rtol=0, atol=1e-6)


@pytest.mark.parametrize("name", SYNTHETIC + REAL)
def test_lts(xp, name):
    X, y, reference = load_reference(name)
    expected, fit = reference["lts"], crm_xp.lts_regression(xp(X), xp(y))
    assert fit.h == expected["h"]
    squares = np.sort((y - fit.raw_intercept - X @ xp.back(fit.raw_coef)) ** 2)
    assert fit.objective == pytest.approx(squares[: fit.h].sum())
    assert fit.objective <= (1.05 if name in REAL else 1.15) * expected["objective"]
    kept = xp.back(fit.weights) == 1
    assert_allclose(all_coef(fit), least_squares(X[kept], y[kept]), rtol=1e-7)


@pytest.mark.parametrize("n_components", [1, 2])
def test_spadimo(xp, n_components):
    X, _, reference = load_reference("vertical")
    cases = [row for row in reference["spadimo"]["rows"] if row["n_components"] == n_components]
    weights, rows = xp(reference["spadimo"]["weights"]), [case["row"] for case in cases]
    result = crm_xp.spadimo(xp(X), weights, rows, n_components)
    for name in ("eta", "direction", "before", "after"):
        expected = [case[name] for case in cases]
        assert_allclose(xp.back(getattr(result, name)), expected, rtol=0, atol=1e-8)
    found = [np.flatnonzero(cells).tolist() for cells in xp.back(result.cell_outliers)]
    assert found == [case["columns"] for case in cases]


def test_ddc(any_xp):
    X, _, reference = load_reference("study")
    result, where = crm_xp.ddc(any_xp(X)), tuple(np.transpose(reference["ddc"]["cells"]))
    ours, theirs = any_xp.back(result.cell_outliers), np.zeros(X.shape, dtype=bool)
    theirs[where] = True
    assert (ours & theirs).sum() >= 0.9 * (ours | theirs).sum()
    assert np.median(abs(any_xp.back(result.imputed)[where] - reference["ddc"]["imputed"])) < 0.05


@pytest.mark.parametrize("name", SYNTHETIC + REAL)
def test_mm(xp, name):
    X, y, reference = load_reference(name)
    expected, fit = reference["mm"], crm_xp.mm_regression(xp(X), xp(y))
    errors = (all_coef(fit) - [expected["intercept"], *expected["coef"]]) / expected["se"]
    assert np.abs(errors).max() < 0.05
    assert fit.scale == pytest.approx(expected["scale"], rel=0.005)
    assert fit.converged
