"""Prepares the docstrings for the reference, without importing the package."""

import re
from collections.abc import Iterator
from typing import Any

import griffe

#: A name in single backticks.
NAME = re.compile(r"(?<![`\[])`([\w.]+)`(?!`)")
ATTRIBUTES = re.compile(r"^Attributes\n-+\n(.*?)(?=^\w+\n-{3,}$|\Z)", re.M | re.S)
ENTRY = re.compile(r"^(\w+(?:, \w+)*)(?: : (.*))?$((?:\n .*)*)", re.M)
SHARED = re.compile(r"^(\w+(?:, \w+)+)((?: : .*)?(?:\n    .*)+)", re.M)
#: A parameter need not state its type.
PARSING: Any = {"warn_missing_types": False}


class Reference(griffe.Extension):
    """Gives each member its text wherever it is inherited, and links the public names."""

    def on_package(self, *, pkg: griffe.Module, **_: Any) -> None:
        everything = list(_walk(pkg))
        classes = [thing for thing in everything if thing.is_class]
        for kind in classes:
            _describe_fields(kind)
        for kind in classes:
            _inherit_docstrings(kind)

        public = {str(name) for name in pkg.exports if not pkg[str(name)].is_module}

        def linked(name: re.Match[str]) -> str:
            known = name[1].partition(".")[0] in public
            return f"[{name[0]}][{pkg.name}.{name[1]}]" if known else name[0]

        for thing in everything:
            if thing.docstring:
                thing.docstring = _docstring(_tidy(NAME.sub(linked, thing.docstring.value)), thing)


def _walk(parent: griffe.Object) -> Iterator[griffe.Object]:
    for member in parent.members.values():
        if not member.is_alias:
            yield member
            yield from _walk(member)


def _docstring(text: str, owner: griffe.Object) -> griffe.Docstring:
    return griffe.Docstring(text, parent=owner, parser="numpy", parser_options=PARSING)


def _tidy(text: str) -> str:
    """Rewrite the forms of the numpy style that the parser would misread."""

    def apart(shared: re.Match[str]) -> str:
        rest = re.sub(r"\A(.*?), default .*", r"\1", shared[2])  # The signature has each one's.
        return "\n".join(name + rest for name in shared[1].split(", "))

    # Parameters that share an entry would all get the first one's type and default.
    text = SHARED.sub(apart, text)
    # A set of choices would lose its quotes, and its first would be taken for the default.
    text = re.sub(r"^(\w+ : )\{(.*?)\}", r"\1one of \2", text, flags=re.M)
    # A doctest with no heading would be a quotation.
    if "\nExamples\n---" not in text:
        text = text.replace("\n\n>>> ", "\n\nExamples\n--------\n>>> ", 1)
    return text


def _describe_fields(kind: griffe.Class) -> None:
    """Move each entry under Attributes to a member, so that subclasses show it too."""
    section = kind.docstring and ATTRIBUTES.search(kind.docstring.value)
    if not section:
        return
    for names, shape, description in ENTRY.findall(section[1]):
        for name in names.split(", "):
            if name not in kind.members:
                kind.set_member(name, griffe.Attribute(name))
            field = kind.members[name]
            text = " ".join(description.split())
            field.docstring = _docstring(f"*{shape}.* {text}" if shape else text, field)
            if field.is_attribute:
                field.annotation = None
    kind.docstring.value = kind.docstring.value.replace(section[0], "")


def _inherit_docstrings(kind: griffe.Class) -> None:
    for name, member in kind.members.items():
        for base in kind.mro():
            if not member.docstring and name in base.members and base.members[name].docstring:
                member.docstring = _docstring(base.members[name].docstring.value, member)
