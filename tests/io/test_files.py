import io
import re
import struct
import subprocess
import sys
import tempfile
import warnings
import zipfile
from datetime import datetime
from decimal import Decimal
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import xlwt
from pandas.testing import assert_frame_equal

from bayes_pjsb.errors import DataError, DataWarning, SpecError
from bayes_pjsb.io import archives
from bayes_pjsb.io.reader import read_table

CLEAN = "town,rate,budget\nÉvry,0.125,1234.5\nKöln,0.333,20.0\nOslo,0.5,-1000000.25\n"
TABLE = pd.DataFrame(
    {"town": ["Évry", "Köln", "Oslo"], "rate": [0.125, 0.333, 0.5], "budget": [1234.5, 20.0, -1000000.25]}
)
ROWS = [list(TABLE), *TABLE.to_numpy().tolist()]
GERMAN = "town;rate;budget\nÉvry;0,125;1.234,5\nKöln;0,333;20\nOslo;0,5;-1.000.000,25\n"


@pytest.fixture
def read(tmp_path):
    def read(content, name="table.csv", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(tmp_path / name, **options)

    return read


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def zipped(members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def edited(book, *changes, part="xl/worksheets/sheet1.xml"):
    with zipfile.ZipFile(io.BytesIO(book)) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    for old, new in changes:
        assert old in members[part]
        members[part] = members[part].replace(old, new)
    return zipped(members)


def old_workbook(rows):
    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    for i, row in enumerate(rows):
        for j, cell in enumerate(row):
            sheet.write(i, j, cell)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def open_document(rows_after=b""):
    TABLE.to_excel(buffer := io.BytesIO(), engine="odf", index=False)
    return edited(buffer.getvalue(), (b"</table:table>", rows_after + b"</table:table>"), part="content.xml")


def repeated(rows, columns, last=b""):
    row = b'<table:table-row table:number-rows-repeated="%d">' % rows
    return row + b'<table:table-cell table:number-columns-repeated="%d"/>%b</table:table-row>' % (
        columns,
        last,
    )


def stata(table, **options):
    table.to_stata(buffer := io.BytesIO(), write_index=False, **options)
    return buffer.getvalue()


def spss(table, **options):
    with tempfile.TemporaryDirectory() as folder:
        pyreadstat.write_sav(table, f"{folder}/table.sav", **options)
        return Path(folder, "table.sav").read_bytes()


def far_formatted_cell():
    book = openpyxl.load_workbook(io.BytesIO(workbook(data=ROWS)))
    book.active["AZ1048576"].number_format = "0.00"
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


SPELLINGS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",", "   "),
    "semicolons": CLEAN.replace(",", ";"),
    "German": GERMAN,
    "French": GERMAN.replace(".", "\u202f"),
    "Swiss": GERMAN.replace(".", "’").replace(",", "."),
    "quoted thousands": CLEAN.replace("1234.5", '"1,234.5"').replace("-1000000.25", '"-10,00,000.25"'),
    "percent": CLEAN.replace("0.125", "12.5%").replace("0.333", "33.3 %").replace(",0.5", ",50%"),
    "currency": CLEAN.replace("1234", "$1234").replace("20.0", "$20").replace("-1", "-$1"),
    "typographic": CLEAN.replace("-", "−").replace("20.0", "２０"),
    "Windows": CLEAN.replace("\n", "\r\n") + "\x1a",
    "old Mac": CLEAN.replace("\n", "\r"),
    "Excel's hint": "sep=;\n" + GERMAN,
    "title": "Budgets\n\n" + CLEAN,
    "padded title": "Budgets;;\nYear;2020;\n;;\n" + GERMAN,
    "title with commas": "Budgets, by town, 2020\n" + GERMAN,
    "title as wide as the table": "Budgets, by town, in euros\n\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,\n \n"),
    "empty columns": "".join(f",{line},\n" for line in CLEAN.splitlines()),
    "closing separators": CLEAN.replace("\n", ",\n").replace("budget,", "budget"),
    "padding": CLEAN.replace(",", " ,\xa0").replace("Oslo", ' "Oslo"'),
    "repeated header": CLEAN.replace("Oslo", "town,rate,budget\nOslo"),
    "decomposed accent": CLEAN.replace("ö", "o\u0308"),
    **{code: CLEAN.encode(code) for code in ["utf-8-sig", "utf-16", "utf-32"]},
    "big-endian": ("\ufeff" + CLEAN).encode("utf-16-be"),
    "padded quotes": CLEAN.replace("Köln,", '  "Köln" , ').replace("Évry", '"Évry" '),
    "no final line end": CLEAN.rstrip(),
    "workbook": workbook(data=ROWS),
    "workbook with a title": workbook(data=[["Budgets"], [], *([None, *row] for row in ROWS)]),
    "workbook with notes": workbook(notes=[["Made up"], ["for a test"]], data=ROWS),
    "workbook of text": workbook(data=[line.split(";") for line in GERMAN.splitlines()]),
    "workbook that declares too little": edited(workbook(data=ROWS), (b"A1:C4", b"A1:B2")),
    "workbook with a formatted cell far away": far_formatted_cell(),
    "SPSS": spss(TABLE),
    "xls": old_workbook(ROWS),
    "ods": open_document(),
    "ods with formatted empty rows": open_document(repeated(1_048_000, 1024)),
    "Parquet": TABLE.to_parquet(),
    "Stata 114": stata(TABLE),
    "Stata 118": stata(TABLE, version=118),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_clean_table(read, spelling):
    assert_frame_equal(read(SPELLINGS[spelling]), TABLE, check_exact=True)


