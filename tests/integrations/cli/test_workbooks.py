"""Workbooks as input, and the review."""

import zipfile
from pathlib import Path

import openpyxl
import pandas as pd
import pytest
import xlsxwriter

from crm_xp._integrations.cli import review
from crm_xp._integrations.cli.formats import workbook

from .samples import RECORDED, SLIP, TRUE, people, save

CLEAN = "clean in.xlsx --output out.xlsx"


def write_workbook(edit=lambda sheet: None):
    """The table starts at B3 of the second sheet, so the slip is in E11."""
    with xlsxwriter.Workbook("in.xlsx") as book:
        notes, sheet = book.add_worksheet("Notes"), book.add_worksheet("Data")
        notes.write_formula("A1", "=Data!D4", None, 123)
        chart = book.add_chart({"type": "line"})
        chart.add_series({"values": "=Data!$E$4:$E$83"})
        notes.insert_chart("C1", chart)
        sheet.write("B1", "Survey")
        sheet.write_row("B3", people().columns)
        for i, row in enumerate(people().astype({"id": int}).to_numpy().tolist(), 3):
            sheet.write(i, 1, 3 * row[0], book.add_format({"num_format": "00000"}))
            sheet.write_row(i, 2, row[1:], book.add_format({"num_format": "0.0"}))
        edit(sheet)


def parts(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name).replace(b"\n", b"") for name in archive.namelist()}


def test_one_cell_of_a_workbook_changes_and_all_else_stays(run):
    write_workbook()
    printed = run(CLEAN)
    assert "id (codes)" in printed.out
    assert "Formulas keep their old results" in printed.err
    old, new = parts("in.xlsx"), parts("out.xlsx")
    name = "xl/worksheets/sheet2.xml"
    old[name] = old[name].replace(f"<v>{RECORDED:g}</v>".encode(), f"<v>{TRUE:g}</v>".encode())
    assert {n: part.partition(b"?>")[2] for n, part in new.items()} == {
        n: part.partition(b"?>")[2] for n, part in old.items()
    }


@pytest.mark.parametrize(
    "edit",
    [
        lambda sheet: sheet.write_formula("E11", "=10*Z1", None, RECORDED),
        lambda sheet: (
            sheet.write_array_formula("E10:E11", "{=Z1:Z2}", None, people().weight[6])
            or sheet.write("E11", RECORDED)
        ),
    ],
)
def test_a_formula_is_reported_and_not_overwritten(run, edit):
    write_workbook(edit)
    assert "formulas or merged cells: row 11 of 'weight'" in run(CLEAN).err
    assert Path("out.xlsx").read_bytes() == Path("in.xlsx").read_bytes()


def test_an_absent_cell_is_filled_and_numbers_stored_as_text_stay_text(run):
    book = openpyxl.Workbook()
    table = people().assign(weight=[f"{v:.1f}".replace(".", ",") for v in people().weight])
    for row in [list(table), *table.to_numpy().tolist()]:
        book.active.append(row)
    book.active["C5"], book.active["C6"].number_format = None, "0.000"
    book.save("in.xlsx")
    run(CLEAN, "--fill-gaps")
    sheet = openpyxl.load_workbook("out.xlsx").active
    assert sheet["C5"].value == pytest.approx(table.height[3], abs=4)
    assert (sheet["C5"].number_format, sheet["D9"].value) == ("0.000", f"{TRUE}".replace(".", ","))
    assert [cell.coordinate for cell in sheet[5]] == ["A5", "B5", "C5", "D5", "E5"]


def test_of_two_tables_the_user_chooses(run, refused):
    with pd.ExcelWriter("in.xlsx") as writer:
        people(slip=False).to_excel(writer, sheet_name="May", index=False)
        people().to_excel(writer, sheet_name="June", index=False)
    assert "'May', 'June': choose one with --sheet" in refused(CLEAN)
    assert "no sheet 'July'" in refused(CLEAN, "--sheet", "July")
    run(CLEAN, "--sheet", "2")
    assert pd.read_excel("out.xlsx", "June").weight[SLIP] == TRUE


@pytest.mark.parametrize("limit", ["MOST_CELLS", "MOST_BYTES"])
def test_a_large_workbook_is_refused_before_it_is_parsed(refused, monkeypatch, limit):
    write_workbook()
    monkeypatch.setattr(workbook, limit, 400)
    monkeypatch.delattr(openpyxl, "load_workbook")
    assert "over the limit" in refused(CLEAN)


def test_a_stray_cell_in_the_far_corner_is_refused(refused):
    write_workbook(lambda sheet: sheet.write("XFD5000", 1))
    assert "empty ones between" in refused(CLEAN, "--sheet", "Data")


def test_a_review_is_answered_and_obeyed(run, refused):
    table = people().rename(columns={"pay": "=pay"}).assign(note=["=1+1", *map(str, range(79))])
    table.loc[20, "height"], table.loc[30, "=pay"] = 300, 9000
    save(table, sep=";", decimal=",")
    run("clean in.csv --review review.xlsx")
    assert not any(b"<f>" in part for part in parts("review.xlsx").values())
    book = openpyxl.load_workbook("review.xlsx")
    lines = {line[0].value: line for line in book["Review"].iter_rows(min_row=2)}
    assert sorted(lines) == [9, 22, 32]
    assert [cell.value for cell in lines[9][1:6]] == ["weight", RECORDED, TRUE, None, None]
    assert lines[9][-1].value.startswith(f"{RECORDED:g} looks like {TRUE} times 10")
    assert lines[9][0].hyperlink.location == "Table!E9"
    cells = [cell for row in book["Table"]["B2:G81"] for cell in row]
    assert [cell.coordinate for cell in cells if cell.fill.fill_type] == ["E9", "D22", "F32"]
    assert (book["Table"]["G2"].value, book["Table"]["B2"].value) == ("=1+1", "00000")
    (choice,) = book["Review"].data_validations.dataValidation
    assert (choice.formula1, choice.sqref) == ('"keep,replace"', "E2:E4")

    lines[22][4].value, lines[32][5].value = "keep", "2400,25"
    book.save("review.xlsx")
    assert "holds decisions" in refused("clean in.csv --review review.xlsx")
    for old, new in [("review.xlsx", "second.xlsx"), ("second.xlsx", "third.xlsx")]:
        run(f"clean in.csv -o out.csv --decisions {old} --review {new}")
        written = pd.read_csv("out.csv", sep=";", decimal=",")
        assert (written.weight[SLIP], written.height[20], written["=pay"][30]) == (
            TRUE,
            300,
            2400.25,
        )

    save(table[1:], sep=";", decimal=",")
    assert "the cell now holds" in refused("clean in.csv -o out.csv --decisions review.xlsx")


def test_a_large_table_is_shown_by_its_suspect_rows(run, monkeypatch):
    monkeypatch.setattr(review, "MOST_CELLS", 100)
    save(people())
    assert "shows only" in run("clean in.csv --review review.xlsx").err
    assert pd.read_excel("review.xlsx", "Table")[["row", "weight"]].to_numpy().tolist() == [
        [9, RECORDED]
    ]


def test_a_corrected_percentage_that_a_spreadsheet_has_divided_is_refused(refused):
    save(people().assign(weight=lambda table: table.weight.astype(str) + "%"))
    answer = {"row": 9, "column": "weight", "value": RECORDED, "decision": "", "corrected": 0.45}
    pd.DataFrame([answer]).to_excel("answers.xlsx", sheet_name="Review", index=False)
    assert "0.45% or 45%" in refused("clean in.csv --output out.csv --decisions answers.xlsx")
