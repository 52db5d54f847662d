"""Telling a file's format, by its first bytes."""

from pathlib import Path

from crm_xp._core.errors import InputError

from ..reading.table import Document, Hints
from .delimited import Delimited
from .parquet import Parquet
from .workbook import Workbook

_SIGNATURES = {b"PAR1": "Parquet", b"PK\x03\x04": "xlsx"}
_SUFFIXES = {".parquet": "Parquet", ".pq": "Parquet", ".xlsx": "xlsx", ".xlsm": "xlsx"}
_UNREADABLE = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted workbook: save it as xlsx, with no password",
    b"\x1f\x8b": "compressed: unpack it first",
    b"%PDF": "a PDF, and not CSV, TSV, Parquet or xlsx",
}


def open_document(path: Path, hints: Hints) -> Document:
    with path.open("rb") as stream:
        start = stream.read(4)
    if not start:
        raise InputError(f"{path} is empty.")
    if not path.is_file():
        raise InputError(f"{path} is a pipe or a device: save its contents to a file first.")
    for signature, what in _UNREADABLE.items():
        if start.startswith(signature):
            raise InputError(f"{path} is {what}.")
    form, named = _SIGNATURES.get(start), _SUFFIXES.get(path.suffix.lower())
    if named and form != named:
        raise InputError(f"{path} is not the {named} file that its name says it is.")
    if hints.sheet is not None and form != "xlsx":
        raise InputError(f"--sheet is for workbooks, and {path} is none.")
    if form == "xlsx":
        return Workbook(path, hints)
    return Parquet(path, hints) if form else Delimited(path, hints)


def check_same_form(source: Path, target: Path) -> None:
    known = {*_SUFFIXES, ".csv", ".tsv", ".xls", ".ods", ".json", ".gz"}
    ours, theirs = source.suffix.lower(), target.suffix.lower()
    if ours != theirs and theirs in known and (ours in known or theirs in _SUFFIXES):
        raise InputError(f"The output has the form of the input, so end its name in {ours!r}.")
