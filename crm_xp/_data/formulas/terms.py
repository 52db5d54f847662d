"""A formula's terms, with the knots and levels that they learned, for any rows.

Formulas are evaluated by formulaic on the host, where data frames are.
"""

import warnings
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from crm_xp._core.errors import InputError
from crm_xp._data.inputs import frames
from crm_xp._data.inputs.arrays import first_true
from crm_xp._data.inputs.encoding import decode
from crm_xp._data.inputs.schema import Schema
from crm_xp._data.inputs.table import Table, read_new_rows
from crm_xp._format import stored_as

from .parsing import INTERCEPT, Term, load_formulaic, variables

_CHECKED_ROWS = 1000  # for a term that depends on other rows
_BATCH_ROWS = 20_000  # formulaic holds three copies of these, and spends milliseconds on a call.


@stored_as("terms")
@dataclass(frozen=True)
class Terms:
    """It holds plain values, and none of formulaic's objects, so that its pickles keep opening."""

    terms: tuple[Term, ...]
    raw: Schema  # the columns that they use
    usual: tuple[float, ...]  # a complete row of those, which stands in for missing cells
    names: tuple[str, ...] = ()  # of the design's columns, without the intercept
    uses: tuple[tuple[int, ...], ...] = ()  # for each of those, the raw columns
    states: Any = None  # of the transforms, such as knots
    levels: Any = None  # of each categorical factor

    @classmethod
    def learn(cls, terms: tuple[Term, ...], table: Table) -> "Terms":
        X, names = table.values, [str(name) for name in table.schema.names]
        middle = np.nanquantile(X, 0.5, axis=0, method="lower")
        unlearned = cls(terms, table.schema, tuple(middle.tolist()))
        spec = unlearned._matrix(unlearned._filled(X)).model_spec
        uses = {
            j: tuple(map(names.index, variables([term], names)))
            for term, columns in zip(terms, spec.term_indices.values(), strict=True)
            for j in columns
            if term != INTERCEPT
        }
        levels = {text: s["categories"] for text, (_, s) in spec.encoder_state.items() if s}
        learned = replace(
            unlearned,
            names=tuple(spec.column_names[j] for j in sorted(uses)),
            uses=tuple(uses[j] for j in sorted(uses)),
            states=spec.transform_state,
            levels=levels,
        )
        learned._check_row_by_row(X)
        return learned

    @property
    def has_intercept(self) -> bool:
        return INTERCEPT in self.terms

    @cached_property
    def curved(self) -> np.ndarray:
        """The numeric features that some term does not use as they are."""
        pairs, raw = list(zip(self.names, self.uses, strict=True)), self.raw
        used = {j for name, uses in pairs for j in uses if name != str(raw.names[j])}
        return np.flatnonzero(np.isin(raw.sources, list(used)) & ~raw.categorical)

    @cached_property
    def linear(self) -> np.ndarray:
        """Shape (features, terms): the change for one unit of a feature that is not `curved`."""
        base = np.where(self.raw.categorical, 0.0, self.usual)
        design = self.of(base + np.eye(len(base) + 1)[:, 1:])
        changes = np.nan_to_num(design[1:] - design[0], posinf=0.0, neginf=0.0)
        changes[self.curved] = 0
        return changes

    def of(self, X: np.ndarray) -> np.ndarray:
        """The design for raw features. A term is NaN where a cell that it uses is missing."""
        design = np.empty((len(X), len(self.names)), X.dtype)
        for rows in _batches(X):
            matrix = np.asarray(self._matrix(self._filled(X[rows])), X.dtype)
            design[rows] = matrix[:, int(self.has_intercept) :]
            design[rows][self._lacks_a_cell(X[rows])] = np.nan
        return design

    def checked(self, table: Table) -> np.ndarray:
        """As `of`, with an error for a term that is not finite though its cells are there."""
        design = self.of(table.values)
        failed = ~np.isfinite(design)
        doubtful = failed.any(axis=1)
        failed[doubtful] &= ~self._lacks_a_cell(table.values[doubtful])
        if failed.any():
            row, j = first_true(failed)
            used = np.flatnonzero(np.isin(self.raw.sources, self.uses[j]))[:5]
            cells = ", ".join(f"{self.raw.features[k]} is {table.values[row, k]:g}" for k in used)
            raise InputError(
                f"The term {self.names[j]} cannot be evaluated in {table.describe_row(row)}, where "
                f"{cells}; nor in {failed.any(axis=1).sum() - 1:,} other rows. Change the term, or "
                "if such a value is wrong, set it to NaN or declare it in missing_values."
            )
        return design

    def read(self, X: Any) -> Any:
        """The design for new raw rows, as a frame like them."""
        table, _ = read_new_rows(X, self.raw)
        design = self.checked(table)
        return design if table.frame is None else self.as_frame(design, table)

    def as_frame(self, design: np.ndarray, table: Table) -> Any:
        columns = dict(zip(self.names, design.T, strict=True))
        return frames.named_columns(columns, table.frame)

    def _filled(self, X: np.ndarray) -> np.ndarray:
        missing = np.isnan(X)
        return np.where(missing, np.asarray(self.usual, X.dtype), X) if missing.any() else X

    def _lacks_a_cell(self, X: np.ndarray) -> np.ndarray:
        needs = np.array([np.isin(self.raw.sources, columns) for columns in self.uses])
        return np.isnan(X).astype(np.float32) @ needs.T > 0

    def _matrix(self, X: np.ndarray) -> Any:
        formulaic = load_formulaic()
        kinds = formulaic.parser.types
        terms = [
            kinds.Term(kinds.Factor(text, eval_method=how) for text, how in term)
            for term in self.terms
        ]
        levels = (self.levels or {}).items()
        spec = formulaic.ModelSpec(
            formula=formulaic.SimpleFormula(terms, _ordering="none"),
            output="numpy",
            na_action="ignore",
            transform_state=deepcopy(self.states or {}),
            encoder_state={
                t: (kinds.Factor.Kind.CATEGORICAL, {"categories": c}) for t, c in levels
            },
        )
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("error", formulaic.errors.DataMismatchWarning)
                return spec.get_model_matrix(self._frame(X), context=_functions())
        except (formulaic.errors.FormulaicError, formulaic.errors.DataMismatchWarning) as error:
            raise InputError(
                f"The formula cannot be evaluated: {str(error).splitlines()[0]} It may use the "
                "columns of X, np, and formulaic's transforms; compute anything else as a column."
            ) from None

    def _frame(self, X: np.ndarray) -> Any:
        import pandas as pd  # formulaic needs it in any case.

        columns, sources = {}, self.raw.sources
        for j, column in enumerate(self.raw.columns):
            own = X[:, sources == j].astype(float)
            columns[str(column.name)] = (
                pd.Categorical.from_codes(decode(own, column), column.levels)
                if column.levels
                else own[:, 0]
            )
        return pd.DataFrame(columns, index=range(len(X)), copy=False)

    def _check_row_by_row(self, X: np.ndarray) -> None:
        """A term such as ``x - x.mean()`` would make a prediction depend on its batch."""
        X = X[:_CHECKED_ROWS]
        whole, part = self.of(X)[::-2], self.of(X[::-2])
        (differing,) = np.nonzero(~np.isclose(whole, part, rtol=1e-4, equal_nan=True).all(axis=0))
        if len(differing):
            raise InputError(
                f"The term {self.names[differing[0]]} depends on other rows than its own. Use "
                "center() or scale(), which keep what they learn, or compute it as a column of X."
            )


def _batches(X: np.ndarray) -> list[slice]:
    return [slice(start, start + _BATCH_ROWS) for start in range(0, len(X), _BATCH_ROWS)]


@cache
def _functions() -> dict[str, Any]:
    """A spline goes on beyond its outer knots, as R's does, or no new row could lie there."""
    from formulaic.transforms import basis_spline, stateful_transform

    def bs(x: Any, *arguments: Any, _state: Any = None, **options: Any) -> Any:
        return basis_spline(x, *arguments, **{"extrapolation": "extend"} | options, _state=_state)

    return {"bs": stateful_transform(bs)}
