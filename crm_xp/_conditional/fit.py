"""The conditional method's result, which can clean new rows."""

from dataclasses import dataclass
from typing import Any

from .._backends import Array, backend_of, move_like
from .._inputs.table import Table, read_new_rows
from .._results.cells import Replacements, lay_out
from .._results.fits import CellwiseFit
from .cleaner import Cleaner


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ConditionalFit(CellwiseFit):
    """A `CellwiseFit` that can also find and impute the bad cells of new rows.

    Its ``weights`` are 0 or 1. A row is rejected if its response is flagged, or if it is still
    outlying once its flagged cells are imputed.

    Examples
    --------
    >>> import crm_xp
    >>> data = crm_xp.datasets.make_cellwise(300, 4, y_outliers=0.1, random_state=0)
    >>> fit = crm_xp.conditional_regression(data.X, data.y)
    >>> bool(fit.rejected_rows[data.y_outliers].all())
    True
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
            ``X`` with its flagged and missing cells replaced by their conditional means.
        cell_outliers : bool array or data frame of shape (m, p)

        Examples
        --------
        >>> import crm_xp
        >>> data = crm_xp.datasets.make_cellwise(300, 4, random_state=0)
        >>> fit = crm_xp.conditional_regression(data.X, data.y)
        >>> imputed, cells = fit.clean([[0.1, 0.0, 9.0, 0.2]])
        >>> cells
        array([[False, False,  True, False]])
        """
        table, _ = read_new_rows(X, self._schema)
        backend = backend_of(table.values)
        with backend.computing():
            table = Table(backend.adopt(table.values), table.schema, table.frame)
            cells = lay_out(table, self._find(table.values))
        return cells["imputed"], cells["cell_outliers"]

    def predict(self, X: Any, clean: bool = True) -> Array:
        """Predict the response, after imputing the cells that are missing or look bad.

        Parameters
        ----------
        X : array or data frame of shape (m, p)
            Rows with the columns of the fit, on any backend.
        clean : bool, default True
            False trusts every cell, and only fills the missing ones.

        Returns
        -------
        array of shape (m,)
            In the library and on the device of ``X``. An imputed cell passes no gradient.

        Examples
        --------
        >>> import crm_xp
        >>> data = crm_xp.datasets.make_cellwise(300, 4, random_state=0)
        >>> fit = crm_xp.conditional_regression(data.X, data.y)
        >>> bool(abs(fit.predict([[0.0, 0.0, 999.0, 0.0]])[0] - 10) < 2)
        True
        """
        if not clean:
            return super().predict(X)
        values = read_new_rows(X, self._schema)[0].values
        backend = backend_of(values)
        xp = backend.xp
        with backend.computing():
            cells = self._find(backend.adopt(values))
            imputed = cells.put(xp.full_like(values, xp.nan), cells.imputed)
            return self._linear(xp.where(xp.isnan(imputed), values, imputed))

    def _find(self, X: Array) -> Replacements:
        return move_like(self._cleaner, X).replacements(X)