def test_floats_come_back_to_the_last_bit(read):
    table = pd.DataFrame(np.random.default_rng(1).lognormal(0, 20, (300, 2)), columns=["x", "y"])
    assert_frame_equal(read(table.to_csv(index=False)), table, check_exact=True)
    assert_frame_equal(read(table.to_csv(index=False, sep=";", decimal=",")), table, check_exact=True)


@pytest.mark.parametrize(
    "content",
    ['a,x\nb,"1,234"\n', "a;x\nb;1,234\n", "a\tx\nb\t1.234\n", "x\n1,234\n", "a;x;b\n0.5;1,234;0,5\n"],
)
def test_an_ambiguous_number_is_refused_with_the_option(read, content):
    with pytest.raises(DataError, match=r"'1.234' in column 'x', line 2.*decimal="):
        read(content)


@pytest.mark.parametrize(
    ("content", "options", "value"),
    [
        ("x\n1,234\n", {"decimal": ","}, 1.234),
        ("x\n1,234\n", {"decimal": "."}, 1234),
        ("x\n1,234\n", {"thousands": ","}, 1234),
        ("a,x\nb,1.234\n", {"thousands": "."}, 1234),
        ("a,x\nb,1.234\n", {}, 1.234),
        ("x\n1,234\n0,5\n", {}, 1.234),
        ("x\n1,234\n1,234,567\n", {}, 1234),
        ("a;x\n0,5;1.234\n", {}, 1234),
        ("a;x\n0.5;1.234\n", {}, 1.234),
        ("a:x\n1:2\n", {"sep": ":"}, 2),
        ("a\tx\n1\t2\n", {"sep": r"\t"}, 2),
        ("x\nŁódź\n".encode("cp1250"), {"encoding": "cp1250"}, "Łódź"),
        ("x\n5 €\n".encode("cp1252"), {"encoding": "cp1252"}, 5),
        ('"An open quote\na,x\n1,2\n', {"header": 2}, 2),
        (workbook(a=[["x"], [1]], b=[["x"], [2]]), {"sheet": "B"}, 2),
        ("x\né\n".encode("utf-16-le"), {"encoding": "UTF-16-LE"}, "é"),
        (workbook(a=[["x"], ["x2"], ["x"], [3]]), {"header": 3}, 3),
    ],
    ids=lambda value: "bytes" if isinstance(value, bytes) else None,
)
def test_an_option_or_the_rest_of_the_file_settles_it(read, content, options, value):
    assert read(content, **options)["x"][0] == value


@pytest.mark.parametrize(
    "word", ["", "NA", "na", "N/A", "#N/A", "NaN", "NULL", "None", ".", "-", "?", ":", "missing"]
)
def test_missing_numbers(read, word):
    np.testing.assert_array_equal(read(f"a,x\nb,{word}\nc,1\nd,2\n")["x"], [np.nan, 1, 2])


