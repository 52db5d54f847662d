import re

import numpy as np
import pandas as pd
import pytest

import crm_xp
from tests.helpers import FITS, ordinary


@pytest.fixture
def data(rng):
    data = ordinary(rng, columns=[1])
    data.X[0, 3] = np.nan
    data.frame = pd.DataFrame(data.X, columns=["a", "<script>", "c", "d", "e", "f"])
    return data


def test_the_summary_reports_the_fit(data):
    fit = crm_xp.crm(data.frame, data.y)
    text = str(fit.summary())
    for name, value in zip(data.frame, fit.coef, strict=True):
        assert float(re.search(rf"^{name} +(\S+) ", text, re.M)[1]) == pytest.approx(value, 1e-4)
    facts = dict(re.findall(r"^(.+): +(\S+)", text, re.M))
    assert facts == {
        "Rows": "300",
        "Residual scale": f"{fit.scale:.4g}",
        "Robust R²": f"{fit.r_squared:.4f}",
        "Converged": "yes,",
        "Rejected rows": str(fit.rejected_rows.sum()),
        "Repaired rows": str(fit.repaired_rows.sum()),
        "Flagged cells": str(fit.cell_outliers.to_numpy().sum()),
        "Most flagged": "<script>",
        "Missing cells": "1",
    }


@pytest.mark.parametrize("fit", FITS)
def test_robust_r_squared_is_that_of_the_clean_model(fit, data):
    data.y[:20] += 100
    expected = 1 - 0.25 / (0.25 + data.mean.var())
    assert fit(data.X, data.y).r_squared == pytest.approx(expected, abs=0.01)


def test_html_escapes_names(data):
    result = crm_xp.bootstrap(crm_xp.CRMRegressor(), data.frame, data.y, 5)
    for summary in (result.summary(), result.fit.summary()):
        assert "<script>" not in summary._repr_html_()
        assert summary._repr_html_().count("&lt;script&gt;") == 2


@pytest.mark.parametrize("fit", FITS)
@pytest.mark.one_strict_device
@pytest.mark.beyond_numpy(fit=[crm_xp.crm, crm_xp.mm_regression])
def test_repr_is_short_on_every_backend(any_xp, fit, data):
    result = fit(any_xp(data.X), any_xp(data.y))
    assert "300 x 6" in repr(result)
    assert len(repr(result)) < 110
    assert "x5" in str(result.summary())
