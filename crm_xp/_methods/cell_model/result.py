"""A cell map that can also clean new rows."""

from dataclasses import dataclass, replace
from typing import Any, Self

from crm_xp._core.backends import backend_of, move_like, move_to
from crm_xp._data.inputs.table import read_new_rows
from crm_xp._results.cells import CellMap, lay_out

from .cleaner import Cleaner


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CellFit(CellMap):
    """A `CellMap`, with the cell model behind it, which can clean new rows.

    Examples
    --------
    >>> import crm_xp
    >>> data = crm_xp.datasets.make_cellwise(300, 4, random_state=0)
    >>> crm_xp.find_cells(data.X).clean(data.X[:2])[0].shape
    (2, 4)
    """

    _cleaner: Cleaner

    def clean(self, X: Any) -> tuple[Any, Any]:
        """Flag and impute the cells of new rows, without their response.

        Parameters
        ----------
        X : array or data frame of shape (m, p)
            Rows with the columns of the fit, on any backend.

        Returns
        -------
        imputed : array or data frame of shape (m, p)
            ``X`` with its flagged and missing cells replaced by their conditional medians.
        cell_outliers : bool array or data frame of shape (m, p)

        Examples
        --------
        >>> import crm_xp
        >>> data = crm_xp.datasets.make_cellwise(300, 4, random_state=0)
        >>> fit = crm_xp.find_cells(data.X)
        >>> imputed, cells = fit.clean([[0.1, 0.0, 9.0, 0.2]])
        >>> cells
        array([[False, False,  True, False]])
        """
        table, _ = read_new_rows(X, self._schema)
        backend = backend_of(table.values)
        with backend.computing():
            table = replace(table, values=backend.adopt(table.values))
            cells = lay_out(table, move_like(self._cleaner, table.values).find(table))
        return cells.imputed, cells.cell_outliers

    def to(self, backend: str | None = None, device: Any = None) -> Self:
        """Copy the result to another backend or device, as `RegressionFit.to` does."""
        return move_to(self, backend, device)
