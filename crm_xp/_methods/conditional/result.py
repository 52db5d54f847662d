"""The conditional method's result, which can clean new rows."""

from dataclasses import dataclass
from typing import Any

from crm_xp._core.backends import Array, backend_of, move_like
from crm_xp._data.inputs.table import Table, read_new_rows
from crm_xp._methods.cell_model.result import CellFit
from crm_xp._results.explanations.table import Explained
from crm_xp._results.fits import CellwiseFit


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ConditionalFit(CellwiseFit, CellFit):
    """A `CellwiseFit` that can also find and impute the bad cells of new rows.

    Its ``weights`` suit the noise that it learned, and its ``scale`` is the usual noise of a row
    with no imputed cell. ``imputed`` draws on the response too; for imputations that do not,
    use `clean`.

    Examples
    --------
    >>> import crm_xp
    >>> data = crm_xp.datasets.make_cellwise(300, 4, y_outliers=0.1, random_state=0)
    >>> fit = crm_xp.conditional_regression(data.X, data.y)
    >>> bool(fit.rejected_rows[data.y_outliers].all())
    True
    """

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
            table = Table(backend.adopt(values), self._schema)
            cells = move_like(self._cleaner, values).find(table, as_levels=False)
            imputed = cells.put(xp.full_like(values, xp.nan), cells.imputed)
            return self._linear(xp.where(xp.isnan(imputed), values, imputed))

    def explain(self, X: Any = None, min_probability: float = 0.5) -> Any:
        """List the suspect cells and the rejected responses, as `CellFit.explain` does."""
        return CellFit.explain(self, X, min_probability)

    def _explain(
        self, table: Table, least: float, training: bool, response: str | None = None
    ) -> Explained:
        if not training:
            return super()._explain(table, least, training)
        cells = super()._explain(table, least, training, self._response_name)
        return cells + self._explain_responses()

    def _complete(self, table: Table) -> tuple[Array, Array]:
        cleaner, slopes = move_like((self._cleaner, self.coef), table.values)
        return cleaner.complete(table, slopes / self.scale)
