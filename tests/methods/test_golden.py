"""Refits give the recorded answers. After a change of method, run ``make golden``."""

import pytest
from numpy.testing import assert_allclose

from tests import golden_refits
from tests.golden_refits import TABLES, methods_for


@pytest.mark.parametrize(("table", "method"), [(t, m) for t in TABLES for m in methods_for(t)])
def test_a_refit_gives_the_recorded_answers(table, method):
    recorded = golden_refits.read(table)
    found = {f"{method}: {key}": v for key, v in golden_refits.answers(table, method).items()}
    assert list(found) == [key for key in recorded if key.startswith(f"{method}: ")]
    for key, values in found.items():
        assert_allclose(values, recorded[key], rtol=1e-5, atol=1e-6, err_msg=key)