@pytest.mark.parametrize(
    ("cells", "missing"),
    [
        (["None", "Low", "High"], False),
        (["-", "+", "++"], False),
        (["NA", "Low", "High"], True),
        (["NA", "YES", "NO"], True),
        (["NA", "F", "M"], True),
        (["n/a", "DE", "FR"], True),
    ],
)
def test_missing_words(read, cells, missing):
    column = read("g,x\n" + "".join(f"{cell},1\n" for cell in cells))["g"]
    assert column.isna().tolist() == [missing, False, False]


@pytest.mark.parametrize("stray", ["oops", "<0.1", "#DIV/0!", "0,7", "12%", "1_000", "10²", "(3)", "none"])
def test_a_stray_cell_stays_text_among_floats(read, stray):
    column = read(f"a;x\nb;{stray}\nc;0.5\nd;2\ne;0.25\n")["x"]
    assert column.tolist() == [stray, 0.5, 2, 0.25]
    assert list(map(type, column)) == [str, float, float, float]


def test_many_numbers_are_no_factor_however_common_a_word(read):
    assert read("x\n" + "<LOD\n" * 30 + "".join(f"{i}.5\n" for i in range(20)))["x"].iloc[-1] == 19.5


def test_a_wrong_decimal_option_is_pointed_out(read):
    with pytest.warns(DataWarning, match="'x' do not fit decimal"):
        assert read("a;x\nb;0.5\nc;0.25\n", decimal=",")["x"][0] == "0.5"


def test_other_types(read):
    table = read("n,flag,id\n1,TRUE,90071992547409921\n2,false,90071992547409922\n3,true,\n")
    assert (table["n"].dtype, table["flag"].tolist(), table["id"].nunique()) == (int, [True, False, True], 2)
    dated = read(workbook(a=[["day", "x"], [datetime(2020, 1, 2), 1], [None, 2]]))
    assert dated["day"].dtype.kind == "M"


@pytest.mark.parametrize(
    ("content", "line"),
    [
        (CLEAN, 2),
        ("Title\n\n" + CLEAN + "\n\n", 4),
        (SPELLINGS["workbook with a title"], 4),
        (CLEAN.replace("Oslo", "\nOslo"), None),
        (CLEAN.replace("Köln", '"Kö\nln"'), None),
    ],
    ids=["clean", "title", "workbook", "gap", "cell of two lines"],
)
def test_first_line_is_set_only_when_rows_follow_lines(read, content, line):
    assert read(content).attrs.get("first_line") == line


@pytest.mark.parametrize(
    ("content", "names"),
    [
        (",x\n0,0.5\n1,0.6\n", ["Unnamed: 0", "x"]),
        ("town,2019,2020\na,1,2\nb,3,4\n", ["town", "2019", "2020"]),
        (",x,y\na,1,2\nb,no,no\nc,3,4\nd,5,6\n", ["Unnamed: 0", "x", "y"]),
    ],
)
def test_unusual_headers(read, content, names):
    assert list(read(content)) == names


@pytest.mark.parametrize("footer", ["Source: made up\n", ",,\nSource,,\n", "Total,0.958,-998745.75\n"])
def test_notes_and_totals_are_left_out_with_a_warning(read, footer):
    with pytest.warns(DataWarning, match="left out"):
        assert_frame_equal(read(CLEAN + footer), TABLE)


@pytest.mark.parametrize(
    ("content", "message", "shape"),
    [
        (CLEAN + "Total,0.1,7\n", "line 5 is labelled 'Total'", (4, 3)),
        (CLEAN.replace("0.333,", ""), r"unlike 1 line \(first: 3\)", (3, 3)),
        ("x,x,x.1\n1,2,3\n", "now 'x.2'", (1, 3)),
    ],
)
def test_doubtful_rows_and_columns_are_kept_with_a_warning(read, content, message, shape):
    with pytest.warns(DataWarning, match=message):
        assert read(content).shape == shape


