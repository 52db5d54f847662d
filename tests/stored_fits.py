"""Every kind of result, and all that can be asked of it.

``python -m tests.stored_fits FORMAT`` adds this release's results and their answers to ``stored/``.
It uses only public names, so it runs on any release.
"""

import pickle
import sys
import warnings
from dataclasses import fields, is_dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import crm_xp

FOLDER = Path(__file__).parent / "stored"


def table(values, framed):
    if not framed:
        return values
    frame = pd.DataFrame(values[:, :-1], columns=list("abcdef"), index=100 + np.arange(len(values)))
    levels = np.array(["north", "south", "west", None], dtype=object)
    labels = levels[np.nan_to_num(values[:, -1], nan=3).astype(int)]
    return frame.assign(site=pd.Series(labels, frame.index, dtype=object))


def make_data():
    rng = np.random.default_rng(1)
    X = rng.normal(size=(120, 1)) + rng.normal(size=(120, 7))
    X[:, 4], X[:, 5] = rng.exponential(size=120) * (rng.random(120) < 0.3), rng.random(120) < 0.5
    X[:, 6] = rng.integers(0, 3, 120)
    y = X @ [2, -1, 1.5, 1, 1, 2, 0.5] + 0.3 * rng.normal(size=120)
    X[::9, 0] += 9
    X[3::17, 2] -= 8
    X[[5, 95], 1], X[[7, 97], 6], X[[11, 101], 5], X[[13, 103], 3] = np.nan, np.nan, np.nan, 1e9
    X[105, 4] = 30
    y[2] += 25
    return X[:90], y[:90], X[90:]


