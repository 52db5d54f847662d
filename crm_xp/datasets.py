"""Simulated data with known bad cells, as in the study of the CRM paper."""

from dataclasses import dataclass

import numpy as np

from ._data.inputs.options import (
    Seed,
    check_choice,
    check_count,
    check_flag,
    check_number,
    make_generator,
)

__all__ = ["Simulation", "make_cellwise"]


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """A contaminated data set and the truth behind it.

    Attributes
    ----------
    X, X_clean : ndarray of shape (n, p)
        The predictors, after and before contamination.
    y, y_clean : ndarray of shape (n,)
        The response, made from ``X_clean``, with and without its outliers.
    cells : bool ndarray of shape (n, p)
        The contaminated cells.
    y_outliers : bool ndarray of shape (n,)
        The rows whose response was shifted.
    coef : ndarray of shape (p,)
        The true slopes.
    intercept : float
        The true intercept.
    """

    X: np.ndarray
    y: np.ndarray
    X_clean: np.ndarray
    y_clean: np.ndarray
    cells: np.ndarray
    y_outliers: np.ndarray
    coef: np.ndarray
    intercept: float

    def __repr__(self) -> str:
        n, p = self.X.shape
        return f"<Simulation: {n:,} x {p}, {self.cells.sum():,} bad cells>"


def make_cellwise(
    n: int = 400,
    p: int = 50,
    *,
    row_fraction: float = 0.05,
    cell_fraction: float = 0.1,
    k: float = 6.0,
    scattered: float = 0.0,
    both_signs: bool = False,
    y_outliers: float = 0.0,
    y_shift: float = 30.0,
    correlation: float = 0.5,
    structure: str = "neighbors",
    noise: float = 0.5,
    random_state: Seed = None,
) -> Simulation:
    """Simulate a regression with bad cells. The defaults are the paper's study.

    The predictors are normal with unit variances. The slopes are standard normal, rescaled to
    length 10, and the intercept is 10. After ``y`` is made, each bad cell becomes its column's
    mean, plus ``k`` of its standard deviations, plus standard normal noise.

    Parameters
    ----------
    n, p : int, default 400 and 50
        The numbers of rows and predictors.
    row_fraction : float, default 0.05
        The share of the rows that get bad cells.
    cell_fraction : float, default 0.1
        The share of the cells that are bad in each such row; at least one is.
    k : float, default 6
        How far out the bad cells lie.
    scattered : float, default 0
        The share of all cells that are bad too, wherever they fall. Set ``row_fraction=0`` to
        have only these.
    both_signs : bool, default False
        Put each outlier above or below at random, instead of always above.
    y_outliers : float, default 0
        The share of the responses that are shifted.
    y_shift : float, default 30
        By how much.
    correlation : float, default 0.5
        The correlation of neighbouring columns.
    structure : {"neighbors", "decaying"}, default "neighbors"
        Other columns are uncorrelated, which allows ``correlation`` up to 0.5; or columns i
        and j have ``correlation ** abs(i - j)``.
    noise : float, default 0.5
        The standard deviation of the errors.
    random_state : int, numpy.random.Generator or None, default None
        The seed. Under one seed, the clean data do not depend on the contamination.

    Returns
    -------
    Simulation

    Examples
    --------
    >>> from crm_xp.datasets import make_cellwise
    >>> make_cellwise(random_state=0)
    <Simulation: 400 x 50, 100 bad cells>
    """
    n, p, rng = check_count("n", n, 2), check_count("p", p), make_generator(random_state)
    shares = {"row_fraction": row_fraction, "cell_fraction": cell_fraction}
    for name, share in (shares | {"scattered": scattered, "y_outliers": y_outliers}).items():
        check_number(name, share, 0, 1)
    signs = [-1.0, 1.0] if check_flag("both_signs", both_signs) else [1.0]

    X_clean = _correlated_normal(n, p, correlation, structure, rng)
    coef = rng.standard_normal(p)
    coef *= 10 / np.linalg.norm(coef)
    y_clean = 10 + X_clean @ coef + check_number("noise", noise, 0) * rng.standard_normal(n)

    cells = _choose(n * p, scattered, rng).reshape(n, p)
    bad_rows = _choose(n, row_fraction, rng)
    pattern = np.arange(p) < max(1, round(cell_fraction * p))
    cells[bad_rows] |= rng.permuted(np.tile(pattern, (bad_rows.sum(), 1)), axis=1)
    _, columns = np.nonzero(cells)
    shifts = (
        check_number("k", k) * rng.choice(signs, len(columns)) * X_clean.std(0, ddof=1)[columns]
    )
    X = X_clean.copy()
    X[cells] = X_clean.mean(axis=0)[columns] + shifts + rng.standard_normal(len(columns))

    shifted = _choose(n, y_outliers, rng)
    y = y_clean + shifted * check_number("y_shift", y_shift) * rng.choice(signs, n)
    return Simulation(X, y, X_clean, y_clean, cells, shifted, coef, 10.0)


def _choose(size: int, share: float, rng: np.random.Generator) -> np.ndarray:
    chosen = np.zeros(size, dtype=bool)
    chosen[rng.choice(size, round(share * size), replace=False)] = True
    return chosen


def _correlated_normal(
    n: int, p: int, correlation: float, structure: str, rng: np.random.Generator
) -> np.ndarray:
    """A moving average or an autoregression along each row, which needs no p x p factor."""
    if check_choice("structure", structure, ("neighbors", "decaying")) == "neighbors":
        angle = np.arcsin(2 * check_number("correlation", correlation, -0.5, 0.5)) / 2
        shocks = rng.standard_normal((n, p + 1))
        return np.cos(angle) * shocks[:, 1:] + np.sin(angle) * shocks[:, :-1]
    correlation = check_number("correlation", correlation, -1, 1)
    X = rng.standard_normal((n, p))
    X[:, 1:] *= np.sqrt(1 - correlation**2)
    for j in range(1, p):
        X[:, j] += correlation * X[:, j - 1]
    return X
