import bz2
import datetime
import gzip
import io
import lzma
import tarfile
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
import xlwt

from sparsegp.cli.tables.training import Roles, prepare

FRAME = pd.DataFrame(
    {"größe": [1.5, -2.25, 3.125, 4.0], "load": [1200, 35, 48000, 7], "y": [0.5, 0.25, 8.0, 9.5]}
)
CSV = FRAME.to_csv(index=False, lineterminator="\n")
HEADER, BODY = CSV.split("\n", 1)


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return buffer.getvalue()


def tarred(data):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w:gz") as archive:
        entry = tarfile.TarInfo("table.csv")
        entry.size = len(data)
        archive.addfile(entry, io.BytesIO(data))
    return buffer.getvalue()


def workbook(**sheets):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(buffer)
    return buffer.getvalue()


def old_workbook(**sheets):
    book, buffer = xlwt.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.add_sheet(title)
        for i, row in enumerate(rows):
            for j, value in enumerate(row):
                if value == "#DIV/0!":
                    sheet.row(i).set_cell_error(j, value)
                else:
                    style = "yyyy-mm-dd" if isinstance(value, datetime.date) else "General"
                    sheet.write(i, j, value, xlwt.easyxf(num_format_str=style))
    book.save(buffer)
    return buffer.getvalue()


ROWS = [list(FRAME.columns), *FRAME.to_numpy().tolist()]
SAME_TABLE = {
    "plain": CSV,
    "tabs": CSV.replace(",", "\t"),
    "pipes": CSV.replace(",", " | "),
    "aligned": FRAME.to_string(index=False),
    "numpy": "# " + CSV.replace(",", " "),
    "decimal commas": FRAME.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=","),
    "quoted": FRAME.to_csv(index=False, quoting=1).replace(",", " , "),
    "thousands": CSV.replace("1200", '"1,200"').replace("48000", '"48,000"'),
    "sep line": "sep=;\n" + CSV.replace(",", ";"),
    "old mac": CSV.replace("\n", "\r"),
    "title": "Trial 4, second run,\n,,\n" + CSV,
    "comments": "# Exported: 2020-01-01\n# By: lab\n" + CSV,
    "sentence above whitespace": "Loads measured on the second day\n" + FRAME.to_string(index=False),
    "units": f"{HEADER}\nmm,kg,(score)\n{BODY}",
    "groups": f"inputs,inputs,output\n{CSV}",
    "total": CSV + "Total,49242,18.25\nSource: our lab\n",
    "empty rows and columns": "".join(f",{line},,\n\n" for line in CSV.splitlines()) + ",,,,,\n",
    "joined files": CSV.replace("\n3.125", f"\n{HEADER}\n3.125"),
    "pandas index": FRAME.to_csv(),
    "R row names": HEADER + "".join(f'\n"{i}",{line}' for i, line in enumerate(BODY.splitlines(), 1)),
    **{name: CSV.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    **{module.__name__: module.compress(CSV.encode()) for module in (gzip, bz2, lzma)},
    "zstd": pa.compress(CSV.encode(), "zstd", asbytes=True),
    "zip": zipped(**{"t.csv": CSV, "README": "About", "__MACOSX/._t.csv": "x"}),
    "gzip twice": gzip.compress(gzip.compress(CSV.encode())),
    "tar.gz": tarred(CSV.encode()),
    "gzip in a folder of a zip": zipped(**{"data/t.csv.gz": gzip.compress(CSV.encode())}),
    "xlsx": workbook(about=[["Notes"]], data=[["Title"], [], *([None, *row] for row in ROWS)]),
    "xls": old_workbook(about=[["Notes"]], data=[["Title"], [], *([None, *row] for row in ROWS)]),
    "xls in a zip": zipped(**{"t.xls": old_workbook(data=ROWS), "README": "About"}),
    "spaces, then a tab": "".join(
        "\t".join(line.rsplit(",", 1)).replace(",", " ") for line in io.StringIO(CSV)
    ),
    "parquet": FRAME.set_axis([7, 3, 9, 1]).to_parquet(),
    "parquet.gz": gzip.compress(FRAME.to_parquet()),
}