def later_results(X, y):
    """Those that format 2 brought."""
    declared = {"missing_values": {3: 1e9}, "bounds": {0: (None, 8)}}
    grouped = crm_xp.conditional_regression(X, y, groups=np.arange(len(y)) // 5, **declared)
    results = {
        "grouped": grouped,
        "without data": grouped.without_data(),
        "several": crm_xp.conditional_regression(X, np.c_[y, np.sin(y)]),
    }
    if isinstance(X, pd.DataFrame):
        formula = "y ~ bs(a, df=3) + I(b**2) + c * site + center(e)"
        results["formula"] = crm_xp.conditional_regression(X.assign(y=y), formula)
        results["terms"] = crm_xp.mm_regression(X.assign(y=y), formula)
    return results


def results_of_format_3(X, y):
    """Families and panels."""
    results = {
        "binomial": crm_xp.conditional_regression(X, y > 0, family="binomial"),
        "poisson": crm_xp.conditional_regression(X, np.round(np.exp(y / 20)), family="poisson"),
    }
    if isinstance(X, pd.DataFrame):
        known = X.assign(site=X["site"].fillna("west"))
        results["absorbed"] = crm_xp.conditional_regression(
            known, y, absorb="site", unseen_levels="missing"
        )
        results["units"] = crm_xp.find_cells(X, units="site")
    return results


def make_results(X, y):
    fit = crm_xp.crm(X, y)
    opened = crm_xp.spadimo(X, fit.weights, n_components=2)
    results = {
        "crm": fit,
        "crmreg": crm_xp.crm(X, y, variant="crmreg", center="mean", scale="mad"),
        "conditional": crm_xp.conditional_regression(X, y),
        "mm": crm_xp.mm_regression(X, y, fit_intercept=False),
        "lts": crm_xp.lts_regression(X, y),
        "ddc": crm_xp.ddc(X),
        "spadimo": crm_xp.spadimo(X, fit.weights),
        "spadimo with its path": opened,
        "path": opened.path,
        "summary": fit.summary(),
        "bootstrap": crm_xp.bootstrap(crm_xp.CRMRegressor(), X, y, 5, n_jobs=1),
        "casewise bootstrap": crm_xp.bootstrap(crm_xp.MMRegressor(), X, y, 5, n_jobs=1),
        "unfitted": crm_xp.CRMRegressor(tol=0.02),
    }
    if hasattr(crm_xp, "find_cells"):
        results["cells"] = crm_xp.find_cells(X)
        results["wide cells"] = crm_xp.find_cells(X[14:22])
        results["ridge"] = crm_xp.penalized_regression(
            X, y, 0, sample_weight=1 + np.arange(len(y)) % 2
        )
    if hasattr(crm_xp, "MultiResponseFit"):
        results |= later_results(X, y)
    if hasattr(crm_xp, "Monitor"):
        results |= results_of_format_3(X, y)
    estimators = [name for name in crm_xp.__all__ if name.endswith(("Regressor", "Cleaner"))]
    return results | {name: getattr(crm_xp, name)().fit(X, y) for name in estimators}


def plain(value):
    """An answer as NumPy arrays, numbers and text."""
    if isinstance(value, pd.DataFrame):
        columns = {str(name): value[name].tolist() for name in value}
        return columns | {"index": value.index.tolist()}
    if isinstance(value, np.ndarray) and value.dtype.names:
        return {name: value[name] for name in value.dtype.names}
    if isinstance(value, tuple | list):
        return [plain(part) for part in value]
    if type(value).__name__.endswith("Path"):
        return {field.name: getattr(value, field.name) for field in fields(value)}
    return repr(value) if type(value).__module__.startswith("crm_xp") else value


def drawn(draw, result):
    """What a figure holds."""
    ax = draw(result, ax=Figure(figsize=(9, 6)).subplots())
    arrays = [part.get_array() for part in (*ax.collections, *ax.images)]
    points = [part.get_offsets() for part in ax.collections] + [a.get_xydata() for a in ax.lines]
    return [np.asarray(part) for part in (*arrays, *points) if part is not None]


def questions(result, new):
    """A function for each field, property, method and plot."""
    has_fields = is_dataclass(result) and not hasattr(result, "get_params")
    names = [field.name for field in fields(result)] if has_fields else list(vars(result))
    names += ["feature_names", "path", "estimate", "n_failed", "n_resamples"]
    names += ["std_error", "p_values"]
    asked = {name: lambda r, name=name: getattr(r, name) for name in names if name[0] != "_"}
    asked = {name: ask for name, ask in asked.items() if hasattr(result, name)}
    if not isinstance(result, crm_xp.SpadimoPath):
        asked["repr"] = repr
    if hasattr(result, "fit") and callable(result.fit) and not hasattr(result, "result_"):
        return asked
    methods = {
        "predict": lambda r: r.predict(new),
        "clean": lambda r: r.clean(new),
        "summary": lambda r: [str(r.summary()), r.summary()._repr_html_()],
        "conf_int": lambda r: [r.conf_int(0.9), r.conf_int(0.5, "percentile")],
        "predict_interval": lambda r: r.predict_interval(new),
        "coefficients": lambda r: r.coefficients(),
        "transform": lambda r: r.transform(new),
        "score": lambda r: r.score(new, np.arange(len(new))),
        "to": lambda r: str(r.to("numpy").summary()),
    }
    asked |= {name: ask for name, ask in methods.items() if hasattr(result, name)}
    if isinstance(result, crm_xp.RegressionFit):
        asked.pop("conf_int", None)  # It has no percentile method, and the table holds its limits.
    if not hasattr(result, "summary"):
        asked.pop("to", None)
    inner = getattr(result, "result_", result)
    if isinstance(inner, crm_xp.CellMap) or getattr(result, "cell_stability", None) is not None:
        asked["flagged_cells"] = lambda r: r.flagged_cells()
    if hasattr(inner, "explain"):
        asked["explain"] = lambda r: r.explain(new if hasattr(r, "clean") else None)
    if isinstance(inner, crm_xp.ConditionalFit):
        asked["predict uncleaned"] = lambda r: r.predict(new, clean=False)
    plots = {
        "cell_map": crm_xp.CellMap,
        "cell_overview": crm_xp.CellMap,
        "residuals": crm_xp.CellwiseFit,
        "spadimo_path": crm_xp.SpadimoResult,
    }
    if isinstance(inner, crm_xp.CellMap) and not hasattr(inner, "imputed"):  # without its data
        return {name: ask for name, ask in asked.items() if name != "flagged_cells"}
    if hasattr(inner, "response_names"):
        asked["coefficients"] = lambda r: list(r.coefficients().values())
    if getattr(inner, "family", None) in ("binomial", "poisson"):
        del asked["predict_interval"], plots["residuals"]
    return asked | {
        f"plot.{name}": lambda r, name=name: drawn(getattr(crm_xp.plot, name), r)
        for name, kind in plots.items()
        if isinstance(inner, kind)
    }


def make_log():
    """With a stuck run, and a spike among its last hundred rows."""
    rng = np.random.default_rng(2)
    X = rng.normal(size=(400, 1)).cumsum(axis=0) + rng.normal(0, 0.2, (400, 3))
    X[100:140, 0], X[350, 1] = X[99, 0], 90
    return X, np.arange(400)


def answers_of_a_log(cells, monitor):
    X, time = (part[320:] for part in make_log())
    return plain([cells.events(), cells.clean(X, time=time), monitor.update(X, time=time)])


def record_log():
    X, time = make_log()
    monitor = (cells := crm_xp.find_cells(X[:300], time=time[:300])).monitor()
    monitor.update(X[300:320], time=time[300:320])
    return pickle.dumps((cells, monitor)), answers_of_a_log(cells, monitor)


def record(framed):
    """The pickle of each result, its answers, and the new rows that they are about."""
    X, y, new = make_data()
    entries = {}
    for name, result in make_results(table(X, framed), y).items():
        stored, asked = pickle.dumps(result), questions(result, table(new, framed))
        entries[name] = stored, {key: plain(ask(result)) for key, ask in asked.items()}
    return entries, new


if __name__ == "__main__":
    warnings.simplefilter("ignore", crm_xp.CRMWarning)
    # Without Arrow strings, older releases of pandas open the frames too.
    with warnings.catch_warnings(action="ignore"):
        pd.set_option("future.infer_string", False)
    for kind in ("arrays", "frames"):
        with open(FOLDER / f"format-{int(sys.argv[1])}-{kind}.pickle", "xb") as file:
            pickle.dump(record(kind == "frames"), file)
    with open(FOLDER / f"log-format-{int(sys.argv[1])}.pickle", "xb") as file:
        pickle.dump(record_log(), file)
