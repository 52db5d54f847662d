"""The conditional method's result, which can clean new rows."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from crm_xp._core.backends import Array, backend_of, move_like, to_numpy
from crm_xp._data.formulas.terms import Terms
from crm_xp._data.inputs.schema import Schema
from crm_xp._data.inputs.table import Table, read_new_rows
from crm_xp._data.panels import with_memberships
from crm_xp._data.standardizing.units import Units
from crm_xp._format import stored_as
from crm_xp._methods.cell_model.cleaner import Cleaner
from crm_xp._methods.cell_model.loadings import Loadings
from crm_xp._methods.cell_model.result import CellFit
from crm_xp._results.cells import schema_of
from crm_xp._results.cellwise import CellwiseFit
from crm_xp._results.effects import Effects
from crm_xp._results.explanations.table import Explained
from crm_xp._results.families import offset_of_new_rows
from crm_xp._results.new_rows import warn_of_wild_cells


@stored_as("cleaned filler")
@dataclass(frozen=True)
class CleanedFiller:
    """The cleaner has the raw columns' units, and the regression those of its design."""

    units: Units
    cleaner: Cleaner

    def fill(self, X: Array) -> Array:
        return self.cleaner.fill(X)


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
    _effects: Effects | None = None

    @property
    def effects(self) -> dict[Any, Any]:
        """For each absorbed factor, its levels' effects: a series for pandas, and otherwise a dict.

        The first factor's include the intercept, and each other's have the mean 0 over the rows.
        """
        return {} if self._effects is None else self._effects.by_name(self._schema)

    def predict(
        self,
        X: Any,
        clean: bool = True,
        offset: Any = None,
        *,
        units: Any = None,
        absorb: Any = None,
        time: Any = None,
    ) -> Array:
        """Predict the mean response, after imputing the cells that are missing or look bad.

        Parameters
        ----------
        X : array or data frame of shape (m, p)
            Rows with the columns of the fit, on any backend.
        clean : bool, default True
            False trusts every cell, and only fills the missing ones.
        offset : number, array of shape (m,) or a column's name, optional
            Needed if the fit had one, unless that was a column which ``X`` has too.
        units, absorb, time : arrays with m rows, optional
            Likewise.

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
        table = with_memberships(read_new_rows(X, self._schema)[0], units, absorb, time)
        offset = offset_of_new_rows(self._family, offset, X, replace(table, schema=self._schema))
        design, errors = self._predictors(table, clean)
        with backend_of(design).computing():
            return self._mean(table, design, errors, offset)

    def _mean(
        self, table: Table, design: Array, errors: Loadings | None, offset: Array | float
    ) -> Array:
        linear = self._fitted(design, table)
        if self._family is None:
            return linear
        variance = 0.0 if errors is None else errors.variance(move_like(self.coef, design))
        return self._family.family.predict(linear + offset, variance)

    def _fitted(self, design: Array, table: Table) -> Array:
        linear = self._linear(design)
        return linear if self._effects is None else linear + self._effects.of_rows(table)

    def _facts(self) -> dict[str, str]:
        if self._effects:
            return self._effects.facts(self._schema) | super()._facts()
        units = self._schema.factors and self._schema.factors.units
        own = {"Units": f"{units.name} ({len(units.levels):,})"} if units else {}
        return own | super()._facts()

    def explain(
        self, X: Any = None, min_probability: float = 0.5, *, units: Any = None, time: Any = None
    ) -> Any:
        """List the suspect cells and the rejected responses, as `CellFit.explain` does."""
        return CellFit.explain(self, X, min_probability, units=units, time=time)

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
            design, variance = cleaner.complete(table, slopes / self.scale)
        else:
            design, errors = self._expected_terms(self._terms, table, self._cleaner)
            variance = errors.variance(move_like(self.coef, design) / self.scale)
        effects = self._effects
        return design, variance + effects.variance(table, self.scale) if effects else variance

    def _design(self, X: Array) -> Array:
        return X if self._terms is None else self._terms.of(to_numpy(X))

    def _predictors(self, table: Table, clean: bool) -> tuple[Array, Loadings | None]:
        """The design of new rows, and the errors of its imputations where a family needs them.

        Gradients pass through the good cells, but not through terms.
        """
        backend, X, terms = backend_of(table.values), table.values, self._terms
        errors: Loadings | None
        with backend.computing():
            if terms is not None:
                cleaner = self._cleaner if clean else self._cleaner.trusting()
                design, errors = self._expected_terms(terms, table, cleaner)
                table = Table(design, Schema.of_names(terms.names), table.frame)
            elif clean or self._family or self._schema.factors:
                design, errors = self._cleaned(
                    table, self._cleaner if clean else self._cleaner.trusting()
                )
            else:
                design, errors = self._filler.fill(X) if bool(backend.xp.any(X != X)) else X, None
            if not clean:
                warn_of_wild_cells(table, self._filler.units, self._credible_distance)
        return design, errors

    def _cleaned(self, table: Table, cleaner: Cleaner) -> tuple[Array, Loadings | None]:
        X, backend = table.values, backend_of(table.values)
        cleaner, table = move_like(cleaner, X), replace(table, values=backend.adopt(X))
        cells, errors = (
            cleaner.with_errors(table, soft=True)
            if self._family
            else (cleaner.find(table, False), None)
        )
        imputed = cells.put(backend.xp.full_like(X, backend.xp.nan), cells.imputed)
        return backend.xp.where(backend.xp.isnan(imputed), X, imputed), errors

    def _expected_terms(
        self, terms: Terms, table: Table, cleaner: Cleaner
    ) -> tuple[Array, Loadings]:
        on_host = replace(table, values=to_numpy(table.values))
        with np.errstate(all="ignore"):
            found = move_like(cleaner, on_host.values).expect_terms(
                on_host, terms, soft=bool(self._family)
            )
        return move_like(found, table.values)


def terms_of(fit: Any) -> Terms | None:
    """Those of any fit whose formula does more than add columns."""
    return getattr(fit, "_terms", None) or schema_of(fit).formula