@pytest.mark.parametrize("form", SAME_TABLE)
def test_every_form_gives_the_same_numbers(read, form):
    data = prepare(read(SAME_TABLE[form]), Roles("Y"))
    assert list(data.X) == ["größe", "load"]
    np.testing.assert_array_equal(np.c_[data.X, data.y], FRAME)


@pytest.mark.parametrize(
    ("form", "note"),
    [
        ("title", "skipped line 1, above"),
        ("units", "mm kg (score)"),
        ("total", "skipped line 6, below"),
        ("joined files", "repeated header on line 4"),
        ("cp1252", "read as cp1252; if 'größe' looks wrong"),
        ("xlsx", "read sheet 'data'"),
        ("zip", "read 't.csv'"),
    ],
)
def test_what_is_skipped_or_guessed_is_noted(read, form, note):
    assert note in "\n".join(read(SAME_TABLE[form]).notes)


@pytest.mark.parametrize("body", [BODY, BODY.replace(",", "  "), BODY.replace(",", ";").replace(".", ",")])
@pytest.mark.parametrize("target", ["last", "3", "Column3"])
def test_without_a_header_columns_go_by_number(read, body, target):
    data = prepare(read(body), Roles(target))
    np.testing.assert_array_equal(np.c_[data.X, data.y], FRAME)


@pytest.mark.parametrize("names", ["400,402,protein", "0,1,2", "column1,column2,y", "m,s,kg"])
def test_unusual_headers_are_found(read, names):
    table = read(f"{names}\n{BODY}")
    assert table.names == names.split(",")
    assert prepare(table, Roles("last")).X.shape == (4, 2)


def test_options_overrule_detection(read):
    assert read("5,6,7\n" + BODY, header=1).names == ["5", "6", "7"]
    assert len(read("0,1,2\n" + BODY, header=0).cells) == 5
    assert read(CSV.replace(",", "~"), separator="~").names == list(FRAME)
    assert read(CSV.encode("cp850"), encoding="cp850").names == list(FRAME)
    assert read(workbook(a=ROWS, b=[["z"], [1]]), sheet="B").names == ["z"]
    assert read(zipped(**{"a.csv": CSV, "b.csv": "z\n1\n"}), sheet="b.csv").names == ["z"]


@pytest.mark.parametrize(
    ("names", "encoding"), [("температура,давление,выход", "cp1251"), ("温度,圧力,収量です", "cp932")]
)
def test_code_pages_of_other_scripts(read, names, encoding):
    assert read(f"{names}\n{BODY}".encode(encoding)).names == names.split(",")


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
@pytest.mark.parametrize("names", ["m²,año,Höhe", "°C,µg/m³,£", "année,coût,città"])
def test_a_few_accents_among_digits_are_no_other_script(read, names, encoding):
    assert read(f"{names}\n{BODY}".encode(encoding)).names == names.split(",")


def test_a_stray_byte_in_utf_8_is_pointed_out(read):
    content = CSV.encode() + b"1,2,\xe9\n"
    assert "the file is not UTF-8" in read(content).notes[0]
    with pytest.raises(ValueError, match="line 6 is not valid utf-8"):
        read(content, encoding="utf-8")


def test_one_column_keeps_its_decimal_commas_and_blank_cells(read):
    assert read("dose rate\n1,5\n\n2,5\n").cells["dose rate"].tolist() == ["1,5", "", "2,5"]


def test_repeated_names_are_set_apart(read):
    assert read("a,a,y\n" + BODY).names == ["a", "a_2", "y"]


def test_line_numbers_are_the_files_own(read):
    assert list(read('a,b\n\n1,"two\nlines"\n,\n2,x\n').cells.index) == [3, 5, 6]


