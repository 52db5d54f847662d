"""Pickles of every release open, and give the answers that they gave then."""

import copy
import io
import pickle
import re
import warnings

import dask
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_equal

import crm_xp
from crm_xp import _format
from crm_xp._core.backends import HOST
from crm_xp._data.inputs.table import read_new_rows
from tests import stored_dask_fits, stored_fits
from tests.helpers import ordinary, run_afresh

#: Format 2 took a formula's terms at the imputations, and not at their expectations. So these new
#: rows had wrong answers. They lack `a`, which has a spline; `b`, which is squared; or one of `c`
#: and `site`, which are multiplied.
LACKING_A, LACKING_B, LACKING_C, LACKING_SITE = [0, 9, 18, 27], [5], [15], [7]
CORRECTED = {
    "format-2-frames": {
        ("formula", "predict"): LACKING_A + LACKING_B,
        ("formula", "predict uncleaned"): LACKING_B + LACKING_SITE,
        ("formula", "predict_interval"): LACKING_A + LACKING_B + LACKING_C + LACKING_SITE,
    }
}


def assert_says_all_of(summary, known):
    """A later release may add lines to a summary."""

    def lines(text):
        return {" ".join(line.split()) for line in re.split(r"\n|</?tr>", text)}

    assert lines(known) <= lines(summary)


def assert_same(ours, expected, where):
    if isinstance(expected, dict):
        # A later release may add a column to a table.
        for key in expected:
            assert_same(ours[key], expected[key], f"{where}, {key}")
    elif isinstance(expected, list) and expected and not np.isscalar(expected[0]):
        for part, known in zip(ours, expected, strict=True):
            assert_same(part, known, where)
    elif where.endswith(("summary", ": to")):
        for text, known in zip(np.atleast_1d(ours), np.atleast_1d(expected), strict=True):
            assert_says_all_of(text, known)
    elif np.asarray(expected).dtype.kind == "f":
        assert_allclose(ours, expected, rtol=1e-7, atol=1e-9, err_msg=where)
    else:
        assert_equal(ours, expected, where)


def check_answers(entries, new, corrected=None):
    for name, (stored, answers) in entries.items():
        result = pickle.loads(stored)
        for opened in (result, pickle.loads(pickle.dumps(result))):
            asked = stored_fits.questions(opened, new)
            for key, expected in answers.items():
                # An estimator's repr shows the options that differ from today's defaults.
                if key == "repr" and hasattr(opened, "get_params"):
                    continue
                ours = stored_fits.plain(asked[key](opened))
                if rows := (corrected or {}).get((name, key)):
                    ours, expected = (np.delete(part, rows, axis=0) for part in (ours, expected))
                assert_same(ours, expected, f"{name}: {key}")


@pytest.fixture(autouse=True)
def quiet():
    with warnings.catch_warnings(action="ignore", category=crm_xp.DataWarning):
        yield


@pytest.mark.parametrize("path", sorted(stored_fits.FOLDER.glob("format-*")), ids=lambda p: p.stem)
@pytest.mark.slow
def test_every_result_of_every_release(path):
    entries, new = pickle.loads(path.read_bytes())
    check_answers(entries, stored_fits.table(new, "frames" in path.stem), CORRECTED.get(path.stem))


def test_a_stored_log_and_its_monitor():
    stored, answers = pickle.loads((stored_fits.FOLDER / "log-format-3.pickle").read_bytes())
    assert_same(stored_fits.answers_of_a_log(*pickle.loads(stored)), answers, "log")


def test_a_stored_formula_fit_gives_its_terms_their_expectations():
    entries, new = pickle.loads((stored_fits.FOLDER / "format-2-frames.pickle").read_bytes())
    (stored, recorded), new = entries["formula"], stored_fits.table(new, framed=True)
    fit, curved = pickle.loads(stored), LACKING_A + LACKING_B
    predicted, cleaned = fit.predict(new), fit.clean(new)[0]
    assert_same(fit.predict(cleaned, clean=False)[curved], recorded["predict"][curved], "imputed")

    # The terms are cubics at most, whose mean over a normal cell is their mean at m ± sd.
    with HOST.computing():
        errors = fit._cleaner.with_errors(read_new_rows(new, fit._schema)[0], soft=False)[1]
    for column, rows in {"a": LACKING_A, "b": LACKING_B}.items():
        sd = np.sqrt(errors.variance(1.0 * (np.array(fit._schema.features) == column)))
        sides = [cleaned.assign(**{column: cleaned[column] + step}) for step in (sd, -sd)]
        mean = np.mean([fit.predict(side, clean=False) for side in sides], axis=0)
        assert_same(predicted[rows], mean[rows], column)
    gaps = LACKING_B + LACKING_SITE
    assert_same(fit.predict(new, clean=False)[gaps], predicted[gaps], "uncleaned")
    limits = fit.predict_interval(new)
    assert_same(limits.mean(axis=1), predicted, "centres")
    # A curve's variance is no longer that of its tangent alone, which changes little.
    assert_allclose(np.diff(limits), np.diff(recorded["predict_interval"]), rtol=0.03)


