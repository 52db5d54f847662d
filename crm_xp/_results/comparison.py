"""Several fits side by side."""

from collections.abc import Iterable, Mapping
from importlib.util import find_spec
from itertools import compress
from typing import Any

import numpy as np

from crm_xp._core.errors import InputError, InputTypeError
from crm_xp._data.inputs import frames
from crm_xp._data.inputs.options import check_choice, check_count
from crm_xp._format import Stored

from .fits import RegressionFit, estimate_of, unwrap
from .markup import Row, TextTable

#: The texts of a coefficient and of its standard error.
Entry = tuple[str, str]

_LIBRARIES = ("pandas", "polars", "pyarrow")


class Comparison(Stored):
    """What `compare` gives. It prints as a table, and shows as HTML in a notebook.

    Every format escapes the names of columns and fits, so they are never read as markup.

    Examples
    --------
    >>> import crm_xp
    >>> data = crm_xp.datasets.make_cellwise(100, 2, random_state=0)
    >>> "Residual scale" in str(crm_xp.compare([crm_xp.mm_regression(data.X, data.y)]))
    True
    """

    def __init__(
        self, titles: Row, coefficients: list[tuple[str, list[Entry]]], facts: list[Row]
    ) -> None:
        self._titles, self._coefficients, self._facts = titles, coefficients, facts

    def _table(self) -> TextTable:
        rows = []
        for name, entries in self._coefficients:
            values, errors = zip(*entries, strict=True)
            rows += [[name, *values], ["", *errors]] if any(errors) else [[name, *values]]
        return TextTable(["", *self._titles], [rows, self._facts])

    def __repr__(self) -> str:
        return self._table().as_text()

    def _repr_html_(self) -> str:
        return self.to_html()

    def to_html(self) -> str:
        """Write the table as an HTML ``table`` element."""
        return self._table().as_html()

    def to_markdown(self) -> str:
        """Write the table in Markdown, with pipes between its columns."""
        return self._table().as_markdown()

    def to_latex(self) -> str:
        """Write the table as a LaTeX ``tabular``, which needs no package."""
        return self._table().as_latex()

    def to_frame(self, library: str = "pandas") -> Any:
        """Make a data frame of the table's texts. For numbers, see each fit's ``coefficients``.

        Parameters
        ----------
        library : {"pandas", "polars", "pyarrow"}, default "pandas"

        Returns
        -------
        data frame
            With ``name`` (the index, in pandas) and a column for each fit. A coefficient shares
            its cell with its standard error.

        Examples
        --------
        >>> import crm_xp
        >>> data = crm_xp.datasets.make_cellwise(100, 2, random_state=0)
        >>> table = crm_xp.compare({"MM": crm_xp.mm_regression(data.X, data.y)})
        >>> table.to_frame().loc["Rows", "MM"]
        '100'
        """
        if find_spec(check_choice("library", library, _LIBRARIES)) is None:
            raise InputError(f"{library} is not installed: install it, or pass another library.")
        if "name" in self._titles:
            raise InputError("The frame lists its rows under 'name': give that fit another title.")
        rows = [
            [name, *(" ".join(entry).strip() for entry in entries)]
            for name, entries in self._coefficients
        ]
        columns = map(list, zip(*rows, *self._facts, strict=True))
        return frames.named_rows(dict(zip(["name", *self._titles], columns, strict=True)), library)


