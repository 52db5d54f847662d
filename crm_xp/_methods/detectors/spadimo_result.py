"""What SPADIMO gives."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from crm_xp._core.backends import Array, backend_of, map_arrays, to_numpy
from crm_xp._core.linalg.products import count_nonzero
from crm_xp._data.inputs.schema import Schema
from crm_xp._format import Stored

from .spadimo_search import Search, SpadimoPath


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SpadimoResult(Stored):
    """The explanations of m rows. A row that no level explains has no cells and ``eta`` 0.

    Attributes
    ----------
    rows : int array of shape (m,)
        Their positions in ``X``.
    outlying : bool array of shape (m,)
        Whether the row is an outlier at all: ``before`` is past the 0.975 quantile. If it is
        not, its cells are merely its largest.
    cell_outliers : bool array or data frame of shape (m, p)
        The cells without which the row is not outlying.
    direction : array of shape (m, p)
        The sparse unit direction of greatest outlyingness, in Qn units.
    eta : array of shape (m,)
        The first sparsity level that explained the row.
    before, after : array of shape (m,)
        The Mahalanobis distance with and without those cells.
    """

    rows: Array
    outlying: Array
    cell_outliers: Any
    direction: Array
    eta: Array
    before: Array
    after: Array
    _z: Array
    _search: Search
    _schema: Schema
    _labels: Any

    @cached_property
    def path(self) -> SpadimoPath:
        """The results at every level. They are computed on first use, as they can be large."""
        with backend_of(self._z).computing():
            return self._search.path(self._z)

    def __repr__(self) -> str:
        outlying = count_nonzero(self.outlying)
        return f"<SpadimoResult: {self.rows.shape[0]:,} rows, {outlying:,} outlying>"


def one_path(result: SpadimoResult, index: int) -> tuple[SpadimoPath, Any]:
    """The path of one explained row, on the host, and that row's label if it has one."""
    with backend_of(result._z).computing():
        path = result._search.path(result._z[index : index + 1, :])
    label = None if result._labels is None else result._labels[index]
    return map_arrays(lambda a: to_numpy(a)[0], path), label


def labels_of(result: SpadimoResult) -> list[Any]:
    """Of the explained rows; none if ``X`` had no index."""
    return [] if result._labels is None else list(result._labels)
