"""A label with hundreds of levels gets the advice to absorb it."""

import numpy as np
import pandas as pd
import pytest

import crm_xp


@pytest.mark.parametrize("method", [crm_xp.mm_regression, crm_xp.conditional_regression])
@pytest.mark.parametrize(
    ("dtype", "y", "kind"),
    [
        (str, "y", crm_xp.InputError),
        ("category", "y", crm_xp.DataWarning),
        (str, "y ~ x + firm", crm_xp.InputError),
        ("category", "y ~ I(x**2) + firm", crm_xp.DataWarning),
    ],
)
def test_the_advice_comes_before_the_fit(method, dtype, y, kind, rng):
    firm = pd.Series([f"firm {k}" for k in np.arange(600) // 3], dtype=dtype)
    table = pd.DataFrame({"x": rng.normal(size=600), "y": rng.normal(size=600), "firm": firm})
    # The tests turn a warning into an error, which spares them the slow fit.
    with pytest.raises(kind, match=r"200 .* absorb='firm' or the formula y ~ x \| firm"):
        method(table, y)


def test_a_label_that_never_repeats_cannot_be_absorbed(rng):
    table = pd.DataFrame({"y": rng.normal(size=300), "id": [f"row {k}" for k in range(300)]})
    with pytest.raises(crm_xp.InputError, match=r"categorical dtype\.$"):
        crm_xp.mm_regression(table, "y")