def test_stata_codes_and_narrow_types(read):
    table = pd.DataFrame({"age": np.int8([20, 90]), "hours": [35, 99], "sex": [0, 1], "note": ["", "a"]})
    found = read(stata(table, value_labels={"hours": {99: "refused"}, "sex": {0: "f", 1: "m"}}))
    assert (found["age"] ** 2).tolist() == [400, 8100]
    assert (found["hours"].dtype, found["hours"].tolist()) == (object, [35, "refused"])
    assert found["sex"].tolist() == ["f", "m"]
    assert found["note"].isna().tolist() == [True, False]


def test_parquet_keeps_its_index_and_its_decimals_are_numbers(read):
    table = pd.DataFrame({"x": [Decimal("0.5"), None]}, index=["a", "b"])
    assert_frame_equal(read(table.to_parquet()), pd.DataFrame({"x": [0.5, np.nan]}, index=["a", "b"]))


BOOK = SPELLINGS["workbook"]
REFUSED = {
    "is empty": b"",
    "no rows of data": "a,b\n\n",
    "line 3 has 4 cells": CLEAN.replace("0.333", "0,333"),
    "from line 3.*quote": CLEAN.replace("Köln", '"Köln'),
    "line 1 holds numbers": "1,2\n3,4\n",
    "lines 1 and 2 both look like column names.*header=2": "a,b\nx,y\n1,2\n3,4\n",
    "neither UTF-8 nor Windows-1252.*encoding=": "a,x\nŤ,1\n".encode("cp1250"),
    "not a CSV": b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)),
    "JSON": '[{"a": 1}]',
    "compressed": b"\x1f\x8b\x08",
    "damaged workbook. Open it": b"\xd0\xcf\x11\xe0\xa1\xb1",
    "ZIP file but not": zipped({"a.csv": CLEAN}),
    "damaged workbook": BOOK[:-100],
    "damaged workbook. Open": edited(BOOK, (b"</sheetData>", b"")),
    "Parquet file": SPELLINGS["Parquet"][:-20],
    "Stata file": SPELLINGS["Stata 118"][:200],
    'several of its sheets.*sheet="a"': workbook(a=ROWS, b=ROWS),
    'encoding=.*"utf-16-le"': CLEAN.encode("utf-16-le"),
    "from line 2.*quote": CLEAN.replace("Évry", '"Évry').replace("Oslo", '"Oslo"'),
    "line 2 has 3 cells": "a,x\nb,0,5\nc,0,7\n",
    "30,000 lines of up to 5,001 cells": "a,b\n" * 29_999 + "," * 5000 + "\n",
    "SPSS file": b"$FL2@(#) SPSS DATA FILE",
    "1,000,000 rows by 79": edited(BOOK, (b'"C4"', b'"CA1000000"'), (b'<row r="4"', b'<row r="1000000"')),
    "1,000,004 rows by 91": open_document(
        repeated(1_000_000, 90, b'<table:table-cell office:value-type="float" office:value="1"/>')
    ),
    "limit of 2 MiB": "a,b\n" + "x,2\n" * 300 + "x" * 5_000_000 + ",2\n",
    "rows by 16,384 columns": edited(BOOK, (b'"C1"', b'"XFD1"'), (b'<row r="4"', b'<row r="999999999"')),
}


@pytest.mark.parametrize("message", REFUSED)
def test_an_unusable_file_gets_an_error_that_names_it_and_the_cause(read, message):
    with pytest.raises(DataError, match=rf"table\.csv.*{message}"):
        read(REFUSED[message])


def test_wrong_paths_and_names(read, tmp_path):
    with pytest.raises(DataError, match="named as an Excel file"):
        read(CLEAN, "table.xlsx")
    with pytest.raises(DataError, match=r"no file.*Did you mean 'table\.xlsx'"):
        read_table(tmp_path / "tabel.xlsx")
    with pytest.raises(DataError, match="is a folder"):
        read_table(tmp_path)
    with pytest.raises(DataError, match="Did you mean 'data'"):
        read(BOOK, sheet="dta")
    with pytest.raises(DataError, match="nothing on line 9"):
        read(CLEAN, header=9)


@pytest.mark.parametrize(
    "options",
    [
        {"sep": ";;"},
        {"decimal": ";"},
        {"decimal": ",", "thousands": ","},
        {"encoding": "klingon"},
        {"header": 0},
        {"sheet": "a"},
        {"na_values": [[1]]},
        {"na_values": {"rates": 1}},
    ],
    ids=str,
)
def test_a_wrong_option_is_named(read, options):
    with pytest.raises(SpecError, match=next(iter(options))):
        read(CLEAN, **options)


