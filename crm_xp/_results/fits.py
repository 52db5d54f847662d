"""The results of the regressions."""

from dataclasses import dataclass
from typing import Any

from .._backends import Array, backend_of, move_like
from .._inputs.schema import Schema
from .._inputs.table import read_new_rows
from .._robust.weights import Levels
from .cells import Replacements
from .filler import NeighborFiller


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RegressionFit:
    """A robust linear fit. Its arrays are in the library, device and float type of ``X``.

    Attributes
    ----------
    coef : array of shape (p,)
        The slopes, one for each of `feature_names`.
    intercept : float
        0 if ``fit_intercept=False``.
    scale : float
        The robust standard deviation of the residuals.
    weights : array of shape (n,)
        Each row's weight in the fit, from 0 to 1.
    residuals : array of shape (n,)
        ``y`` minus the fit, on the imputed predictors.
    r_squared : float
        The share of the weighted variation of ``y`` that the fit explains.
    n_iter : int
        The iterations that were run.
    converged : bool
        False if they stopped before meeting the tolerance.

    Examples
    --------
    >>> import crm_xp
    >>> data = crm_xp.datasets.make_cellwise(100, 3, random_state=0)
    >>> fit = crm_xp.mm_regression(data.X, data.y)
    >>> fit.coef.shape, fit.converged
    ((3,), True)
    """

    coef: Array
    intercept: float
    scale: float
    weights: Array
    residuals: Array
    r_squared: float
    n_iter: int
    converged: bool
    _method: str
    _schema: Schema
    _filler: NeighborFiller

    @property
    def feature_names(self) -> list[str]:
        """The name of each slope: a column's, ``column[level]`` for a dummy, or x0, x1, ..."""
        return self._schema.features

    def predict(self, X: Any) -> Array:
        """Predict the response. Missing cells are filled from the nearest trusted rows.

        Parameters
        ----------
        X : array or data frame of shape (m, p)
            Rows with the columns of the fit, on any backend.

        Returns
        -------
        array of shape (m,)
            In the library and on the device of ``X``; NumPy for a data frame.

        Examples
        --------
        >>> import crm_xp
        >>> data = crm_xp.datasets.make_cellwise(100, 2, random_state=0)
        >>> crm_xp.crm(data.X, data.y).predict([[0.0, 0.0], [1.0, float("nan")]]).shape
        (2,)
        """
        return self._predict(X, "the fit")

    def _predict(self, X: Any, caller: str) -> Array:
        table, has_missing = read_new_rows(X, self._schema, caller)
        with backend_of(table.values).computing():
            return self._linear(self._filler.fill(table.values) if has_missing else table.values)

    def _linear(self, X: Array) -> Array:
        # The product makes a new array: one made in torch's inference mode cannot join a graph.
        return X @ (1 * move_like(self.coef, X)) + self.intercept

    def __repr__(self) -> str:
        details = ", ".join(self._details())
        return f"<{type(self).__name__}: {self._method}, {details}>"

    def _details(self) -> list[str]:
        size = f"{self.weights.shape[0]:,} x {self.coef.shape[0]}"
        return [size, f"scale {self.scale:.4g}", "converged" if self.converged else "NOT converged"]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CellwiseFit(RegressionFit):
    """A `RegressionFit` that also says which cells are bad, and what they should have been.

    If ``X`` was a data frame, the three tables are frames with its columns and index.

    Attributes
    ----------
    imputed : array or data frame of shape (n, p)
        ``X`` with its flagged and missing cells replaced. Other cells keep their exact values.
    cell_outliers : bool array or data frame of shape (n, p)
        The flagged cells. False where a cell is missing.
    cell_deviations : array or data frame of shape (n, p)
        Original minus imputed, in the column's scale units. 0 where a cell is not flagged.
    repaired_rows : bool array of shape (n,)
        The rows with a flagged cell.
    rejected_rows : bool array of shape (n,)
        The rows with weight 0, repaired or not.

    Examples
    --------
    >>> import crm_xp
    >>> data = crm_xp.datasets.make_cellwise(random_state=0)
    >>> fit = crm_xp.crm(data.X, data.y)
    >>> bool((fit.imputed == data.X)[~fit.cell_outliers].all())
    True
    """

    imputed: Any
    cell_outliers: Any
    cell_deviations: Any
    repaired_rows: Array
    rejected_rows: Array
    _replacements: Replacements
    _hampel: Levels

    def flagged_cells(self) -> Any:
        """List the flagged cells, worst first.

        Returns
        -------
        data frame or NumPy structured array of shape (cells,)
            With the fields ``row``, ``column``, ``value``, ``imputed`` and ``deviation``. If
            ``X`` was a frame, so is this, and it names rows and columns by their labels.

        Examples
        --------
        >>> import crm_xp
        >>> data = crm_xp.datasets.make_cellwise(200, 5, row_fraction=0, random_state=0)
        >>> X = data.X.copy()
        >>> X[7, 2] = 99
        >>> crm_xp.crm(X, data.y).flagged_cells()[["row", "column", "value"]][0].item()
        (7, 2, 99.0)
        """
        return self._replacements.flagged_table(self._schema, self.imputed)

    def _details(self) -> list[str]:
        xp = backend_of(self.weights).xp
        n_flagged = int(xp.count_nonzero(~xp.isnan(self._replacements.value)))
        n_repaired = int(xp.count_nonzero(self.repaired_rows))
        return [*super()._details(), f"{n_flagged:,} cells flagged in {n_repaired:,} rows"]