def test_the_first_stored_fits():
    stored = pickle.loads((stored_fits.FOLDER / "fits-0.1.pickle").read_bytes())
    for model, predicted, summary in stored["fits"]:
        assert_allclose(model.predict(stored["X"]), predicted)
        assert_says_all_of(str(model.summary()), summary)
    for result, text in stored["others"]:
        assert repr(result) == text


def test_an_old_dask_fit_still_computes_its_lazy_fields():
    stored = pickle.loads((stored_fits.FOLDER / "dask-format-0.pickle").read_bytes())
    if stored["dask"] != dask.__version__:
        pytest.skip("Dask's graphs open only in the release that pickled them.")
    fit = pickle.loads(stored["fit"])
    for name, expected in stored["answers"].items():
        assert_same(getattr(fit, name).compute(), expected, name)
    assert_says_all_of(str(fit.summary()), stored["summary"])


@pytest.mark.parametrize("version", [1, 2])
def test_so_do_the_dask_fits_of_later_formats(version):
    stored = pickle.loads((stored_fits.FOLDER / f"dask-format-{version}.pickle").read_bytes())
    if (stored["dask"], stored["pandas"]) != (dask.__version__, pd.__version__):
        pytest.skip("Dask's graphs open only in the releases that pickled them.")
    for name, (fit, answers) in stored["fits"].items():
        for opened in (pickle.loads(fit), pickle.loads(pickle.dumps(pickle.loads(fit)))):
            assert_same(stored_dask_fits.answers(opened), answers, name)


@pytest.mark.slow
def test_an_old_pickle_opens_before_the_library_is_imported():
    path = stored_fits.FOLDER / "fits-0.1.pickle"
    run_afresh(f"import pickle; assert pickle.load(open({str(path)!r}, 'rb'))['fits']")


def test_an_old_estimator_keeps_its_options_and_can_be_refitted(rng):
    entries, _ = pickle.loads((stored_fits.FOLDER / "format-0-arrays.pickle").read_bytes())
    model, data = pickle.loads(entries["unfitted"][0]), ordinary(rng)
    expected = crm_xp.crm(data.X, data.y, tol=0.02, variant="paper")
    assert_equal(model.fit(data.X, data.y).cell_outliers_, expected.cell_outliers)


def test_a_pickle_names_no_private_class():
    named = set()

    class Watcher(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(f"{module}.{name}")
            return super().find_class(module, name)

    X, y, _ = stored_fits.make_data()
    results = stored_fits.make_results(stored_fits.table(X, framed=True), y)
    Watcher(io.BytesIO(pickle.dumps(results))).load()
    assert {name for name in named if "crm_xp" in name} == {"crm_xp._format.blank"}


def test_a_newer_format_is_refused(monkeypatch, rng):
    data = ordinary(rng)
    with monkeypatch.context() as patch:
        patch.setattr(_format, "FORMAT", _format.FORMAT + 1)
        stored = pickle.dumps(crm_xp.crm(data.X, data.y))
    with pytest.raises(crm_xp.CRMError, match="Upgrade crm-xp"):
        pickle.loads(stored)


class Subclass(crm_xp.MMRegressor):
    pass


def test_a_users_subclass_stays_itself(rng):
    data = ordinary(rng)
    model = Subclass().fit(data.X, data.y)
    for twin in (pickle.loads(pickle.dumps(model)), copy.deepcopy(model)):
        assert type(twin) is Subclass
        assert_equal(twin.predict(data.X), model.predict(data.X))


def test_a_stored_cleaner_trusts_cells_as_far_out_as_it_did():
    entries, _ = pickle.loads((stored_fits.FOLDER / "format-2-arrays.pickle").read_bytes())
    fit = pickle.loads(entries["conditional"][0])
    assert_allclose(fit._cleaner.far, fit._credible_distance)
