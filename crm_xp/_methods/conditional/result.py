"""The conditional method's result, which can clean new rows."""

from dataclasses import dataclass, replace
from typing import Any

from crm_xp._core.backends import Array, backend_of, move_like, to_numpy
from crm_xp._data.formulas.terms import Terms
from crm_xp._data.inputs.schema import Schema
from crm_xp._data.inputs.table import Table, read_new_rows
from crm_xp._methods.cell_model.effects import Effects, cleaned_terms
from crm_xp._methods.cell_model.result import CellFit
from crm_xp._results.cells import schema_of
from crm_xp._results.cellwise import CellwiseFit
from crm_xp._results.explanations.table import Explained
from crm_xp._results.new_rows import warn_of_wild_cells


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

    _terms: Terms | None = None  # of a formula, which are built from the cleaned columns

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
        design = self._predictors(read_new_rows(X, self._schema)[0], clean)
        with backend_of(design).computing():
            return self._linear(design)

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
        if self._terms is None:
            cleaner, slopes = move_like((self._cleaner, self.coef), table.values)
            return cleaner.complete(table, slopes / self.scale)
        design, effects = self._cleaned_terms(self._terms, table)
        design, effects, slopes = move_like((design, effects, self.coef), table.values)
        return design, effects.variance(slopes / self.scale)

    def _design(self, X: Array) -> Array:
        return X if self._terms is None else self._terms.of(to_numpy(X))

    def _predictors(self, table: Table, clean: bool) -> Array:
        """The design of new rows. Gradients pass through the good cells, but not through terms."""
        values, terms, backend = table.values, self._terms, backend_of(table.values)
        xp = backend.xp
        with backend.computing():
            if clean and terms is None:
                cleaner = move_like(self._cleaner, values)
                cells = cleaner.find(Table(backend.adopt(values), table.schema), as_levels=False)
                imputed = cells.put(xp.full_like(values, xp.nan), cells.imputed)
                return xp.where(xp.isnan(imputed), values, imputed)
            if clean and terms:
                return move_like(self._cleaned_terms(terms, table)[0], values)
            filled = self._filler.fill(values) if bool(xp.any(xp.isnan(values))) else values
            if terms is not None:
                filled = move_like(terms.checked(replace(table, values=to_numpy(filled))), values)
                table = Table(filled, Schema.of_names(terms.names), table.frame)
            warn_of_wild_cells(table, self._filler.units, self._credible_distance)
            return filled

    def _cleaned_terms(self, terms: Terms, table: Table) -> tuple[Array, Effects]:
        table = replace(table, values=to_numpy(table.values))
        return cleaned_terms(terms, *move_like(self._cleaner, table.values).with_effects(table))


def terms_of(fit: Any) -> Terms | None:
    """Those of any fit whose formula does more than add columns."""
    return getattr(fit, "_terms", None) or schema_of(fit).formula
