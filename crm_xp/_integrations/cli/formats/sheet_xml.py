"""Editing single cells in the XML of a workbook."""

import posixpath
from typing import Any
from zipfile import ZipFile

from lxml import etree
from openpyxl.utils import coordinate_to_tuple, get_column_letter, range_boundaries

#: The elements that come before calcPr, whose place the standard fixes.
_BEFORE_CALCULATION = ("sheets", "functionGroups", "externalReferences", "definedNames")


class SheetXML:
    """A cell is named by its row from 1, and its column from 0."""

    def __init__(self, data: bytes) -> None:
        self.root, self.rows, number = _parse(data), {}, 0
        for row in self.root.iterfind("{*}sheetData/{*}row"):
            number = int(row.get("r", number + 1))
            self.rows[number] = row

    def locked(self, cells: set[tuple[int, int]]) -> set[tuple[int, int]]:
        """Those that a formula fills, or that are hidden in a merged cell."""
        found = {(i, j) for i, j in cells if _has_formula(self._cells(i).get(j))}
        # A shared formula is in each of its cells, but an array's is only in the first.
        arrays = [f for f in self.root.iter("{*}f") if f.get("t") in ("array", "dataTable")]
        for area in [*arrays, *self.root.iter("{*}mergeCell")]:
            left, top, right, bottom = range_boundaries(area.get("ref"))
            inside = {(i, j) for i in range(top, bottom + 1) for j in range(left - 1, right)}
            found |= cells & inside - {(top, left - 1)}
        return found

    def put(self, row: int, column: int, content: float | str) -> None:
        """The cell keeps its format."""
        cell = self._cell(row, column)
        del cell[:]
        cell.attrib.pop("t", None)
        if isinstance(content, str):
            cell.set("t", "inlineStr")
            _add(_add(cell, "is"), "t").text = content
        else:
            _add(cell, "v").text = repr(content).removesuffix(".0")

    def to_bytes(self) -> bytes:
        return _serialize(self.root)

    def _cells(self, row: int) -> dict[int, Any]:
        cells, j = {}, -1
        for cell in self.rows[row].iterfind("{*}c"):
            j = coordinate_to_tuple(cell.get("r"))[1] - 1 if cell.get("r") else j + 1
            cells[j] = cell
        return cells

    def _cell(self, row: int, column: int) -> Any:
        """An empty cell may have no element yet."""
        cells = self._cells(row)
        if column not in cells:
            cells[column] = _add(self.rows[row], "c", r=f"{get_column_letter(column + 1)}{row}")
            self.rows[row].insert(sum(j < column for j in cells), cells[column])
            self.rows[row].attrib.pop("spans", None)
            if style := self._format_nearby(row, column):
                cells[column].set("s", style)
        return cells[column]

    def _format_nearby(self, row: int, column: int) -> str | None:
        """That of the next row in the column; or of the previous, which could be the header."""
        for i in (row + 1, row - 1):
            if i in self.rows and (cell := self._cells(i).get(column)) is not None:
                return cell.get("s")
        return None


def find_parts(archive: ZipFile, title: str) -> tuple[str, str]:
    """The names, in the archive, of the workbook's XML and of one sheet's."""
    book = _follow(archive, "", "Type", "officeDocument")
    sheets = {sheet.get("name"): sheet for sheet in _parse(archive.read(book)).iter("{*}sheet")}
    (link,) = (value for key, value in sheets[title].items() if key.endswith("}id"))
    return book, _follow(archive, book, "Id", link)


def with_recalculation(book: bytes) -> bytes:
    """The workbook's XML, which now asks that all formulas be calculated on opening."""
    root = _parse(book)
    if (settings := root.find("{*}calcPr")) is None:
        *_, previous = root.iterchildren(*(f"{{*}}{tag}" for tag in _BEFORE_CALCULATION))
        previous.addnext(settings := _add(root, "calcPr"))
    settings.set("fullCalcOnLoad", "1")
    return _serialize(root)


def _follow(archive: ZipFile, part: str, key: str, wanted: str) -> str:
    folder, name = posixpath.split(part)
    links = _parse(archive.read(posixpath.join(folder, "_rels", f"{name}.rels")))
    # An Id is matched whole, and a Type by the last part of its address.
    targets = {link.get(key).rpartition("/")[2]: link.get("Target") for link in links}
    return posixpath.normpath(posixpath.join(folder, targets[wanted])).lstrip("/")


def _has_formula(cell: Any) -> bool:
    return cell is not None and cell.find("{*}f") is not None


def _add(parent: Any, tag: str, **attributes: str) -> Any:
    return etree.SubElement(parent, etree.QName(etree.QName(parent).namespace, tag), attributes)


def _parse(data: bytes) -> Any:
    return etree.fromstring(data, etree.XMLParser(resolve_entities=False))


def _serialize(root: Any) -> bytes:
    return etree.tostring(root, xml_declaration=True, encoding="UTF-8", standalone=True)
