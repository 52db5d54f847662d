"""A cell map that can also clean new rows."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from crm_xp._core.backends import Array, backend_of, map_arrays, move_like, move_to, to_numpy
from crm_xp._core.errors import CRMError
from crm_xp._data.inputs.options import Seed, check_count, check_number, make_generator
from crm_xp._data.inputs.review import review
from crm_xp._data.inputs.table import Table, read_new_rows
from crm_xp._data.panels import with_memberships
from crm_xp._methods.time_order.settings import SETTINGS as TIME
from crm_xp._results.cells import CellMap, imputed_table, lay_out, training_table
from crm_xp._results.counts import missing_by_column
from crm_xp._results.events import tabulate_events
from crm_xp._results.explanations.summary import equation, summarize_cells
from crm_xp._results.explanations.suspects import Suspects
from crm_xp._results.explanations.table import Explained
from crm_xp._results.summary import Summary
from crm_xp._results.without_data import Digest, Learned, drop_rows

from .cleaner import Cleaner
from .doubt import Doubt
from .draws import draw_tables
from .full import FullModel
from .monitor import Monitor
from .settings import SETTINGS
from .support import Support
from .suspects import find_suspects


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CellFit(Learned, CellMap):
    """A `CellMap`, with the cell model behind it, which can clean new rows.

    Examples
    --------
    >>> import crm_xp
    >>> data = crm_xp.datasets.make_cellwise(300, 4, random_state=0)
    >>> crm_xp.find_cells(data.X).clean(data.X[:2])[0].shape
    (2, 4)
    """

    _cleaner: Cleaner

    @property
    def unexamined(self) -> dict[Any, str]:
        """A frame's columns that were only carried along, each with what it holds."""
        return {column.name: column.carried for column in self._schema.columns if column.carried}

    def clean(
        self, X: Any, decisions: Any = None, *, units: Any = None, time: Any = None
    ) -> tuple[Any, Any]:
        """Flag and impute the cells of new rows, without their response.

        Parameters
        ----------
        X : array or data frame of shape (m, p)
            Rows with the columns of the fit, on any backend.
        decisions : table, optional
            Answers to ``explain(X)``, as in `find_cells`. They do not change the model.
        units, time : array of shape (m,), optional
            Needed if the fit had them, unless they were a column which ``X`` has too.

        Returns
        -------
        imputed : array or data frame of shape (m, p)
            ``X`` with its flagged and missing cells replaced by their conditional medians.
            A tensor's gradient passes through the other cells, and through none of these.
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
        given, _ = review(
            X, with_memberships(read_new_rows(X, self._schema)[0], units, time=time), decisions
        )
        backend = backend_of(given.values)
        with backend.computing():
            table = replace(given, values=backend.adopt(given.values))
            cells = lay_out(given, move_like(self._cleaner, table.values).find(table))
        return cells.imputed, cells.cell_outliers

    def explain(
        self, X: Any = None, min_probability: float = 0.5, *, units: Any = None, time: Any = None
    ) -> Any:
        """List the suspect cells, the most certain first, and say why each is suspect.

        Parameters
        ----------
        X : array or data frame of shape (m, p), optional
            New rows. By default the training rows, and a regression's rejected responses too.
        min_probability : float, default 0.5
            The cells from 0.5 are the flagged ones. A lower value shows the near misses.
        units, time : array of shape (m,), optional
            Those of new rows, as in `clean`.

        Returns
        -------
        data frame or NumPy structured array of shape (cells,)
            A frame if the rows came in one. The fields are ``row``, ``column``, ``value``,
            ``imputed`` and ``probability``; ``lower`` and ``upper``, the 95% range that the row
            leads one to expect; ``because``, a sentence; and ``cause``, which is "code", "out of
            bounds", "decimal slip", "sign", "swap", "extreme" on its own, "inconsistent" with
            its row, or "decided" by a person. For an array, a response's ``column`` is "y".

        Examples
        --------
        >>> import crm_xp
        >>> X = (50 + 5 * crm_xp.datasets.make_cellwise(300, 4, random_state=0).X_clean).round(1)
        >>> X[7, 2] *= 10
        >>> crm_xp.find_cells(X).explain()[["row", "column", "cause"]][0].item()
        (7, 2, 'decimal slip')
        """
        least = check_number("min_probability", min_probability, 0, 1)
        table = (
            training_table(self)
            if X is None
            else with_memberships(self._new_table(X), units, time=time)
        )
        return self._explain(table, least, training=X is None).as_table(table, least)

    def summary(self) -> Summary:
        """Tabulate each column's flags by cause, with the codes and exact relations found.

        Returns
        -------
        Summary
            It shows as text, or as HTML in a notebook.

        Examples
        --------
        >>> import crm_xp
        >>> data = crm_xp.datasets.make_cellwise(300, 4, random_state=0)
        >>> print(crm_xp.find_cells(data.X).summary())  # doctest: +ELLIPSIS
        Flagged cells...
        """
        if self._digest and self._digest.summary:
            return self._digest.summary
        table, units, schema = training_table(self), cleaner_of(self).units, self._schema
        relations, equations = map_arrays(to_numpy, self._cleaner.model.relations), []
        if relations is not None:
            pairs = zip(relations.weights, relations.constants, strict=True)
            equations = [equation(*pair, units, schema) for pair in pairs]
        missing = missing_by_column(self._replacements, schema)
        suspects = self._suspects(table, 0.5, training=True)
        return summarize_cells(suspects, missing, table.values.shape[0], schema, units, equations)

    def events(self) -> Any:
        """List the runs of flagged cells, in the order of their starts. It needs ``time``.

        Returns
        -------
        data frame or NumPy structured array of shape (events,)
            With ``column``, any ``unit``, the times of the first and last cells as ``start`` and
            ``end``, a ``cause`` ("spike", "stuck", "offset" or "drift"), the mean error or a
            drift's last as ``size``, the ``probability``, and the number of ``cells``.

        Examples
        --------
        >>> import numpy as np
        >>> import crm_xp
        >>> X = np.random.default_rng(0).normal(size=(500, 2)).cumsum(axis=0)
        >>> X[200:240, 1] = X[199, 1]
        >>> crm_xp.find_cells(X, time=np.arange(500)).events()[["start", "end", "cause"]].tolist()
        [(200, 239, 'stuck')]
        """
        return tabulate_events(self._replacements, log_of(self))

    def monitor(self) -> Monitor:
        """Make a cleaner of live rows, which judges each from its past alone. It needs ``time``.

        Returns
        -------
        Monitor
            It remembers no row yet, and follows the units of the fit.
        """
        if not (cleaner := cleaner_of(self)).ordered:
            raise CRMError(
                f"A monitor needs a fit with time=, and at least {TIME.fewest_rows} rows in the "
                "usual unit: refit on such a log."
            )
        return Monitor(_schema=self._schema, _units=cleaner.units, _ordered=cleaner.ordered)

    def sample(self, m: int, random_state: Seed = 0) -> list[Any]:
        """Draw ``m`` versions of the true table, for multiple imputation.

        Gaps are drawn, and each recorded cell is kept or replaced by its probability of being bad.
        Fit any model to each table, and combine the fits with `pool`. The table must hold all of
        that model's variables, its response too. So a regression's result refuses to draw.

        Parameters
        ----------
        m : int
            The number of tables. 20 is usually enough.
        random_state : int, Generator or None, default 0

        Returns
        -------
        list of m arrays or data frames of shape (n, p)
            Each is like ``imputed``, and keeps to the bounds, levels and exact relations.

        Examples
        --------
        >>> import crm_xp
        >>> X = crm_xp.datasets.make_cellwise(300, 4, random_state=0).X_clean
        >>> X[7, 2] = 25.1
        >>> first, second = crm_xp.find_cells(X).sample(2)
        >>> bool(first[7, 2] != second[7, 2]), bool(first[8, 2] == second[8, 2] == X[8, 2])
        (True, True)
        """
        m, rng = check_count("m", m), make_generator(random_state)
        model, table = self._model_for_draws(), training_table(self)
        backend = backend_of(table.values)
        with backend.computing():
            X, start = backend.adopt(table.values), backend.adopt(imputed_table(self).values)
            model, units, cells = move_like((model, self._cleaner.units, self._replacements), X)
            good = cells.put(backend.xp.asarray(X, copy=True), cells.value + backend.xp.nan)
            doubt = Doubt.of(model.cells, units, X, cells, move_like(self._trusted, X))
            support = Support.of(model.cells, units, self._schema, good)
            tables = draw_tables(doubt, support, start, m, rng)
            return [table.like_values(table.conformed(X, self._trusted)) for X in tables]

    def _model_for_draws(self) -> FullModel:
        if self._schema.factors:
            raise CRMError(
                "Draws take the rows as independent, so they follow neither units nor time. Call "
                "find_cells without those, on a table with columns of the units' means, or of lags."
            )
        if hasattr(self, "coef"):
            raise CRMError(
                "A regression's cell model lacks the response, so tables drawn from it would bias "
                "slopes towards 0. Use find_cells(table).sample(m), on a table that includes the "
                "response. This fit's own standard errors already allow for its imputations."
            )
        model, n, p = cleaner_of(self).model, self.imputed.shape[0], len(self._schema.sources)
        if not isinstance(model, FullModel) or n < SETTINGS.rows_for_a_scatter * p:
            raise CRMError(
                f"Draws need at least {SETTINGS.rows_for_a_scatter} rows for each column or dummy, "
                f"but the table has {n} rows for {p}. Call find_cells on fewer columns: those of "
                "the model that you will fit, and the few that predict them best."
            )
        return model

    def _new_table(self, X: Any) -> Table:
        table, _ = read_new_rows(X, self._schema)
        return replace(table, values=backend_of(table.values).adopt(table.values))

    def _suspects(self, table: Table, least: Array | float, training: bool) -> Suspects:
        with backend_of(table.values).computing():
            cleaner = move_like(cleaner_of(self), table.values)
            cells = self._replacements if training else cleaner.find(table)
            cleaner = cleaner.for_training_rows() if training else cleaner
            own = cleaner.unit_cells(table, training)
            # The table's model would call the peaks of the process near misses.
            least = (
                least
                if not cleaner.ordered
                else backend_of(table.values).clip(least + 0 * cleaner.units.scale, low=0.5)
            )
            return find_suspects(
                cleaner, table.values, cells, least, self._trusted if training else None, own
            )

    def _explain(
        self, table: Table, least: float, training: bool, response: str | None = None
    ) -> Explained:
        cleaner, suspects = self._cleaner, self._suspects(table, least, training)
        relations = cleaner.model.relations
        weights = None if relations is None else to_numpy(relations.weights)
        return Explained.of_cells(suspects, table, cleaner.units, weights, response)

    def to(self, backend: Any = None, device: Any = None) -> Self:
        """Copy the result to another backend or device, as `RegressionFit.to` does."""
        return move_to(self, backend, device)

    def without_data(self) -> Self:
        """Copy the result without its training rows, as `RegressionFit.without_data` does.

        Returns
        -------
        CellFit
            It cleans and explains new rows, and gives the same summary.

        Examples
        --------
        >>> import crm_xp
        >>> data = crm_xp.datasets.make_cellwise(300, 4, random_state=0)
        >>> small = crm_xp.find_cells(data.X).without_data()
        >>> small.clean(data.X[:2])[0].shape, hasattr(small, "imputed")
        ((2, 4), False)
        """
        return drop_rows(self, self._digest or Digest(repr(self), summary=self.summary()))

    def __repr__(self) -> str:
        return self._digest.text if self._digest else super().__repr__()


def cleaner_of(fit: CellFit) -> Cleaner:
    if not isinstance(fit._cleaner, Cleaner):
        raise CRMError("This fit was stored by a release that had a simpler cell model: refit it.")
    return fit._cleaner


def log_of(fit: CellFit) -> Table:
    """The training rows, which must have had times."""
    if not (fit._schema.factors and fit._schema.factors.time):
        raise CRMError("Events are runs in time, and this fit had none: refit with time=.")
    return training_table(fit)


def survey_column(fit: CellFit, feature: int) -> tuple[Suspects, np.ndarray]:
    """Every training cell of one column that is present, and its cause if it is flagged."""
    table = training_table(fit)
    least = np.where(np.arange(table.values.shape[1]) == feature, 0.0, 1.0)
    cells = fit._suspects(table, move_like(least, table.values), training=True)
    cells = cells.where(cells.feature == feature)
    return cells, np.where(cells.probability >= 0.5, cells.causes(fit._cleaner.units), "")
