"""What is read from a text file, with no fit."""

import numpy as np
import pyarrow as pa
import pytest

from crm_xp import InputError
from crm_xp._integrations.cli.formats.opening import open_document
from crm_xp._integrations.cli.reading.numbers import Style
from crm_xp._integrations.cli.reading.table import Hints

HEADER, BODY = "name,a,b\n", "u,1.5,10\nv,2.5,20\nw,4.5,40\nx,5.5,35\n"


@pytest.fixture
def read(tmp_path):
    def read(text, **hints):
        (path := tmp_path / "in.csv").write_bytes(text.encode() if isinstance(text, str) else text)
        return open_document(path, Hints(**hints)).table()

    return read


@pytest.mark.parametrize(
    ("text", "first"),
    [
        ("Survey 2024\n\n" + HEADER + BODY, 4),
        ("Exported,today\n" + HEADER + BODY, 3),
        (",size,size\n" + HEADER + BODY, 3),
        (HEADER + ",cm,kg\n" + BODY, 3),
        ("sep=,\n" + HEADER + BODY, 3),
        (HEADER + BODY + "Total,99,99\n\nSource: a survey\n", 2),
        (HEADER + BODY + "All,14,105\n", 2),
        (HEADER + BODY + "Min,1.5,10\nMax,5.5,40\n", 2),
        (HEADER + BODY.replace("x", "Max"), 2),
        (HEADER + BODY.replace("x", "Total").replace("u", "Total"), 2),
        (HEADER + BODY.replace("w", "Subtotal,4,30\n,,\n" + HEADER + "w"), 2),
        ((HEADER + BODY).replace("\n", ",\r").replace(",", " , "), 2),
        ((HEADER + BODY).replace(",", ";").replace(".", ","), 2),
    ],
)
def test_the_table_is_found_among_other_rows(read, text, first):
    table = read(text)
    assert [column.name for column in table.columns] == ["name", "a", "b"]
    assert table["a"].values.tolist() == [1.5, 2.5, 4.5, 5.5]
    assert table.rows[0] == first


@pytest.mark.parametrize(
    ("text", "message", "hints", "value"),
    [
        ("a;b\n1.234;1\n2.500;5\n", "'1.234'.*--decimal", {"decimal": ","}, 1234),
        ('a,b\n"1,234",1\n"2,500",5\n', "'1,234'.*--decimal", {"decimal": ","}, 1.234),
        ("a,b;c\n1,2;3\n4,5;7\n", "Both ',' and ';'", {"separator": ";"}, 1.2),
        ("2019,2020\n7,1\n8,5\n", "row 1: .*--header-row", {"header_row": 1}, 7),
        ("6,2\n7,1\n8,5\n", "--header-row, or 0", {"header_row": 0}, 6),
        ("a,b\ncm,kg\n7,1\n8,5\n", "Rows 1 and 2", {"header_row": 1}, 7),
        ("a,b\n7,1\n8,5\n".encode("utf-16-le"), "--encoding", {"encoding": "utf-16-le"}, 7),
    ],
)
def test_an_ambiguous_file_needs_the_option_that_its_message_names(
    read, text, message, hints, value
):
    with pytest.raises(InputError, match=message):
        read(text)
    assert read(text, **hints).columns[0].values[0] == value


def test_other_columns_settle_the_decimal_mark_but_addresses_do_not(read):
    assert read("a;b\n1.234;1,5\n2.500;5,5\n")["a"].values[0] == 1234
    assert read("a,ip\n1.234,10.100.200.100\n2.500,10.0.0.1\n")["a"].values[0] == 1.234


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("y,1,5,10\n", "Row 2 has 4 fields"),
        ("y,10\n", "Row 2 has 2"),
        ('"y,1,2\n', "Line 2 .*quote"),
    ],
)
def test_a_broken_row_is_named(read, row, message):
    with pytest.raises(InputError, match=message):
        read(HEADER + row + BODY)


def test_gaps_codes_and_remarks(read):
    text = "zip,a,b\n" + "01234,1,-9\n99999,2,3\n" * 5 + "NA,n/a,3\n,<0.5,3\n00001,-9,3\n"
    table = read(text, missing_values=["a=-9"])
    assert table["zip"].values[[0, 10]].tolist() == ["01234", "NA"]
    assert np.isnan(table["a"].values).nonzero()[0].tolist() == [10, 11, 12]
    assert table["a"].strays == {13: "<0.5"}
    assert table["b"].values[0] == -9


def test_nameless_and_repeated_columns_are_named_by_their_place(read):
    table = read(",a,a,\n1,2,3,\n4,7,6,\n")
    assert {c.name: c.values[0] for c in table.columns} == {"column1": 1, "a": 2, "a_3": 3}


@pytest.mark.parametrize(
    ("texts", "decimal", "first", "written"),
    [
        (["1.50", "22.00"], ".", 1.5, "-1234.60"),
        (["1.25", "22", "3.5"], ".", 1.25, "-1234.6"),
        (["12", "7"], ".", 12, "-1235"),
        (["1.000,5", "2.000,0"], ",", 1000.5, "-1.234,6"),
        (["1\u00a0000,5", "2\u00a0000,0"], ",", 1000.5, "-1\u00a0234,6"),
        (["($1,000.50)", "$2,000.00"], ".", -1000.5, "($1,234.60)"),
        (["CHF 1'000", "CHF 2'000"], ".", 1000, "-CHF 1'235"),
        ([f"{i}.5 kg" for i in range(5)], ".", 0.5, "-1234.6 kg"),
        (["\u22121.5", "2.5"], ".", -1.5, "\u22121234.6"),
        (["1.50E+02", "2.25E-01"], ".", 150, "-1.23E+03"),
    ],
)
def test_a_number_is_read_and_written_in_its_columns_style(texts, decimal, first, written):
    style = Style.of_texts(texts, decimal)
    assert style.read(pa.array(texts))[0] == first
    assert style.write(style.round(-1234.6)) == written