def check(content):
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        archives.check_unpacked_size(archive, "saved")


def declaring(size):
    """An archive of 1,000 bytes whose directory claims another size."""
    content = bytearray(zipped({"a": bytes(1000)}))
    struct.pack_into("<I", content, content.rindex(b"PK\x01\x02") + 24, size)
    return bytes(content)


@pytest.mark.parametrize(("size", "message"), [(2**31, "limit is 1,024 MiB"), (2**27, "200 times")])
def test_a_large_archive_is_refused_before_any_of_it_is_unpacked(size, message, read, monkeypatch):
    content = declaring(size)
    monkeypatch.delattr(zipfile.ZipFile, "open")
    with pytest.raises(DataError, match=message):
        check(content)
    with pytest.raises(DataError, match=message):
        read(content)


def test_an_archive_must_be_what_it_declares():
    check(declaring(1000))
    for content in [declaring(10), zipped({"a": "b"}, zipfile.ZIP_BZIP2)]:
        with pytest.raises(DataError, match="damaged"):
            check(content)
    with pytest.raises(DataError, match="10,001 parts"):
        check(zipped(dict.fromkeys(map(str, range(10_001)), "")))


def test_a_csv_loads_no_heavy_library_beyond_pandas(tmp_path):
    (tmp_path / "a.csv").write_text(CLEAN, encoding="utf-8")
    script = """
import sys, pandas, pyarrow, bs4, python_calamine, bayes_pjsb
before = {name.partition(".")[0] for name in sys.modules} | sys.stdlib_module_names
from bayes_pjsb.io.reader import read_table
read_table(sys.argv[1])
print(sorted({name.partition(".")[0] for name in sys.modules} - before))
"""
    output = subprocess.check_output([sys.executable, "-c", script, tmp_path / "a.csv"], text=True)
    assert output.strip() == "[]"


CODED = pd.DataFrame({"g": ["refused", "a", "b"], "x": [-999.0, 2.5, 99.0], "age": [99, 30, 40]})


@pytest.mark.parametrize(
    "content",
    [
        CODED.to_csv(index=False),
        CODED.to_csv(index=False, sep=";", decimal=",", float_format="%.2f"),
        pd.concat([CODED] * 100).to_csv(index=False),
        workbook(a=[list(CODED), *CODED.to_numpy().tolist()]),
        CODED.astype({"g": "category"}).to_parquet(),
        spss(CODED, variable_value_labels={"age": {99: "unknown"}}),
        stata(CODED.astype({"g": "category"}), value_labels={"age": {99: "unknown"}}),
    ],
    ids=["csv", "German", "long csv", "workbook", "Parquet", "SPSS", "Stata"],
)
def test_na_values_name_further_codes_for_all_columns_or_for_one(read, content):
    for codes, last in ((["refused", "-999", 99], np.nan), ({"g": "refused", "x": [-999], "age": 99}, 99)):
        table = read(content, na_values=codes)[:3]
        assert table["g"].isna().tolist() == [True, False, False]
        assert_frame_equal(
            table[["x", "age"]], pd.DataFrame({"x": [np.nan, 2.5, last], "age": [np.nan, 30, 40]})
        )


def test_a_code_is_not_a_percentage_of_the_same_value(read):
    np.testing.assert_array_equal(read("x\n-100%\n-1\n5%\n", na_values=-1)["x"], [-1, np.nan, 0.05])


@pytest.mark.parametrize("version", [114, 118])
def test_stata_codes_that_share_a_label_are_one_level(read, version):
    labels = {"größe" if version == 118 else "size": {1: "groß", 2: "other", 3: "other"}}
    table = pd.DataFrame({"x": [1, 2, 3, 4], next(iter(labels)): [3, 1, 2, np.nan]})
    column = read(stata(table, value_labels=labels, version=version)).iloc[:, 1]
    assert (list(column.cat.categories), column.cat.codes.tolist()) == (["groß", "other"], [1, 0, 1, -1])


