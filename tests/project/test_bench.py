import pytest

from bench import scale


@pytest.mark.slow
def test_the_scale_bench_runs_on_small_tables():
    pytest.importorskip("formulaic")
    usual = {"rows": 100, "columns": 3, "terms": 1, "groups": 10, "responses": 2}
    found = scale.measure(usual, repeats=1)
    assert len(found) == sum(map(len, scale.CASES.values()))
    assert (found > 0).all(axis=None)
