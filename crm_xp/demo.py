"""A first look at real data: ``python -m crm_xp.demo``.

It uses the diabetes data of Efron, Hastie, Johnstone and Tibshirani (2004), which come with
scikit-learn.
"""

import numpy as np
from sklearn.datasets import load_diabetes

from . import conditional_regression

__all__ = ["main"]


def main() -> None:
    """Slip some decimal points in the diabetes data, and show how they are found.

    Examples
    --------
    >>> from crm_xp.demo import main
    >>> main()  # doctest: +ELLIPSIS
    Diabetes data: 442 patients, 10 measurements...
    """
    data = load_diabetes(scaled=False)
    clean, y, names = data.data, data.target, data.feature_names
    columns = [names.index(name) for name in ("bmi", "bp", "s5") * 4]
    rows = np.random.default_rng(0).choice(len(y), len(columns), replace=False)
    X = clean.copy()
    X[rows, columns] *= 10
    print(f"Diabetes data: {len(y)} patients, {len(names)} measurements.")
    print(f"The decimal point was slipped in {len(rows)} cells.\n")

    fit = conditional_regression(X, y)
    print(f"{'row':>5}{'column':>8}{'value':>10}{'imputed':>10}{'true':>10}  cause")
    for cell in fit.explain():
        row, column, value = cell["row"], cell["column"], cell["value"]
        name, true = ("y", y[row]) if column == "y" else (names[column], clean[row, column])
        note = " (not one of the slips)" if value == true else ""
        values = f"{value:10.2f}{cell['imputed']:10.2f}{true:10.2f}"
        print(f"{row:5}{name:>8}{values}  {cell['cause']}{note}")
    found = fit.cell_outliers[rows, columns]
    rejected = fit.rejected_rows[rows] & ~found
    restored = np.isclose(fit.imputed, clean)[rows, columns]
    print(
        f"Of {len(rows)} slips, {found.sum()} were repaired, {restored.sum()} of them exactly, "
        f"and {rejected.sum()} lost their row.\n"
    )

    fits = [np.r_[fit.intercept, fit.coef], _least_squares(X, y), _least_squares(clean, y)]
    print(f"{'':10}{'conditional':>12}{'least squares':>16}{'least squares, no slips':>26}")
    for name, ours, spoiled, ideal in zip(["intercept", *names], *fits, strict=True):
        print(f"{name:10}{ours:12.2f}{spoiled:16.2f}{ideal:26.2f}")


def _least_squares(X: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.linalg.lstsq(np.column_stack([np.ones(len(y)), X]), y)[0]


if __name__ == "__main__":
    main()
