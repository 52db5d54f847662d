"""The result of a fit to several responses."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from numbers import Integral
from typing import Any, Self

from crm_xp._core.backends import Array, backend_of
from crm_xp._core.errors import InputError
from crm_xp._core.linalg.products import count_nonzero
from crm_xp._data.inputs.table import Table, read_new_rows
from crm_xp._data.panels import with_memberships
from crm_xp._methods.cell_model.result import CellFit
from crm_xp._results.cellwise import explain_rejected, response_name_of
from crm_xp._results.explanations.table import Explained
from crm_xp._results.families import offset_of_new_rows
from crm_xp._results.fits import estimate_of, family_of
from crm_xp._results.summary import Summary
from crm_xp._results.without_data import copy_with

from .result import ConditionalFit

#: The fields that the fits share with the whole, and so do not hold themselves.
_SHARED = frozenset(field.name for field in fields(CellFit)) - {"_digest"}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MultiResponseFit(CellFit):
    """A `CellFit` of ``X``, and a regression on its cleaned cells for each of k responses.

    ``fit[j]``, by position or name, is one response's `ConditionalFit` or `PenalizedFit`, with its
    own standard errors, fuller summary and plots.

    Attributes
    ----------
    coef : array of shape (k, p)
    intercept, scale, r_squared : array of shape (k,)
    weights, residuals, rejected_rows : array of shape (n, k)
    n_iter : int
        The most that any response took.
    converged : bool
        Whether all did.

    Examples
    --------
    >>> import numpy as np
    >>> import crm_xp
    >>> data = crm_xp.datasets.make_cellwise(300, 4, random_state=0)
    >>> fit = crm_xp.conditional_regression(data.X, np.c_[data.y, -data.y])
    >>> fit.coef.shape, fit.predict(data.X[:5]).shape, fit[1].coef.shape
    ((2, 4), (5, 2), (4,))
    """

    coef: Array
    intercept: Array
    scale: Array
    r_squared: Array
    weights: Array
    residuals: Array
    rejected_rows: Array
    n_iter: int
    converged: bool
    _fits: tuple[ConditionalFit, ...]

    @property
    def response_names(self) -> list[str]:
        """The columns' names, or y0, y1, ..."""
        return list(map(response_name_of, self._fits))

    @property
    def feature_names(self) -> list[str]:
        """The name of each column of ``coef``."""
        return self[0].feature_names

    def __len__(self) -> int:
        return len(self._fits)

    def __iter__(self) -> Iterator[ConditionalFit]:
        return (self[j] for j in range(len(self)))

    def __getitem__(self, key: int | str) -> ConditionalFit:
        names = self.response_names
        position = names.index(key) if isinstance(key, str) and key in names else key
        if not (isinstance(position, Integral) and -len(self) <= int(position) < len(self)):
            raise InputError(f"There is no response {key!r}: give a position, or one of {names}.")
        shared = {name: part for name, part in vars(self).items() if name in _SHARED}
        return copy_with(self._fits[int(position)], **shared)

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
        """Predict all responses, shape (m, k), as `ConditionalFit.predict` does."""
        table, first = (
            with_memberships(read_new_rows(X, self._schema)[0], units, absorb, time),
            self[0],
        )
        offset = offset_of_new_rows(
            family_of(first), offset, X, replace(table, schema=self._schema)
        )
        design, errors = first._predictors(table, clean)
        with backend_of(design).computing():
            means = [fit._mean(table, design, errors, offset) for fit in self._fits]
            return backend_of(design).xp.stack(means, axis=1)

    def predict_interval(self, X: Any, level: float = 0.95) -> Array:
        """Compute intervals of shape (m, k, 2), as `RegressionFit.predict_interval` does."""
        limits = [fit.predict_interval(X, level) for fit in self]
        with backend_of(limits[0]).current():
            return backend_of(limits[0]).xp.stack(limits, axis=1)

    def coefficients(self, level: float = 0.95) -> Any:
        """Tabulate all responses' coefficients: a dict of `RegressionFit.coefficients`, by name."""
        return {response_name_of(fit): fit.coefficients(level) for fit in self}

    def summary(self, level: float = 0.95) -> Summary:
        """Tabulate the coefficients by response. ``fit[j].summary(level)`` has their intervals."""
        if self._digest and self._digest.summary:
            return self._digest.summary
        spread = "deviance" if family_of(self[0]) else "residual scale"
        names = [*self._schema.coefficient_names, spread, "rejected rows"]
        columns = [
            [
                *estimate_of(fit),
                fit.deviance if family_of(fit) else fit.scale,
                count_nonzero(fit.rejected_rows),
            ]
            for fit in self
        ]
        rows = [
            [name, *(f"{v:.5g}" for v in row)] for name, *row in zip(names, *columns, strict=True)
        ]
        facts = {"Rows": f"{self.weights.shape[0]:,}", "Cells": self._describe_flags()}
        return Summary(
            f"Regressions of {len(self)} responses", ["", *self.response_names], rows, facts
        )

    def _explain(
        self, table: Table, least: float, training: bool, response: str | None = None
    ) -> Explained:
        cells = super()._explain(table, least, training)
        return sum(map(explain_rejected, self), cells) if training else cells

    def without_data(self) -> Self:
        """Copy the fit without its training rows, as `RegressionFit.without_data` does."""
        fits = tuple(copy_with(fit.without_data(), _SHARED) for fit in self)
        return copy_with(super().without_data(), _fits=fits)

    def __repr__(self) -> str:
        return (
            self._digest.text
            if self._digest
            else f"{super().__repr__()[:-1]}, {len(self)} responses>"
        )


def combine(fits: Sequence[ConditionalFit]) -> MultiResponseFit:
    backend, first = backend_of(fits[0].coef), fits[0]
    xp, dtype = backend.xp, first.coef.dtype

    def each(name: str) -> list[Any]:
        return [getattr(fit, name) for fit in fits]

    with backend.current():
        return MultiResponseFit(
            **{name: getattr(first, name) for name in _SHARED},
            coef=xp.stack(each("coef")),
            intercept=backend.asarray(each("intercept"), dtype),
            scale=backend.asarray(each("scale"), dtype),
            r_squared=backend.asarray(each("r_squared"), dtype),
            weights=xp.stack(each("weights"), axis=1),
            residuals=xp.stack(each("residuals"), axis=1),
            rejected_rows=xp.stack(each("rejected_rows"), axis=1),
            n_iter=max(each("n_iter")),
            converged=all(each("converged")),
            _fits=tuple(copy_with(fit, _SHARED) for fit in fits),
        )
