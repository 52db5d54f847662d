"""The result of a distributed fit."""

from dataclasses import dataclass, replace
from typing import Any, Self

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.delayed import delayed

from .._backends import Array, to_numpy
from .._inputs.arrays import as_float_array
from .._inputs.schema import Schema
from .._inputs.table import check_columns
from .._results.fits import RegressionFit
from .outcome import Totals
from .source import check_predictors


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
        The same coefficients with no tie to Dask, for pickling. Its weights, residuals and
        ``r_squared`` are those of the sample.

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
        Dask data frame of shape (cells, 5)
            With the columns ``row``, ``column``, ``value``, ``imputed`` and ``deviation``.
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
        if not isinstance(X, da.Array | dd.DataFrame):
            return super().predict(X)
        X, model = check_predictors(X), delayed(self.model, traverse=False)
        if isinstance(X, dd.DataFrame):
            check_columns(Schema.of_names(X.columns), self._schema, "the fit")
            meta = pd.Series(index=X._meta.index, dtype=to_numpy(self.coef).dtype, name="predicted")
            return X.map_partitions(_predict_frame, model, meta.dtype, meta=meta)
        check_columns(Schema.unnamed(X.shape[1]), self._schema, "the fit")
        meta = as_float_array(X._meta, "X").reshape(0)
        return X.map_blocks(_predict_block, model, drop_axis=1, meta=meta)

    def to(self, backend: str | None = None, device: Any = None) -> Self:
        """Copy the coefficients and `model` to another backend. The lazy fields stay."""
        model = self.model.to(backend, device)
        moved = {name: getattr(model, name) for name in ("coef", "_filler", "_credible_distance")}
        return replace(self, model=model, **moved)

    @property
    def _n_rows(self) -> int:
        return self._totals.n_rows

    @property
    def _n_rejected(self) -> int:
        return self._totals.n_rejected

    def _facts(self) -> dict[str, str]:
        return super()._facts() | self._totals.cells.facts(self._n_rows, self._schema)

    def _details(self) -> list[str]:
        return [*super()._details(), str(self._totals.cells)]


def _predict_block(X: Array, model: RegressionFit) -> Array:
    return model.predict(X) if len(X) else as_float_array(X, "X").reshape(0)


def _predict_frame(X: Any, model: RegressionFit, dtype: np.dtype) -> Any:
    return pd.Series(model.predict(X) if len(X) else [], X.index, dtype, name="predicted")