def test_a_workbooks_escaped_line_ends_are_no_part_of_a_label(read):
    table = read(workbook(a=[["g_x000D_\nh", "x"], ["a_x000D_", 1], ["a", 2], ["_x005F_x000D_", 3]]))
    assert table["g h"].tolist() == ["a", "a", "_x000D_"]


def test_a_workbooks_errors_stay_text(read):
    book = workbook(
        notes=[["Made up"]], a=[[], [None, "x"], *([None, cell] for cell in ["#DIV/0!", "#N/A", 1.5])]
    )
    book = edited(book, (b"<v>#DIV", b"<f>1/0</f><v>#DIV"), part="xl/worksheets/sheet2.xml")
    assert read(book)["x"].fillna(0).tolist() == ["#DIV/0!", 0, 1.5]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
@pytest.mark.parametrize("word", ["ÉTÉ", "ÖÄÜ", "€a", "Åre", "“q”"])
@pytest.mark.parametrize("rows", [1, 30])
def test_text_that_is_unlike_prose_keeps_its_letters(read, encoding, word, rows):
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert read(("g;x\n" + f"{word};0.5\n" * rows).encode(encoding))["g"].tolist() == [word] * rows
    assert len(caught) == (encoding == "cp1252")


def test_text_that_is_not_unicode_is_shown_with_the_option(read):
    content = "g,x\nМосква,1\n".encode("cp1251")
    with pytest.warns(DataWarning, match="'Ìîñêâà'.*encoding="):
        read(content)
    assert read(content, encoding="cp1251")["g"][0] == "Москва"
    with pytest.raises(DataError, match="not valid utf-8 at line 2"):
        read(content, encoding="utf-8")


@pytest.mark.parametrize("codes", [("DE", "FR"), ("EU", "APAC")])
def test_na_among_codes_is_a_level_with_a_warning_whose_remedy_works(read, codes):
    content = "g,x\nNA,1\n{},2\n{},3\n".format(*codes)
    with pytest.warns(DataWarning, match="'NA' in column 'g' is kept as a level.*na_values=\"NA\""):
        assert read(content)["g"].tolist() == ["NA", *codes]
    assert read(content, na_values="NA")["g"].isna().tolist() == [True, False, False]


def test_na_values_ignore_case_unless_the_column_has_that_very_spelling(read):
    table = read("x,g\nRefused,Na\n1.5,NA\n2.5,Cl\n", na_values=["refused", "NA"])
    np.testing.assert_array_equal(table["x"], [np.nan, 1.5, 2.5])
    assert table["g"].isna().tolist() == [False, True, False]


def test_a_file_with_no_names_is_not_advised_to_take_its_first_row_for_them(read):
    with pytest.raises(DataError, match="Add a line of names") as error:
        read("0.1,2\n0.3,4\n")
    assert "header" not in str(error.value).partition(".csv")[2]


WRITTEN_BY_R = (
    '"town" "rate" "n"\n"1" "New  York, NY" 0.5 NA\n"2" "the \\"big hub\\"" 0.25 3\n"3" NA 1e-04 4\n'
)


@pytest.mark.parametrize("sep", [" ", "\t", ";"])
@pytest.mark.parametrize("mark", [".", ","])
def test_r_write_table(read, sep, mark):
    content = re.sub(r'(?<=["\dA]) (?=["\dN])', sep, WRITTEN_BY_R).replace("0.", f"0{mark}")
    if sep != " ":
        content = content.replace('\\"', '""')
    expected = {
        "Unnamed: 0": [1, 2, 3],
        "town": ["New  York, NY", 'the "big hub"', None],
        "rate": [0.5, 0.25, 1e-4],
        "n": [np.nan, 3, 4],
    }
    assert_frame_equal(read(content), pd.DataFrame(expected))


def test_r_write_table_of_one_column_or_without_quotes(read):
    assert read('"x"\n"a" 0.5\n"b" 0.7\n').to_dict("list") == {"Unnamed: 0": ["a", "b"], "x": [0.5, 0.7]}
    assert read("x g\n1 0.5 a\n2 0.7 b\n").to_dict("list") == {
        "Unnamed: 0": [1, 2],
        "x": [0.5, 0.7],
        "g": ["a", "b"],
    }


