"""The result of a distributed fit."""

from dataclasses import dataclass
from typing import Any, Self

from crm_xp._core.backends import Array, is_partitioned
from crm_xp._core.errors import InputError
from crm_xp._methods.conditional.result import ConditionalFit
from crm_xp._results.fits import RegressionFit
from crm_xp._results.without_data import copy_with

from .new_rows import clean_lazily, explain_lazily, predict_lazily
from .outcome import Totals


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DistributedFit(RegressionFit):
    """The fields of a `CellwiseFit`, of which those with a value for each row are lazy.

    They are Dask arrays if ``X`` was one, and otherwise Dask frames and series with its index.
    Computing them reads ``X`` again, on the cluster that made the fit.

    Attributes
    ----------
    coef : ndarray of shape (p,)
    imputed, cell_outliers, cell_deviations : Dask array or data frame of shape (n, p)
    weights, residuals, repaired_rows, rejected_rows : Dask array or series of shape (n,)
    model : RegressionFit
        The same coefficients with no tie to Dask, for pickling. Its weights, residuals,
        ``r_squared`` and ``deviance`` are those of the sample.

    Examples
    --------
    >>> import dask.array as da
    >>> import crm_xp
    >>> data = crm_xp.datasets.make_cellwise(2000, 10, random_state=0)
    >>> fit = crm_xp.distributed.crm(da.from_array(data.X, chunks=(500, 10)), data.y)
    >>> fit.imputed.chunks
    ((500, 500, 500, 500), (10,))
    """

    _exported_from = "distributed."

    imputed: Any
    cell_outliers: Any
    cell_deviations: Any
    repaired_rows: Any
    rejected_rows: Any
    model: RegressionFit
    _flagged: Any
    _totals: Totals

    def flagged_cells(self) -> Any:
        """List the flagged cells lazily, worst first within each partition.

        Returns
        -------
        Dask data frame with a row for each cell
            With the columns of `CellMap.flagged_cells`.
            ``row`` is a position in the whole table, as partitions often repeat their labels.

        Examples
        --------
        >>> import dask.array as da
        >>> import crm_xp
        >>> data = crm_xp.datasets.make_cellwise(2000, 10, random_state=0)
        >>> data.X[1500, 2] = 99
        >>> fit = crm_xp.distributed.crm(da.from_array(data.X, chunks=(500, 10)), data.y)
        >>> fit.flagged_cells().nlargest(1, "deviation").compute()["row"].item()
        1500
        """
        return self._flagged

    def predict(self, X: Any) -> Array:
        """Predict the response: lazily for a Dask collection, and at once for other input.

        Parameters
        ----------
        X : Dask or other array or data frame of shape (m, p)

        Returns
        -------
        Dask array, Dask series or array of shape (m,)

        Examples
        --------
        >>> import dask.array as da
        >>> import crm_xp
        >>> data = crm_xp.datasets.make_cellwise(2000, 10, random_state=0)
        >>> X = da.from_array(data.X, chunks=(500, 10))
        >>> crm_xp.distributed.crm(X, data.y).predict(X).compute().shape
        (2000,)
        """
        return predict_lazily(self.model, X) if is_partitioned(X) else self.model.predict(X)

    def predict_interval(self, X: Any, level: float = 0.95) -> Array:
        """Compute intervals for rows in memory, as `RegressionFit.predict_interval` does."""
        return self.model.predict_interval(X, level)

    def to(self, backend: Any = None, device: Any = None) -> Self:
        """Copy the coefficients and `model` to another backend. The lazy fields stay."""
        model = self.model.to(backend, device)
        moved = {
            name: getattr(model, name)
            for name in ("coef", "_filler", "_credible_distance", "_uncertainty")
        }
        return copy_with(self, model=model, **moved)

    def without_data(self) -> Self:
        """Copy the fit without its lazy fields or its sample, as `RegressionFit.without_data` does.

        The copy still predicts lazily. Its ``model`` opens without Dask.
        """
        return copy_with(super().without_data(), model=self.model.without_data())

    @property
    def _n_rows(self) -> int:
        return self._totals.n_rows

    @property
    def _n_rejected(self) -> int:
        return self._totals.n_rejected

    def _facts(self) -> dict[str, str]:
        return super()._facts() | self._totals.cells.facts(
            self._n_rows + self._n_left_out, self._schema
        )

    def _details(self) -> list[str]:
        return [*super()._details(), str(self._totals.cells)]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DistributedConditionalFit(DistributedFit):
    """A `DistributedFit` that can also clean new rows. Its ``model`` is a `ConditionalFit`.

    Examples
    --------
    >>> import dask.array as da
    >>> import crm_xp
    >>> data = crm_xp.datasets.make_cellwise(2000, 10, random_state=0)
    >>> X = da.from_array(data.X, chunks=(500, 10))
    >>> imputed, cell_outliers = crm_xp.distributed.conditional_regression(X, data.y).clean(X)
    >>> imputed.chunks == X.chunks
    True
    """

    model: ConditionalFit

    def predict(self, X: Any, clean: bool = True, offset: Any = None) -> Array:
        """Predict as `ConditionalFit.predict` does: lazily, for a Dask collection.

        An ``offset`` that is a vector is matched to the rows by position, which takes a pass to
        count those of a frame. A column's name takes none.
        """
        if is_partitioned(X):
            return predict_lazily(self.model, X, offset, clean=clean)
        return self.model.predict(X, clean, offset)

    def clean(self, X: Any) -> tuple[Any, Any]:
        """Flag and impute as `ConditionalFit.clean` does: lazily, for a Dask collection."""
        return clean_lazily(self.model, X) if is_partitioned(X) else self.model.clean(X)

    def explain(self, X: Any = None, min_probability: float = 0.5) -> Any:
        """Say why cells of ``X`` are suspect, as `CellFit.explain` does: lazily, for a Dask
        collection. The fit keeps no rows, so ``X`` is needed; it is judged without its response."""
        if X is None:
            raise InputError(
                "A distributed fit does not keep its rows: pass them, as in fit.explain(X). "
                "fit.model.explain() covers the sample that was drawn, with its responses."
            )
        if is_partitioned(X):
            return explain_lazily(self.model, X, min_probability)
        return self.model.explain(X, min_probability)
