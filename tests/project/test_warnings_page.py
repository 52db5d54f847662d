"""docs/warnings.md has a row for each warning in the source, and for no other."""

import ast
import re

from tests.helpers import ROOT


def literal_text(node, scope):
    """The text of a message, with … for each part that is computed."""
    match node:
        case ast.Constant(value=str(text)):
            return text
        case ast.JoinedStr(values=parts):
            return "".join(literal_text(part, scope) for part in parts)
        case ast.BinOp(left=left, op=ast.Add(), right=right):
            return literal_text(left, scope) + literal_text(right, scope)
        case ast.Name(id=name):
            for line in ast.walk(scope):
                if isinstance(line, ast.Assign) and ast.unparse(line.targets[0]) == name:
                    return literal_text(line.value, scope)
    return "…"


def messages():
    for path in sorted((ROOT / "crm_xp").rglob("*.py")):
        source = path.read_text("utf-8")
        for scope in ast.parse(source).body if "warn(" in source else []:
            if getattr(scope, "name", None) == "warn":  # It only passes a message on.
                continue
            for call in ast.walk(scope):
                if isinstance(call, ast.Call) and ast.unparse(call.func).split(".")[-1] == "warn":
                    yield literal_text(call.args[0], scope)


def opens(quote, message):
    return re.match(".*".join(map(re.escape, quote.split("…"))), message)


def test_warnings_and_rows_match_one_to_one():
    page = (ROOT / "docs" / "warnings.md").read_text("utf-8")
    quotes, found = re.findall(r'^\| "(.+?)" \| .+ \| .+ \|$', page, re.M), list(messages())
    assert found
    assert [text for text in found if sum(bool(opens(q, text)) for q in quotes) != 1] == []
    assert [q for q in quotes if sum(bool(opens(q, text)) for text in found) != 1] == []
