import csv
import os
import subprocess
import sys
import time
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from crm_xp._integrations.cli import clean, console

from .samples import RECORDED, SLIP, TRUE, as_csv, people, save

CLEAN = "clean in.csv --output out.csv"


def german(table):
    text = as_csv(table, sep=";", decimal=",", lineterminator="\r\n")
    return f"Erhebung\r\n\r\n{text}Summe;;1;2;3".encode("cp1252")


def quoted(table):
    table = table.assign(site=['say "hi",\nthen go', "x"] * 40)
    return as_csv(table, quoting=csv.QUOTE_ALL).encode("utf-8-sig")


def padded(table):
    return as_csv(table, sep="\t", float_format="%8.2f ").encode("utf-16")


@pytest.mark.parametrize(("form", "row"), [(german, 11), (quoted, 9), (padded, 9)])
def test_only_the_bad_cells_bytes_change(run, form, row):
    Path("in.csv").write_bytes(form(people()))
    printed = run(CLEAN).out
    # Padding stays as it is, so a shorter number leaves a shorter field.
    expected = form(people(slip=False))
    if form is padded:
        expected = form(people()).replace(
            *(f"{v:.2f}".encode("utf-16-le") for v in (RECORDED, TRUE))
        )
    assert Path("out.csv").read_bytes() == expected
    assert "Not examined: id (codes)." in printed
    assert f" {row} weight " in " ".join(printed.split())


def test_gaps_are_filled_only_if_asked_and_remarks_never(run):
    table = people(slip=False).astype(object)
    table.loc[3, "height"], table.loc[4, "pay"], table.loc[5, "weight"] = None, -999, "<40"
    table["tall"] = np.where(people().height > 170, "yes, very", "no")
    table.loc[tallest := people().height.idxmax(), "tall"] = None
    save(table)
    assert "Left 3 gaps" in run(CLEAN, "--missing-values", "-999").out
    assert Path("out.csv").read_bytes() == Path("in.csv").read_bytes()
    assert "'<40' in row 7" in run(CLEAN, "--missing-values", "-999", "--fill-gaps").err
    filled = pd.read_csv("out.csv")
    assert filled.height[3] == pytest.approx(people().height[3], abs=4)
    assert filled.height[3] == round(filled.height[3], 1)
    assert filled.pay[4] == pytest.approx(people().pay[4], abs=180)
    assert (filled.weight[5], filled.tall[tallest]) == ("<40", "yes, very")


def test_options_reach_the_library(run, monkeypatch):
    calls, find_cells = [], clean.find_cells
    monkeypatch.setattr(
        clean, "find_cells", lambda X, **k: calls.append((X, k)) or find_cells(X, **k)
    )
    notes = [f"note {i}" for i in range(80)]
    save(people().assign(n=range(80), client_id=7 * np.arange(80), date=45_000, note=notes))
    options = "--protect weight --ignore pay --bounds height=:180 --false-alarms 0.001"
    printed = run(f"{CLEAN} {options} --circular weight=1000").out
    assert "Examined 80 rows in 3 columns." in printed
    for skipped in ("pay (ignored)", "n (row numbers)", "client_id (identifiers)", "date (dates"):
        assert skipped in printed
    ((_, given),) = calls
    assert given.pop("circular") == {"weight": 1000}
    bounds = {"height": (None, 180)}
    assert given == {"protect": ["site", "weight"], "bounds": bounds, "false_alarms": 0.001}
    written = pd.read_csv("out.csv")
    assert (written.weight[SLIP], written.height.max() <= 180) == (RECORDED, True)


@pytest.mark.parametrize("kind", [pa.float32(), pa.int16(), pa.decimal128(6, 1)])
def test_parquet_keeps_its_types_and_metadata(run, kind):
    def arrow(table):
        convert = {pa.float32(): float, pa.int16(): lambda v: round(10 * v)}
        weights = [convert.get(kind, lambda v: Decimal(str(v)))(v) for v in table.weight]
        table = pa.Table.from_pandas(table.astype({"site": "category"}).assign(tags=[[1]] * 80))
        return table.set_column(3, "weight", pa.array(weights, kind))

    pq.write_table(arrow(people()), "in.parquet", compression="zstd")
    pq.write_table(arrow(people(slip=False)), "true.parquet")
    run("clean in.parquet --output out.parquet")
    assert pq.read_table("out.parquet").equals(pq.read_table("true.parquet"), check_metadata=True)
    assert pq.read_metadata("out.parquet").row_group(0).column(0).compression == "ZSTD"


