"""Which products of factors make the design's columns, as formulaic decides it from one row.

The products are then formed in NumPy. A fit forms them many times, and formulaic spends
milliseconds on each call, in parts of pandas that change the process's warning filters.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, reduce
from typing import Any

import numpy as np

from crm_xp._core.errors import InputError

from .columns import Rows, as_categorical
from .expressions import Labels, States
from .factors import Levels, as_table, level_codes, value_of
from .parsing import INTERCEPT, Factor, Term, factors_of, load_formulaic

#: A factor, and whether it loses a column to the intercept or to a simpler term.
Coded = tuple[Factor, bool]

_ALIAS = re.compile(r"\0(\d+)\0")


@dataclass(frozen=True)
class Structure:
    names: tuple[str, ...]  # of the columns, without the intercept
    terms: tuple[Term, ...]  # that of each column
    products: list[tuple[float, list[Coded]]]  # a constant times factors, for each block of columns
    levels: Levels
    contrasts: dict[Coded, np.ndarray]  # of the categorical factors that do not have plain dummies

    @classmethod
    def of(cls, terms: Sequence[Term], row: Rows, states: States, levels: Levels) -> "Structure":
        factors = factors_of(terms)
        values = {factor: value_of(factor, row, states) for factor in factors}
        labels = {factor: v for factor, v in values.items() if isinstance(v, Labels)}
        # Format 2 kept none for `hashed`.
        levels = {f[0]: levels.get(f[0], own.levels) for f, own in labels.items()}
        values |= {f: _categorical(v, levels[f[0]], n_rows=1) for f, v in labels.items()}
        parts = zip(terms, _model_matrix(terms, values, 1).model_spec.structure, strict=True)
        slopes = [(term, part) for term, part in parts if term != INTERCEPT]
        products = [
            (own.scale, [(factors[int(f.factor.expr[1:-1])], f.reduced) for f in own.factors])
            for _, part in slopes
            for own in part.scoped_terms
        ]
        contrasted = {f for f, own in labels.items() if own.contrasts is not None}
        coded = {pair for _, pairs in products for pair in pairs if pair[0] in contrasted}
        names = (name for _, part in slopes for name in part.columns)
        return cls(
            tuple(_ALIAS.sub(lambda alias: factors[int(alias[1])][0], name) for name in names),
            tuple(term for term, part in slopes for _ in part.columns),
            products,
            levels,
            {(f, cut): _contrasts(f, labels[f], levels[f[0]], cut) for f, cut in coded},
        )

    def columns(self, rows: Rows, states: States) -> np.ndarray:
        """The design of complete rows, transposed."""

        @cache
        def value(factor: Factor) -> np.ndarray:
            if factor[0] in self.levels:
                return level_codes(factor, rows, states, self.levels[factor[0]])
            return as_table(value_of(factor, rows, states)).T.astype(float, copy=False)

        @cache
        def encoded(coded: Coded) -> np.ndarray:
            factor, reduced = coded
            if factor[0] in self.levels:
                return self._encode(coded, value(factor))
            return value(factor)[int(reduced) :]  # A spline with an intercept loses its first.

        return np.concatenate([_product(*product, encoded) for product in self.products])

    def _encode(self, coded: Coded, codes: np.ndarray) -> np.ndarray:
        """A label that has no level gives NaN."""
        (text, _), reduced = coded
        if coded in self.contrasts:
            return np.where(codes < 0, np.nan, self.contrasts[coded][:, codes])
        dummies = codes == np.arange(int(reduced), len(self.levels[text]))[:, None]
        return np.where(codes < 0, np.nan, dummies)


def _product(scale: float, factors: list[Coded], encoded: Callable[[Coded], Any]) -> np.ndarray:
    """Each column of each factor times each of the others'. The first factor's vary fastest."""
    columns = reduce(lambda a, b: (b[:, None] * a).reshape(-1, a.shape[1]), map(encoded, factors))
    return np.asarray(columns if scale == 1 else scale * columns)


def _categorical(labels: Labels, levels: Sequence[Any], n_rows: int) -> Any:
    """Rows that hold the first levels in turn."""
    import pandas as pd
    from formulaic.transforms import C

    series = pd.Series(as_categorical(np.arange(n_rows), levels))
    return C(series, labels.contrasts, spans_intercept=labels.spans_intercept)


def _contrasts(factor: Factor, labels: Labels, levels: Sequence[Any], reduced: bool) -> np.ndarray:
    """Shape (columns, levels)."""
    terms, n = [INTERCEPT] * reduced + [(factor,)], len(levels)
    coding = _model_matrix(terms, {factor: _categorical(labels, levels, n)}, n)
    return np.asarray(coding, float).T[int(reduced) :]


def _model_matrix(terms: Sequence[Term], values: dict[Factor, Any], n_rows: int) -> Any:
    """formulaic's, with the position of each factor among the ``values`` as its alias."""
    import pandas as pd

    formulaic, aliases = load_formulaic(), {f: f"\0{i}\0" for i, f in enumerate(values)}
    kinds = formulaic.parser.types

    def aliased(factor: Factor) -> Any:
        text, method = (aliases[factor], "lookup") if factor in aliases else factor
        return kinds.Factor(text, eval_method=method)

    formula = formulaic.SimpleFormula(
        [kinds.Term(map(aliased, t)) for t in terms], _ordering="none"
    )
    spec = formulaic.ModelSpec(formula=formula, output="numpy", na_action="ignore")
    context = {aliases[factor]: value for factor, value in values.items()}
    try:
        with np.errstate(all="ignore"):
            return spec.get_model_matrix(pd.DataFrame(np.empty((n_rows, 0))), context=context)
    except (formulaic.errors.FormulaicError, TypeError, ValueError) as error:
        raise InputError(
            f"The formula cannot be evaluated: {str(error).splitlines()[0]} Check the contrasts "
            "and the levels that it gives to C()."
        ) from None
