"""Dask fits whose lazy fields are pickled with their task graphs.

``python -m tests.stored_dask_fits FORMAT`` adds this release's, with their answers, to ``stored/``.
"""

import pickle
import sys
import warnings

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd

import crm_xp

from .stored_fits import FOLDER, make_data, plain, table

FIELDS = ["imputed", "cell_outliers", "cell_deviations", "weights", "residuals", "rejected_rows"]


def answers(fit):
    computed = {name: getattr(fit, name).compute() for name in FIELDS}
    computed["flagged_cells"] = fit.flagged_cells().compute()
    return {
        name: plain(value.to_numpy() if isinstance(value, pd.Series) else value)
        for name, value in computed.items()
    }


def record():
    X, y, _ = make_data()
    tables = {"array": da.from_array(X, (40, 7)), "frame": dd.from_pandas(table(X, True), 2)}
    weights = {"array": None, "frame": 1.0 + np.arange(len(y)) % 2}
    fits = {
        f"{method}, {kind}": getattr(crm_xp.distributed, method)(X, y, sample_weight=weights[kind])
        for method in ("crm", "conditional_regression")
        for kind, X in tables.items()
    }
    entries = {name: (pickle.dumps(fit), answers(fit)) for name, fit in fits.items()}
    return {"dask": dask.__version__, "pandas": pd.__version__, "fits": entries}


if __name__ == "__main__":
    warnings.simplefilter("ignore", crm_xp.CRMWarning)
    with open(FOLDER / f"dask-format-{int(sys.argv[1])}.pickle", "xb") as file:
        pickle.dump(record(), file)
