"""A table of coefficients and a list of facts, as text and as HTML."""

from html import escape

from crm_xp._format import Stored

_STYLE = ".crm-xp th, .crm-xp td {padding: 0.1em 0.6em}"


class Summary(Stored):
    """What ``summary()`` gives. It prints as a table, and shows as HTML in a notebook.

    Examples
    --------
    >>> import crm_xp
    >>> data = crm_xp.datasets.make_cellwise(100, 2, random_state=0)
    >>> "Residual scale" in str(crm_xp.mm_regression(data.X, data.y).summary())
    True
    """

    def __init__(
        self, title: str, header: list[str], rows: list[list[str]], facts: dict[str, str]
    ) -> None:
        self._title, self._header, self._rows, self._facts = title, header, rows, facts

    def __repr__(self) -> str:
        table = [self._header, *self._rows]
        first, *widths = (max(map(len, column)) for column in zip(*table, strict=True))
        header, *rows = (
            "   ".join([name.ljust(first), *map(str.rjust, cells, widths)]).rstrip()
            for name, *cells in table
        )
        indent = max(map(len, self._facts)) + 3
        facts = [f"{name + ':':{indent}}{value}" for name, value in self._facts.items()]
        rule = "-" * max(len(header), 40)
        return "\n".join([self._title, rule, header, *rows, rule, *facts])

    def _repr_html_(self) -> str:
        def line(name: str, cells: list[str], tag: str = "td", side: str = "right") -> str:
            parts = (f'<{tag} style="text-align:{side}">{escape(cell)}</{tag}>' for cell in cells)
            return f'<tr><th style="text-align:left">{escape(name)}</th>{"".join(parts)}</tr>'

        head = f"<caption>{escape(self._title)}</caption>{line('', self._header[1:], 'th')}"
        body = "".join(line(name, cells) for name, *cells in self._rows)
        facts = "".join(line(name, [value], side="left") for name, value in self._facts.items())
        tables = f"<table>{head}{body}</table><table>{facts}</table>"
        return f'<div class="crm-xp">\n{tables}\n<style>{_STYLE}</style></div>'
