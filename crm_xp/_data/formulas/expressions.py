"""The Python expression of one factor: the columns that it names, and its value.

Columns and functions have separate names, so a column called C does not hide the function. A name
that is called is a function's, as is ``np`` or ``contr`` before a dot. Any other is a column's.
"""

import ast
import builtins
import re
from collections.abc import Callable, Container, Iterator, Mapping
from dataclasses import KW_ONLY, dataclass
from functools import cache, lru_cache
from types import CodeType
from typing import Any, NamedTuple

import numpy as np

from crm_xp._core.errors import InputError

#: What each transform has learned, such as knots, by the text of its call.
States = dict[str, dict[str, Any]]

_MODULES = ("np", "contr")
_TEXT_OR_QUOTED = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`[^`]*`""")
_CACHED = 4096  # expressions, of which a fit evaluates each many times


@dataclass(frozen=True)
class Labels:
    """The value of a categorical factor, and the arguments of ``C``."""

    data: Any
    contrasts: Any = None
    _: KW_ONLY
    levels: Any = None
    spans_intercept: bool = True


class Call(NamedTuple):
    """A function's call, as the texts of its parts."""

    text: str
    function: str
    arguments: dict[int | str | None, str]  # by position or by keyword

    @property
    def data(self) -> str:
        return self.arguments.get(0) or self.arguments.get("data", "None")


@cache
def functions() -> dict[str, Any]:
    """formulaic's transforms and Python's own functions, by name."""
    from formulaic.transforms import TRANSFORMS, basis_spline, stateful_transform

    def bs(x: Any, *arguments: Any, _state: Any = None, **options: Any) -> Any:
        """It goes on beyond its outer knots, as R's does, or no new row could lie there."""
        return basis_spline(x, *arguments, **{"extrapolation": "extend"} | options, _state=_state)

    def hashed(data: Any, levels: int, contrasts: Any = None, spans_intercept: bool = False) -> Any:
        codes = np.asarray(TRANSFORMS["hashed"](data, levels))
        return Labels(codes, contrasts, levels=range(levels), spans_intercept=spans_intercept)

    own = {"bs": stateful_transform(bs), "C": Labels, "hashed": hashed}
    return vars(builtins) | TRANSFORMS | own


def is_stateful(function: str) -> bool:
    """Whether it learns from the rows. ``Q`` only looks a column up."""
    return function != "Q" and hasattr(functions().get(function), "__is_stateful_transform__")


def tidied(text: str) -> str:
    """With the spaces and quotes that formulaic gives a factor's name."""
    return ast.unparse(_syntax(text))


def calls(text: str) -> list[Call]:
    """Each comes after the calls in its arguments."""

    def described(node: Any) -> Call:
        parts = dict(enumerate(node.args)) | {word.arg: word.value for word in node.keywords}
        return Call(ast.unparse(node), node.func.id, {k: ast.unparse(v) for k, v in parts.items()})

    return [described(node) for node in ast.walk(_syntax(text)) if _function_of(node)][::-1]


def names_in(text: str) -> list[str]:
    """Those that may be columns', in the order of their first use."""
    return list(dict.fromkeys(_compiled(text).names.values()))


def unknown_names(text: str, columns: Container[str]) -> Iterator[str]:
    """Those that are not a column's, nor a function's, nor bound by the expression itself."""
    nodes = list(ast.walk(_syntax(text)))
    bound = {node.arg for node in nodes if isinstance(node, ast.arg)}
    bound |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    for identifier, name in _compiled(text).names.items():
        if not (name in columns or identifier in bound or identifier in functions()):
            yield name


def column_of(text: str) -> str | None:
    """The column's name, if the expression is nothing else."""
    return _column_of(_syntax(text))


def evaluate(text: str, columns: Mapping[str, Any], states: States) -> Any:
    """A transform whose state is empty learns it from these rows."""
    compiled = _compiled(text)
    scope = {"__builtins__": functions()}
    scope |= {key: columns[name] for key, name in compiled.names.items() if name in columns}
    scope |= {key: find(states) for key, find in compiled.others.items()}
    try:
        with np.errstate(all="ignore"):
            return eval(compiled.code, scope)
    except Exception as error:
        raise InputError(
            f"The term {text} cannot be evaluated ({type(error).__name__}: {error}). It may use "
            "the columns of X, np, and formulaic's transforms; compute anything else as a column."
        ) from None


def _syntax(text: str) -> ast.expr:
    """The expression's tree. A name in backticks keeps them."""
    quoted: dict[str, str] = {}

    def stand_in(match: re.Match[str]) -> str:
        if match[1]:
            return match[1]
        quoted[identifier := f"_quoted_{len(quoted)}"] = match[0]
        return f" {identifier} "

    tree = ast.parse(_TEXT_OR_QUOTED.sub(stand_in, text).strip(), mode="eval").body
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = quoted.get(node.id, node.id)
    return tree


def _function_of(node: ast.AST) -> str | None:
    return getattr(node.func, "id", None) if isinstance(node, ast.Call) else None


def _column_of(node: ast.AST) -> str | None:
    match node:
        case ast.Name(id=name):
            return name[1:-1] if name.startswith("`") else name
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=name)]):
            return str(name)
    return None


class _Compiled(ast.NodeTransformer):
    """The code of an expression. Its identifiers need not be valid Python, so none can clash."""

    def __init__(self, text: str) -> None:
        self.names: dict[str, str] = {}  # by identifier
        self.others: dict[str, Callable[[States], Any]] = {}  # functions and states, likewise
        tree = ast.Expression(self.visit(_syntax(text)))
        self.code: CodeType = compile(ast.fix_missing_locations(tree), "<formula>", "eval")

    def visit_Name(self, node: ast.Name) -> ast.expr:
        self.names[node.id] = _column_of(node) or ""
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if (name := getattr(node.value, "id", None)) not in _MODULES:
            return self.generic_visit(node)
        return ast.Attribute(self._function(name), node.attr, node.ctx)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if (column := _column_of(node)) is not None:
            return self.visit_Name(ast.Name(f"`{column}`", ast.Load()))
        if (name := _function_of(node)) not in functions():
            return self.generic_visit(node)
        text, keywords = ast.unparse(node), list(map(self.visit, node.keywords))
        if is_stateful(name):
            self.others[f"state of {text}"] = lambda states: states.get(text, {})
            keywords.append(ast.keyword("_state", ast.Name(f"state of {text}", ast.Load())))
        return ast.Call(self._function(name), list(map(self.visit, node.args)), keywords)

    def _function(self, name: str) -> ast.Name:
        self.others[f"function {name}"] = lambda _: functions()[name]
        return ast.Name(f"function {name}", ast.Load())


_compiled = lru_cache(_CACHED)(_Compiled)
