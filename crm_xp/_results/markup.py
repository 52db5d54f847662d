"""A table of texts as plain text, HTML, Markdown or LaTeX. No cell is ever read as markup."""

import html
import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass

Row = list[str]

#: Controls, marks of direction, surrogates and line breaks, which would disturb the layout.
_UNPRINTABLE = ("Cc", "Cf", "Cs", "Zl", "Zp")
_JOINERS = "\u200c\u200d"  # These are part of ordinary words in Persian and in Indic scripts.
#: An at sign, a colon before a slash and a dot after www would make a bare link.
_MARKDOWN = re.compile(r"[\\`*_\[\]|<>&~${}^@]|:(?=/)|(?<=www)\.", re.IGNORECASE)
_LATEX = str.maketrans(
    {char: "\\" + char for char in "{}$&#_%"}
    # After the end of a row, a bracket or a star would be read as an option of that.
    | {char: f"{{{char}}}" for char in "[]*`"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", '"': r"\texttt{\char34}"}
)


@dataclass(frozen=True)
class TextTable:
    """The first cell of each row is its name."""

    header: Row
    blocks: list[list[Row]]  # with a rule between them, where the format has rules

    def as_text(self) -> str:
        (header,), *blocks = self._aligned(str, "   ")
        rule = "-" * len(header)
        lines = [line for block in blocks for line in (rule, *block)]
        return "\n".join(line.rstrip() for line in (header, *lines))

    def as_markdown(self) -> str:
        (header,), *blocks = self._aligned(_markdown, " | ")
        first, *others = (max(len(cell), 3) - 1 for cell in header.split(" | "))
        rule = " | ".join([":" + "-" * first, *("-" * width + ":" for width in others)])
        lines = [header, rule, *(line for block in blocks for line in block)]
        return "\n".join(f"| {line} |" for line in lines)

    def as_latex(self) -> str:
        lines = [rf"\begin{{tabular}}{{l{'r' * (len(self.header) - 1)}}}", r"\hline"]
        for block in self._aligned(_latex, " & "):
            lines += [*(rf"{line} \\" for line in block), r"\hline"]
        return "\n".join([*lines, r"\end{tabular}"])

    def as_html(self) -> str:
        def line(row: Row, tag: str) -> str:
            name, *cells = row
            parts = (f'<{tag} style="text-align:right">{cell}</{tag}>' for cell in cells)
            return f'<tr><th style="text-align:left">{name}</th>{"".join(parts)}</tr>'

        (header,), *blocks = self._escaped(html.escape)
        bodies = (f"<tbody>{''.join(line(row, 'td') for row in rows)}</tbody>" for rows in blocks)
        # Without these classes, a notebook would typeset whatever lies between two dollar signs.
        opening = '<table class="tex2jax_ignore mathjax_ignore">'
        return f"{opening}<thead>{line(header, 'th')}</thead>{''.join(bodies)}</table>"

    def _escaped(self, escape: Callable[[str], str]) -> list[list[Row]]:
        """The header as a block of its own, and then the others."""
        blocks = [[self.header], *self.blocks]
        return [[[escape(_printable(cell)) for cell in row] for row in rows] for rows in blocks]

    def _aligned(self, escape: Callable[[str], str], separator: str) -> list[list[str]]:
        blocks = self._escaped(escape)
        columns = zip(*(row for rows in blocks for row in rows), strict=True)
        first, *widths = (max(map(len, column)) for column in columns)

        def line(name: str, *cells: str) -> str:
            return separator.join([name.ljust(first), *map(str.rjust, cells, widths)])

        return [[line(*row) for row in rows] for rows in blocks]


def _printable(text: str) -> str:
    return "".join(
        ascii(c)[1:-1] if unicodedata.category(c) in _UNPRINTABLE and c not in _JOINERS else c
        for c in text
    )


def _markdown(text: str) -> str:
    """By a backslash where every dialect allows one, and otherwise by the character's number."""
    return _MARKDOWN.sub(
        lambda found: "\\" + found[0] if found[0] in "*_[]" else f"&#{ord(found[0])};", text
    )


def _latex(text: str) -> str:
    """Two hyphens are kept from becoming a dash, and one before a number becomes a minus."""
    text = re.sub("-(?=-)", "-{}", text.translate(_LATEX))
    return re.sub(r"^-(?=\d)", "$-$", text)