def test_spss_labels_are_levels_and_user_missing_values_are_missing(read):
    table = pd.DataFrame({"sex": [2.0, 1, 9], "hours": [35.0, 98, -1], "note": ["a", "", "b"]})
    labels = {"sex": {1: "m", 2: "f", 9: "unknown"}, "hours": {98: "varies", -1: "not asked"}}
    found = read(spss(table, variable_value_labels=labels, missing_ranges={"sex": [9], "hours": [-1]}))
    assert found["sex"].cat.codes.tolist() == [1, 0, -1]
    assert found["hours"].fillna(0).tolist() == [35, "varies", 0]
    assert found["note"].isna().tolist() == [False, True, False]


def test_a_stata_year_is_a_number_and_a_day_is_a_date(read):
    days = pd.to_datetime(["2001-01-01", None, "2020-01-01"])
    table = read(stata(pd.DataFrame({"year": days, "day": days}), convert_dates={"year": "ty", "day": "td"}))
    np.testing.assert_array_equal(table["year"], [2001, np.nan, 2020])
    assert table["day"].dtype.kind == "M"


@pytest.mark.parametrize(
    ("content", "cells"),
    [
        ("a,y\nb,<0.35\nc,0.5\nd,>0.90\n", ["<0.35", 0.5, ">0.90"]),
        ("a;y\nb;<0,35\nc;< 0,35\nd;<0,35\ne;0,5\n", ["<0.35", "< 0.35", "<0.35", 0.5]),
        ("y\n<0,35\n0,5\n", ["<0.35", 0.5]),
        ("a;y\nb;≤0,5\nc;1\nd;2\n", ["≤0.5", 1, 2]),
        ("a;y\nb;<0,5\nc;<0,5\nd;2\n", ["<0.5", "<0.5", 2]),
        ("x;y\n<0,1;<0,35\n<0,1;<0,35\n0,4;0,5\n", ["<0.35", "<0.35", 0.5]),
        ("a,y\nb,<5%\nc,12.5%\n", ["<0.05", 0.125]),
        ("x,y\n1,<5%\n2,5-10%\n3,>10%\n", ["<5%", "5-10%", ">10%"]),
        (workbook(a=[["y"], ["<0,35"], [0.5], ["<0,35"]]), ["<0.35", 0.5, "<0.35"]),
    ],
    ids=lambda value: "bytes" if isinstance(value, bytes) else None,
)
def test_a_censored_cell_stays_text_with_a_decimal_point(read, content, cells):
    assert read(content)["y"].tolist() == cells


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["007", "7", "8"], ["007", "7", "8"]),
        (["1.1", "1.10", "1.2"], ["1.1", "1.10", "1.2"]),
        (["007", "7", "8", "A1"], ["007", "7", "8", "A1"]),
        (["007", "008", "12"], [7, 8, 12]),
        (["0.5", "0.50", "2", "2.0"], [0.5, 0.5, 2, 2]),
    ],
)
def test_a_csv_column_is_text_where_numbers_would_merge_its_codes(read, cells, expected):
    assert read("g,x\n" + "".join(f"{cell},1\n" for cell in cells))["g"].tolist() == expected


LONG = "Title\n\ng,n,x\n" + 'a,1,1.5\n"b",-2,NA\n' * 200


@pytest.mark.parametrize(
    ("ending", "last"),
    [
        (" a ,2.5,1e3\n", ["a", 2.5, 1000]),
        (",,\ng,n,x\n\na,3,2\n", ["a", 3, 2]),
        ("a,0x1F,<2\n", ["a", "0x1F", "<2"]),
        ('"a\n\nb",3,"1,234.5"\n', ["a\n\nb", 3, 1234.5]),
    ],
)
def test_what_turns_up_late_in_a_long_file_is_read_rightly(read, ending, last):
    table = read(LONG + ending)
    assert len(table) == 401
    assert table.iloc[-1].tolist() == last


def test_lines_are_counted_through_cells_of_several_lines_and_many_blocks(read):
    content = "g,x\n" + '"a\nb",1\n\n' * 300_000 + "c,1,2\n"
    with pytest.raises(DataError, match="line 900002 has 3 cells"):
        read(content)


def test_a_lone_column_of_labels_is_not_cut_at_its_spaces(read):
    assert read("dose\n5 mg\n10 mg\n").to_dict("list") == {"dose": ["5 mg", "10 mg"]}