def test_long_tables_join_their_chunks(read, monkeypatch):
    monkeypatch.setattr("sparsegp.cli.tables.delimited._CHUNK_CELLS", 2)
    assert read("Title\n\n" + CSV).cells["load"].tolist() == ["1200", "35", "48000", "7"]


def test_xls_keeps_dates_errors_and_truth_values_from_passing_for_numbers(read, capsys):
    rows = [
        [],
        ["day", "ok", "x", "y"],
        [datetime.date(2024, 3, 1), True, 1.234, 7],
        [None, False, "#DIV/0!", 8],
    ]
    assert read(old_workbook(a=ROWS, b=rows), sheet="b").cells.T.to_dict("list") == {
        3: ["2024-03-01 00:00:00", "True", "1.2340", "7"],
        4: ["", "False", "#DIV/0!", "8"],
    }
    assert capsys.readouterr().out == ""


def formatted_workbook(kind, cells):
    """Of a column t, with a pair of a value and a number format for each row, and a column n."""
    buffer, rows = io.BytesIO(), [("t", "General"), *cells]
    if kind == "xls":
        sheet = (book := xlwt.Workbook()).add_sheet("data")
        for i, (value, style) in enumerate(rows):
            sheet.write(i, 0, value, xlwt.easyxf(num_format_str=style))
            sheet.write(i, 1, i * i or "n")
    else:
        sheet = (book := openpyxl.Workbook()).active
        for i, (value, style) in enumerate(rows):
            sheet.append([value, i * i or "n"])
            sheet.cell(i + 1, 1).number_format = style
    book.save(buffer)
    return buffer.getvalue()


@pytest.mark.parametrize("kind", ["xls", "xlsx"])
@pytest.mark.parametrize(
    ("short", "long"),
    [
        *((style, style) for style in ("[h]:mm", "[HH]:MM:SS", "[h]", "[mm]:ss.0", "mm:ss", "h:mm")),
        ("h:mm", '[Red][h]" h "mm;@'),
    ],
)
def test_elapsed_times_are_hours_as_input_target_and_order(read, kind, short, long):
    hours = [30.5, 1 / 36_000, 1.125, 24, 0, 23.75, 1000]
    if "[" in long:  # Excel shows no negative time on a clock. The next test has the other two.
        hours += [-2, 1428, 1452]
    content = formatted_workbook(kind, [(h / 24, short if 0 <= h < 24 else long) for h in hours])
    table = read(content)
    np.testing.assert_allclose(prepare(table, Roles("t")).y, hours)
    assert "'hours'" in table.notes[-1]
    np.testing.assert_allclose(prepare(read(content), Roles("n")).X["t"], hours)
    ordered = prepare(read(content), Roles("n", order_by="t", include=["t"]))
    np.testing.assert_allclose(ordered.order, hours)


@pytest.mark.parametrize("kind", ["xls", "xlsx"])
@pytest.mark.parametrize("hours", [1428, 1452])
def test_two_months_on_a_clock_are_refused(read, kind, hours):
    content = formatted_workbook(kind, [(h / 24, "h:mm") for h in [*range(10, 30), hours]])
    with pytest.raises(ValueError, match=r"line 22, column 't'.* is not a number"):
        prepare(read(content), Roles("n"))


def test_a_clock_past_24_hours_is_elapsed_in_the_calendar_of_1904_too(read):
    book = openpyxl.load_workbook(io.BytesIO(formatted_workbook("xlsx", [(0, "h:mm")] * 3)))
    book.epoch = openpyxl.utils.datetime.CALENDAR_MAC_1904
    for row, hours in enumerate([6, 30, 48], 2):
        book.active.cell(row, 1).value = hours / 24
    book.save(buffer := io.BytesIO())
    np.testing.assert_allclose(prepare(read(buffer.getvalue()), Roles("t")).y, [6, 30, 48])


