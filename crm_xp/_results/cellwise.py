"""The result of a regression that also flags cells."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from crm_xp._core.backends import Array, backend_of, take, to_numpy
from crm_xp._core.errors import InputError
from crm_xp._data.inputs.options import check_number
from crm_xp._results.explanations.responses import explain_outcomes, explain_responses
from crm_xp._results.explanations.suspects import LEVEL, Suspects
from crm_xp._results.explanations.table import Explained

from .cells import CellMap, imputed_table, training_table
from .counts import CellCounts
from .fits import RegressionFit


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CellwiseFit(RegressionFit, CellMap):
    """A `RegressionFit` and a `CellMap`: the model, the bad cells and their imputations.

    Attributes
    ----------
    rejected_rows : bool array of shape (n,)
        The rows that the fit gave weight 0, repaired or not.

    Examples
    --------
    >>> import crm_xp
    >>> data = crm_xp.datasets.make_cellwise(random_state=0)
    >>> fit = crm_xp.crm(data.X, data.y)
    >>> bool((fit.imputed == data.X)[~fit.cell_outliers].all())
    True
    """

    rejected_rows: Array
    _cutoffs: tuple[float, float]  # the residuals, in scale units, at which weights leave 1 and end
    _extreme_cells: tuple[int, ...]  # by column
    _response_name: str = "y"
    _rejected_responses: Array = None  # as they were recorded; None before format 2

    def explain(self, X: Any = None, min_probability: float = 0.5) -> Any:
        """List the flagged cells and the rejected responses, as `CellFit.explain` does.

        CRM has no model of the cells. So they come in order of their deviations, and their
        ``lower``, ``upper`` and ``probability`` are NaN. Nor can it judge new rows ``X``.

        Returns
        -------
        data frame or NumPy structured array of shape (cells,)

        Examples
        --------
        >>> import crm_xp
        >>> data = crm_xp.datasets.make_cellwise(200, 5, row_fraction=0, random_state=0)
        >>> data.X[7, 2] = 99
        >>> crm_xp.crm(data.X, data.y).explain()[["row", "column", "cause"]][0].item()
        (7, 2, 'extreme')
        """
        least = check_number("min_probability", min_probability, 0, 1)
        if X is not None:
            raise InputError(
                "CRM flags a cell by its row's response, so it cannot judge new rows. Call "
                "explain() for the training rows, or use conditional_regression or find_cells."
            )
        table, units = training_table(self), self._filler.units
        cells = Explained.of_cells(Suspects.without_model(self._replacements, units), table, units)
        return (cells + self._explain_responses()).as_table(table, least)

    def _design(self, X: Array) -> Array:
        """The columns that ``coef`` multiplies, from those whose cells are flagged."""
        return X

    def _explain_responses(self) -> Explained:
        rows = np.flatnonzero(to_numpy(self.rejected_rows))
        if self._family:
            y, residuals = to_numpy(self._rejected_responses), to_numpy(self.residuals)[rows]
            return explain_outcomes(self._response_name, self._family, rows, y, y - residuals)
        table = imputed_table(self)
        imputed = self._design(table.values)
        backend = backend_of(imputed)
        with backend.computing():
            X, fitted = (
                take(imputed, backend.asarray(rows)),
                to_numpy(self._fitted(imputed, table.leniently())),
            )
            offsets = np.array(self._cutoffs[:1]) * [-1, 1]
            if self._uncertainty is not None:
                offsets = self._uncertainty.offsets(X, self._filler.units, 0 * X[:, 0], LEVEL)
        y = fitted + to_numpy(self.residuals).astype(float)
        if self._rejected_responses is not None:
            y[rows] = to_numpy(self._rejected_responses)
        limits = fitted[rows, None] + self.scale * to_numpy(offsets)
        return explain_responses(self._response_name, y, rows, fitted[rows], limits)

    def _facts(self) -> dict[str, str]:
        counts = CellCounts.of(self._replacements, self._schema, self._extreme_cells)
        return super()._facts() | counts.facts(self._n_rows + self._n_left_out, self._schema)

    def _details(self) -> list[str]:
        return [*super()._details(), self._describe_flags()]


def explain_rejected(fit: CellwiseFit) -> Explained:
    return fit._explain_responses()


def response_name_of(fit: CellwiseFit) -> str:
    return fit._response_name


def repairs_in_fit(fit: CellwiseFit) -> np.ndarray:
    """By how much each row's fitted value would be higher with its flagged cells as recorded."""
    imputed, given = imputed_table(fit).values, training_table(fit).values
    with backend_of(given).computing():
        xp = backend_of(given).xp
        change = fit._design(xp.where(xp.isnan(given), imputed, given)) - fit._design(imputed)
        return to_numpy(change).astype(float) @ to_numpy(fit.coef)


def weight_cutoffs(fit: CellwiseFit) -> tuple[float, float]:
    return fit._cutoffs