def test_a_gap_in_a_parquet_category_gets_one_of_its_levels(run):
    table, tallest = people(slip=False), people().height.idxmax()
    sizes = pd.Categorical(np.where(table.height > 170, "L", "S"), ["S", "M", "L"], ordered=True)
    table.assign(size=pd.Series(sizes).drop(tallest)).to_parquet("in.parquet")
    run("clean in.parquet --output out.parquet --fill-gaps")
    pd.testing.assert_frame_equal(pd.read_parquet("out.parquet"), table.assign(size=sizes))


@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_the_input_is_not_overwritten_through_a_link(refused, link):
    save(people())
    link("in.csv", "out.csv")
    assert "never overwritten" in refused(CLEAN)


def test_a_failure_in_the_second_file_leaves_the_first_as_it_was(refused, monkeypatch):
    def full(*arguments):
        arguments[-1].write(b"half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(clean, "write_review", full)
    save(people())
    Path("out.csv").write_text("old")
    assert "No space left" in refused(CLEAN, "--review", "review.xlsx")
    assert (sorted(os.listdir()), Path("out.csv").read_text()) == (["in.csv", "out.csv"], "old")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("clean absent.csv -o out.csv", "absent.csv: No such file"),
        ("clean in.csv", "--output"),
        ("clean in.csv -o ./in.csv", "never overwritten"),
        ("clean in.csv -o out.xlsx", "end its name in '.csv'"),
        ("clean in.csv -o absent/out.csv", "not in a folder that exists"),
        ("clean in.csv -o .", "is a folder"),
        ("clean in.csv --review r.csv", "'.xlsx'"),
        ("clean cut.xlsx -o out.xlsx", "cannot be read as an xlsx"),
        ("clean cut.parquet -o out.parquet", "cannot be read as Parquet"),
        (f"{CLEAN} --protect wieght", "no column 'wieght'"),
        (f"{CLEAN} --missing-values wieght=9", "'wieght', which is no column"),
        (f"{CLEAN} --bounds weight=5", "not like age=0:120"),
        (f"{CLEAN} --bounds id=0:5", "'id' is not examined"),
        (f"{CLEAN} --encoding ascii", "not in ascii"),
        (f"{CLEAN} --header-row 500", "no table starts"),
        (f"{CLEAN} --false-alarms 3", "false_alarms"),
        (f"{CLEAN} --decisions in.csv", "no column 'row'"),
    ],
)
def test_bad_input_gets_one_line_and_no_file(refused, command, message):
    save(people())
    Path("cut.xlsx").write_bytes(b"PK\x03\x04 and no more")
    Path("cut.parquet").write_bytes(b"PAR1 and no more")
    assert message in refused(command)
    assert len(os.listdir()) == 3


def test_a_file_that_changes_during_the_fit_is_not_written_back(refused, monkeypatch):
    find_cells = clean.find_cells
    monkeypatch.setattr(clean, "find_cells", lambda X: save(people()[1:]) or find_cells(X))
    save(people())
    assert "changed while it was examined" in refused(CLEAN)


def test_a_warning_of_the_library_is_a_plain_line(run):
    save(people().assign(site=["Bern", "bern"] * 40))
    (line,) = run(CLEAN).err.splitlines()
    assert line.startswith("warning: Column 'site' has labels that differ only in case")


@pytest.mark.parametrize(("quiet", "shown"), [(False, "progress: Reading (0 s)\n"), (True, "")])
def test_long_work_shows_progress(monkeypatch, capsys, quiet, shown):
    monkeypatch.setattr(console, "PATIENCE", 0)
    with console.stage("Reading", quiet):
        time.sleep(0.1)
    assert capsys.readouterr().err == shown


def test_without_the_extra_the_module_says_what_to_install():
    code = "import runpy, sys; sys.modules['pandas'] = None\n"
    code += "runpy.run_module('crm_xp', run_name='__main__')"
    done = subprocess.run(
        [sys.executable, "-c", code, *CLEAN.split()], capture_output=True, text=True
    )
    message = "error: The command line needs pandas: run pip install 'crm-xp[cli]'.\n"
    assert (done.returncode, done.stderr) == (2, message)


def test_the_index_of_a_parquet_file_is_not_examined(run):
    people().drop(columns="id").set_index("weight").to_parquet("in.parquet")
    assert "weight (the index)" in run("clean in.parquet --output out.parquet").out
    assert pq.read_table("out.parquet").equals(pq.read_table("in.parquet"))