def compare(fits: Iterable[Any] | Mapping[Any, Any], *, digits: int = 4) -> Comparison:
    """Tabulate several regressions side by side.

    Coefficients are matched by name, with their standard errors in parentheses. Below them are
    each fit's method, absorbed factors, rows, groups, and scale or deviance.

    Parameters
    ----------
    fits : list or dict of regression fits or fitted estimators
        A dict's keys are the titles of the columns; those of a list are numbered. A
        `MultiResponseFit` takes a column for each response.
    digits : int, default 4
        The significant digits of the coefficients and their standard errors.

    Returns
    -------
    Comparison
        It prints as text, and converts to HTML, Markdown, LaTeX or a data frame.

    Examples
    --------
    >>> import crm_xp
    >>> data = crm_xp.datasets.make_cellwise(100, 2, random_state=0)
    >>> fits = {"MM": crm_xp.mm_regression(data.X, data.y), "CRM": crm_xp.crm(data.X, data.y)}
    >>> str(crm_xp.compare(fits)).split()[:2]
    ['MM', 'CRM']
    """
    digits, titled = check_count("digits", digits, 1), _titled(fits)
    entries = [_entries(fit, digits) for fit in titled.values()]
    # A formula has another name for the intercept, and a column may have either name.
    intercept = next(iter(titled.values()))._schema.coefficient_names[0]
    keys = dict.fromkeys(key for own in entries for key in own)
    coefficients = [
        (intercept if key is None else key[0], [own.get(key, ("", "")) for own in entries])
        for key in sorted(keys, key=lambda key: key is not None)
    ]
    return Comparison(list(titled), coefficients, _fact_rows(list(titled.values())))


def _titled(fits: Any) -> dict[str, RegressionFit]:
    if isinstance(fits, str) or not isinstance(fits, Iterable):
        raise InputTypeError(f"fits must be a list or a dict of fits; got {type(fits).__name__}.")
    numbered = ((f"({j})", fit) for j, fit in enumerate(fits, 1))
    given = fits.items() if isinstance(fits, Mapping) else numbered
    pairs = [pair for title, fit in given for pair in _each_response(str(title), fit)]
    if not pairs:
        raise InputError("fits is empty: pass at least one fit.")
    if len(dict(pairs)) < len(pairs):
        raise InputError("Two fits have titles that read the same: give each a title of its own.")
    return dict(pairs)


def _each_response(title: str, fit: Any) -> list[tuple[str, RegressionFit]]:
    fit = getattr(fit, "result_", fit)
    if names := getattr(fit, "response_names", None):
        return [(f"{title} {name}", fit[j]) for j, name in enumerate(names)]
    return [(title, unwrap(fit, RegressionFit, "a regression"))]


def _entries(fit: RegressionFit, digits: int) -> dict[tuple[str, int] | None, Entry]:
    """By name and by how often that came before, since names can repeat. The intercept is None."""
    values = [_number(value, digits) for value in estimate_of(fit)]
    errors = [""] * len(values)
    if not fit._no_errors:
        errors = [f"({_number(error, digits)})" for error in fit._inference().std_error]
    keys: list[tuple[str, int] | None] = [None]
    seen: dict[str, int] = {}
    for name in fit.feature_names:
        seen[name] = seen.get(name, -1) + 1
        keys.append((name, seen[name]))
    entries = (
        entry if estimated else ("(redundant)", "")
        for entry, estimated in zip(zip(values, errors, strict=True), fit._estimated, strict=True)
    )
    return dict(compress(zip(keys, entries, strict=True), fit._shown()))


def _number(value: float, digits: int) -> str:
    return (
        f"{value:#.{digits}g}".replace(".e", "e").rstrip(".") if np.isfinite(value) else "unknown"
    )


def _fact_rows(fits: list[RegressionFit]) -> list[Row]:
    """Only those that say something of one fit at least."""
    effects = [getattr(fit, "effects", None) or {} for fit in fits]
    absorbed = [
        [f"Absorbed: {name}", *("yes" if name in own else "no" for own in effects)]
        for name in dict.fromkeys(name for own in effects for name in own)
    ]
    facts = [_facts(fit) for fit in fits]
    rows = ([name, *(own[name] for own in facts)] for name in facts[0])
    return absorbed + [row for row in rows if any(row[1:])]


def _facts(fit: RegressionFit) -> dict[str, str]:
    # A copy without its data knows its number of rows only from its summary.
    summary, normal = (fit._digest and fit._digest.facts) or fit._facts(), fit.family == "normal"
    return {
        "Method": fit._method + ("" if normal else f", {fit.family}"),
        "Rows": summary["Rows"].partition(", and")[0],
        "Groups": summary.get("Groups", ""),
        "Residual scale": f"{fit.scale:.4g}" if normal else "",
        "Deviance": "" if normal else f"{fit.deviance:.6g}",
        "Converged": "" if fit.converged else "NO",
    }
