"""The commands and their options."""

import argparse
import codecs
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

from crm_xp._core.errors import InputError

METHODS = {
    "conditional": "conditional_regression",
    "penalized": "penalized_regression",
    "crm": "crm",
    "mm": "mm_regression",
    "lts": "lts_regression",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see `{self.prog} --help`.")


def make_parser(version: str) -> argparse.ArgumentParser:
    parser = _Parser(prog="crm-xp", description="Repair a table's bad cells, or fit despite them.")
    parser.add_argument("--version", action="version", version=f"crm-xp {version}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, add_own, purpose in [
        ("clean", _add_clean, "write a copy of a file with its bad cells repaired"),
        ("fit", _add_fit, "print the summary of a robust regression"),
    ]:
        command = commands.add_parser(name, help=purpose, description=f"{purpose.capitalize()}.")
        command.add_argument("input", type=Path, metavar="IN", help="CSV, TSV, Parquet or xlsx")
        add_own(command)
        _add_cells(command)
        _add_reading(command)
        command.add_argument("--quiet", action="store_true", help="show no progress")
    return parser


def _add_clean(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-o", "--output", type=Path, metavar="OUT", help="the copy, in the same form as IN")
    add("--review", type=Path, metavar="FILE", help="an xlsx workbook of the suspect cells")
    add("--fill-gaps", action="store_true", help="also fill the missing cells")
    add("--ignore", action="append", default=[], metavar="COLUMN", help="leave a column out")
    add("--list-all", action="store_true", help="print every change, not only the first")


def _add_fit(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("formula", metavar="FORMULA", help="such as 'y ~ a + b'; it is run as code")
    add("--method", choices=METHODS, default="conditional", help="default: conditional")
    add("--family", choices=["normal", "binomial", "poisson"], help="default: normal")
    add("--weights", metavar="COLUMN", help="the rows' weights")
    add("--groups", metavar="COLUMN", help="labels by which standard errors are clustered")
    add("--offset", metavar="COLUMN", help="added to the linear predictor")


def _add_cells(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("what is known of the cells")
    group.add_argument("--decisions", type=Path, metavar="FILE", help="a review with its answers")
    for flag, metavar, kind, purpose in [
        ("--protect", "COLUMN", str, "a column that is never flagged"),
        ("--missing-values", "[COLUMN=]CODE", str, "a code for 'missing', such as -999"),
        ("--bounds", "COLUMN=LOW:HIGH", _bounds, "the possible values; an end may be empty"),
        ("--circular", "COLUMN=PERIOD", _period, "a column that wraps, such as a bearing"),
    ]:
        text = f"{purpose} (repeat for more)"
        group.add_argument(flag, action="append", default=[], metavar=metavar, type=kind, help=text)  # type: ignore[arg-type]
    group.add_argument(
        "--false-alarms", type=float, metavar="RATE", help="flags expected in a clean row"
    )


def _add_reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("how to read the file, if that is not clear").add_argument
    add("--separator", type=_separator, metavar="CHAR", help="one character, or 'tab'")
    add("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ','")
    add("--encoding", type=_encoding, metavar="NAME", help="such as utf-8 or cp1251")
    add("--sheet", metavar="NAME", help="a sheet's name, or its number from 1")
    add("--header-row", type=int, metavar="N", help="the row of names, from 1; 0 if there is none")


def _bounds(text: str) -> tuple[str, tuple[float | None, ...]]:
    column, _, ends = text.rpartition("=")
    try:
        low, high = (float(end) if end else None for end in ends.split(":"))
    except ValueError:
        column = ""
    if not column:
        raise argparse.ArgumentTypeError(f"{text!r} is not like age=0:120 or price=0:")
    return column, (low, high)


def _period(text: str) -> tuple[str, float]:
    column, _, period = text.rpartition("=")
    with suppress(ValueError):
        if column:
            return column, float(period)
    raise argparse.ArgumentTypeError(f"{text!r} is not like direction=360")


def _separator(text: str) -> str:
    separator = "\t" if text in ("tab", r"\t") else text
    if len(separator) != 1 or separator in '"\r\n':
        raise argparse.ArgumentTypeError(f"{text!r} is not one character such as ';', or 'tab'")
    return separator


def _encoding(text: str) -> str:
    try:
        "".encode(text)
    except LookupError:
        raise argparse.ArgumentTypeError(f"{text!r} is no encoding, such as cp1252") from None
    return codecs.lookup(text).name
