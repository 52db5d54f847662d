"""From a formula's text to its terms, and the columns that those use.

A formula is code. A column's name never becomes part of it: "." adds terms that look columns up.
formulaic expands the terms with an alias for each factor, so that no name means anything to it.
"""

import re
from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass
from types import ModuleType

from crm_xp._core.errors import InputError

from .expressions import calls, column_of, functions, names_in, tidied, unknown_names
from .size import check_arguments, check_expansion

#: Its text, and formulaic's word for how that is evaluated: "lookup", "python" or "literal".
Factor = tuple[str, str]
Term = tuple[Factor, ...]
INTERCEPT: Term = (("1", "literal"),)

_METHODS = {"name": "lookup", "python": "python"}  # by the kind of formulaic's token


def load_formulaic() -> ModuleType:
    try:
        import formulaic
    except ImportError as error:
        raise InputError(
            "A formula needs formulaic: run `pip install formulaic`, or install crm-xp's `formula` "
            "extra."
        ) from error
    return formulaic


@dataclass(frozen=True)
class Parsed:
    responses: tuple[Term, ...]
    terms: tuple[Term, ...]

    @classmethod
    def of(cls, text: str, columns: Sequence[str], taken: Container[str] = ()) -> "Parsed":
        """A dot stands for the ``columns`` that are not ``taken``, nor used by a response."""
        formulaic, aliases = load_formulaic(), _Aliases()
        try:
            left, right = _sides(aliases.substitute(text, columns), text)
            _check_factors(aliases.by_factor, columns)
            responses = aliases.expand(f"0 + {left}", []) if left.strip() else ()
            used = variables(responses, columns)
            others = [name for name in columns if name not in used and name not in taken]
            return cls(responses, aliases.expand(right, others))
        except InputError:
            raise
        except (formulaic.errors.FormulaicError, SyntaxError, TypeError, ValueError) as error:
            raise InputError(
                f"The formula {text!r} cannot be read: {str(error).splitlines()[0]} Write it as in "
                "'y ~ a + I(a**2) + b * c', with backticks around a name that has spaces or is a "
                "number."
            ) from None


def label(term: Term) -> str:
    return ":".join(text for text, _ in term)


def factors_of(terms: Iterable[Term]) -> list[Factor]:
    """Each once, without the constants."""
    return list(dict.fromkeys(f for term in terms for f in term if f[1] != "literal"))


def variables(terms: Iterable[Term], columns: Iterable[str]) -> list[str]:
    """The ``columns`` that the terms use, in the order of their first use."""
    each = ([text] if method == "lookup" else names_in(text) for text, method in factors_of(terms))
    known = columns if isinstance(columns, dict) else set(columns)
    return [name for name in dict.fromkeys(n for names in each for n in names) if name in known]


def marked_as_labels(terms: Iterable[Term]) -> set[str]:
    """The columns that stand in ``C(column)``."""
    found = (call for text, how in factors_of(terms) if how == "python" for call in calls(text))
    return {name for call in found if call.function == "C" and (name := column_of(call.data))}


class _Aliases:
    def __init__(self) -> None:
        self.by_factor: dict[Factor, str] = {}

    def of(self, factor: Factor) -> str:
        return self.by_factor.setdefault(factor, f"factor_{len(self.by_factor)}")

    def substitute(self, text: str, columns: Sequence[str]) -> str:
        """The formula with nothing but aliases, numbers and operators."""
        from formulaic.parser.algos.tokenize import tokenize

        words = [""]
        for token in tokenize(text):
            word, kind = token.token, token.kind.value
            if kind in _METHODS:
                word = self.of((tidied(word) if kind == "python" else word, _METHODS[kind]))
            elif kind == "value" and word in columns and words[-1] not in ("**", "^"):
                _check_number(word)
            words.append("%in%" if word == "in" else word)
        return " ".join(words)

    def expand(self, side: str, dot: list[str]) -> tuple[Term, ...]:
        formulaic = load_formulaic()
        check_expansion(formulaic.parser.DefaultFormulaParser().get_ast(side), len(dot))
        context = {"__formulaic_variables_available__": [self.of((n, "lookup")) for n in dot]}
        terms = formulaic.Formula.from_spec(side, context=context)
        factors = {alias: factor for factor, alias in self.by_factor.items()}
        return tuple(
            tuple(factors.get(f.expr, (f.expr, "literal")) for f in term.factors) for term in terms
        )


def _sides(formula: str, text: str) -> tuple[str, str]:
    left, _, right = formula.rpartition("~")
    if "|" in formula or "~" in left:
        raise InputError(
            f"The formula {text!r} has further parts, after a | or a second ~, which this fit does "
            "not take. For an effect for each group, add C(group), or use conditional_regression "
            "in memory; for a logical or, write I(a | b)."
        )
    if re.search(r"[-*/^%]|(?<!\d)\.(?!\d)", left):
        raise InputError(
            f"The left side of {text!r} may only list responses, as in 'u + v ~ x'. Put arithmetic "
            "inside I(), as in 'I(after - before) ~ dose'."
        )
    return left, right


def _check_number(number: str) -> None:
    """For one that is a column's name too. In ``2019:a`` it would only scale the term."""
    if number not in ("0", "1", "."):
        raise InputError(
            f"The formula holds the number {number}. For the column of that name, write `{number}`."
        )


def _check_factors(factors: Iterable[Factor], columns: Sequence[str]) -> None:
    """Those that a minus removes too, or a misspelt name would leave its column in."""
    known = set(columns)
    for text, method in factors:
        for name in {text} - known if method == "lookup" else unknown_names(text, known):
            raise InputError(
                f"The formula names {name!r}, which is not a column of X, nor np or one of "
                f"formulaic's transforms. The columns are {list(columns[:20])}; put backticks "
                "around a name that has spaces or symbols."
            )
        if method == "python":
            _check_expression(text, known)


def _check_expression(text: str, columns: set[str]) -> None:
    if columns.isdisjoint(names_in(text)):
        raise InputError(f"The term {text} uses no column of X: make it a column of X.")
    check_arguments(found := calls(text))
    for call in (call for call in found if call.function == "C"):
        contrasts = call.arguments.get(1) or call.arguments.get("contrasts", "None")
        if not columns.isdisjoint(set(names_in(contrasts)) - functions().keys()):
            raise InputError(
                f"The term {text} depends on other rows than its own, through its contrasts. "
                "Write the level or the numbers themselves."
            )