@pytest.mark.parametrize("kind", ["xls", "xlsx"])
def test_minutes_and_seconds_are_elapsed_times(read, kind):
    content = formatted_workbook(kind, [(minutes / 1440, "mm:ss.0") for minutes in (3, 4.5, 45)])
    np.testing.assert_allclose(prepare(read(content), Roles("t")).y, [0.05, 0.075, 0.75])


@pytest.mark.parametrize(
    ("corner", "message"), [("XFD1048576", "limit exceeded"), ("Z9999", "limit of 1 MB")]
)
def test_a_vast_sheet_is_refused(read, corner, message):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    book.active["A1"] = book.active[corner] = 1
    book.save(buffer)
    with pytest.raises(ValueError, match=message):
        read(buffer.getvalue(), max_megabytes=1)


@pytest.mark.parametrize("kind", ["xls", "xlsx"])
def test_moments_and_plain_numbers_are_not_elapsed_times(read, kind):
    cells = [(0.25, "h:mm AM/PM"), (45_292.5, "h:mm"), (45_292, "mmm"), (3, '0" [h]"'), (4, "0.0 \\s")]
    expected = ["06:00:00", "2024-01-01 12:00:00", "2024-01-01 00:00:00", "3", "4"]
    assert read(formatted_workbook(kind, cells)).cells["t"].tolist() == expected


@pytest.mark.parametrize(
    "header", ["", "mpg hp\tmass\tname\n", "mpg hp mass name\n", "mpg\thp\tmass\tname\n"]
)
@pytest.mark.parametrize("quote", ['"', ""])
def test_spaces_and_tabs_separate_together(read, header, quote):
    rows = '18.0   130   3504.\t"red van 2"\n9.5    ?     980.\t"cart"\n24.0   95    2372.\t"old bus"\n'
    assert read(header + rows.replace('"', quote)).cells.to_numpy().tolist() == [
        ["18.0", "130", "3504.", "red van 2"],
        ["9.5", "?", "980.", "cart"],
        ["24.0", "95", "2372.", "old bus"],
    ]


@pytest.mark.parametrize("cell", ["plot 7", "1 200", "12 kg", "2024-01-02 10:00", "10 to 20", "1 2 3"])
def test_spaces_stay_in_the_cells_of_a_table_with_tabs(read, cell):
    assert read("first one\ty\n" + f"{cell}\t2\n" * 3).cells["first one"].tolist() == [cell] * 3


REFUSED = {
    "file is empty": " \n\n",
    "no rows of data": HEADER,
    "line 3 has 4 cells where the header has 3": CSV.replace("-2.25", "-2,25"),
    "line 3 has 2 cells": CSV.replace(",35", "").replace(",", " "),
    "line 3 opens a quote": CSV.replace("-2.25", '"-2.25'),
    "damaged, cut off": gzip.compress(CSV.encode())[:-12],
    "damaged, cut off or encrypted": workbook(a=ROWS)[:-200],
    "Parquet file is damaged": FRAME.to_parquet()[:-20],
    "not a readable workbook": zipped(**{"[Content_Types].xml": "<broken"}),
    "choose a table with --sheet": zipped(**{"a.csv": CSV, "b.csv": CSV}),
    "save the sheet as xlsx": b"\xd0\xcf\x11\xe0" + bytes(100),
    "damaged, password-protected": old_workbook(a=ROWS)[:1500],
    "not a text table": np.random.default_rng(0).bytes(2000),
    "holds JSON": FRAME.to_json(),
    "20,001 columns": ",".join(["1"] * 20_001),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals_name_the_cause(read, message):
    with pytest.raises(ValueError, match=message):
        read(REFUSED[message])


@pytest.mark.parametrize(
    "pack",
    [
        str.encode,
        lambda text: gzip.compress(text.encode()),
        lambda text: zipped(table=text),
        lambda text: pd.read_csv(io.StringIO(text)).to_parquet(),
    ],
)
def test_the_size_limit_counts_unpacked_data(read, pack):
    with pytest.raises(ValueError, match=r"limit of 0\.1 MB"):
        read(pack(CSV + BODY * 5000), max_megabytes=0.1)
