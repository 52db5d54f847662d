"""The real-data example of the CRM paper: Table 2, the heatmaps and the cross-validation.

The data are the first 200 foods of the Swiss food composition database (2015), as shipped in
R's robCompositions. They are not ours to distribute. In R:

    data(nutrients, package = "robCompositions")
    columns <- c("cholesterol", "energy_kcal", "protein", "water", "carbohydrates", "sugars")
    foods <- data.frame(food = nutrients$name_E, nutrients[columns])[1:200, ]
    write.csv(foods, "nutrients.csv", row.names = FALSE, na = "")
"""

import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import trim_mean
from sklearn.model_selection import RepeatedKFold
from tqdm import tqdm

import crm_xp

from .methods import METHODS, Method
from .reporting import make_parser, publish

COLUMNS = ["cholesterol", "energy_kcal", "protein", "water", "carbohydrates", "sugars"]


def trimmed_error(errors: np.ndarray) -> float:
    """The root of the squared errors' mean, with 10% trimmed from each end."""
    return float(np.sqrt(trim_mean(errors**2, 0.1)))


def cross_validate(method: Method, X: np.ndarray, y: np.ndarray, shuffles: int = 10) -> float:
    """The trimmed error, averaged over 10 folds and several shuffles."""
    folds = RepeatedKFold(n_splits=10, n_repeats=shuffles, random_state=0).split(X)
    errors = (method(X[train], y[train]).predict(X[test]) - y[test] for train, test in folds)
    return float(np.mean([trimmed_error(error) for error in errors]))


def main() -> None:
    parser = make_parser("nutrients", __doc__)
    parser.add_argument("path", type=Path, help="the CSV file")
    options = parser.parse_args()
    if not options.path.is_file():
        parser.error(f"there is no file {options.path}; --help says how to make it")
    foods = pd.read_csv(options.path, index_col=0)
    if not set(COLUMNS) <= set(foods):
        parser.error(f"the file needs the foods' names, then the columns {COLUMNS}; see --help")
    foods = np.log(foods[COLUMNS].dropna() + 0.01)
    X, y = foods[COLUMNS[1:]], foods["cholesterol"]
    # Most foods have no cholesterol, of which every fit would warn.
    warnings.simplefilter("ignore", crm_xp.DataWarning)

    variants = ("crmreg", "paper")
    fits = {v: crm_xp.crm(X, y, outlyingness_factor=1, variant=v) for v in variants}
    table = pd.DataFrame(
        [
            [f"{c:.5f}" for c in (f.intercept, *f.coef)] + [f.repaired_rows.sum()]
            for f in fits.values()
        ],
        index=variants,
        columns=["intercept", *X, "repaired rows"],
    )
    crm = partial(METHODS["CRM"], outlyingness_factor=1)
    methods = {"CRM, crmreg variant": partial(crm, variant="crmreg")} | METHODS | {"CRM": crm}
    methods["CRM, paper"] = partial(crm, variant="paper")
    data = X.to_numpy(), y.to_numpy()
    errors = {name: [cross_validate(method, *data)] for name, method in tqdm(methods.items())}
    tables = {"Table 2": table, "Cross-validation": pd.DataFrame(errors, index=["trimmed error"])}
    publish(tables, options.out / "nutrients.md")
    for values in ("original", "imputed"):
        ax = crm_xp.plot.cell_map(fits["crmreg"], values=values)
        ax.figure.savefig(options.out / f"nutrients-{values}.png", dpi=130)


if __name__ == "__main__":
    main()
