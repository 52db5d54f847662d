"""From a formula's text to its terms, and the columns that those use.

A formula is code. A column's name never becomes part of it: "." adds terms that look columns up.
"""

import ast
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any

from crm_xp._core.errors import InputError

#: Each factor of a term is its text, and formulaic's word for how that is evaluated.
Term = tuple[tuple[str, str], ...]
INTERCEPT: Term = (("1", "literal"),)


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
    def of(cls, text: str, columns: Sequence[str]) -> "Parsed":
        """ "." stands for those ``columns`` that the responses do not use."""
        formulaic = load_formulaic()
        left, _, right = text.partition("~") if "~" in text else ("", "", text)
        try:
            responses = _plain(formulaic.Formula.from_spec(f"0 + {left}")) if left.strip() else ()
            used = variables(responses, columns)
            others = {"__formulaic_variables_available__": [c for c in columns if c not in used]}
            return cls(responses, _plain(formulaic.Formula.from_spec(right, context=others)))
        except (formulaic.errors.FormulaicError, SyntaxError, AttributeError) as error:
            raise InputError(
                f"The formula {text!r} cannot be read: {str(error).splitlines()[0]} Write it as in "
                "'y ~ a + I(a**2) + b * c', with backticks around a name that has spaces."
            ) from None


def _plain(terms: Iterable[Any]) -> tuple[Term, ...]:
    return tuple(tuple((f.expr, f.eval_method.value) for f in term.factors) for term in terms)


def label(term: Term) -> str:
    return ":".join(text for text, _ in term)


def variables(terms: Iterable[Term], columns: Sequence[str]) -> list[str]:
    """The ``columns`` that the terms use, in the order of their first use."""
    names = (name for term in terms for factor in term for name in _names(*factor))
    known = set(columns)
    return [name for name in dict.fromkeys(names) if name in known]


def marked_as_labels(terms: Iterable[Term]) -> set[str]:
    """The columns that stand in ``C(column)``."""
    calls = (_syntax(text) for term in terms for text, method in term if method == "python")
    return {
        quoted.get(call.args[0].id, call.args[0].id)
        for call, quoted in calls
        if isinstance(call, ast.Call) and getattr(call.func, "id", "") == "C"
        if call.args and isinstance(call.args[0], ast.Name)
    }


def _syntax(text: str) -> tuple[ast.expr, dict[str, str]]:
    """The expression's tree, and the names in backticks by the identifiers that stand for them."""
    quoted: dict[str, str] = {}

    def stand_in(match: re.Match[str]) -> str:
        quoted[identifier := f"_quoted_{len(quoted)}"] = match[1]
        return identifier

    return ast.parse(re.sub(r"`([^`]*)`", stand_in, text).strip(), mode="eval").body, quoted


def _names(text: str, method: str) -> Iterator[str]:
    if method == "lookup":
        yield text
    if method != "python":
        return
    tree, quoted = _syntax(text)
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
    functions = [call.func for call in calls]
    for node in ast.walk(tree):
        if isinstance(node, ast.Name) and node not in functions:
            yield quoted.get(node.id, node.id)
    for call in calls:
        if getattr(call.func, "id", "") == "Q" and call.args:
            yield str(getattr(call.args[0], "value", ""))
