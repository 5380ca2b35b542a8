import bz2
import codecs
import gzip
import io
import lzma
import pickle
import subprocess
import sys
import tracemalloc
import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import zstandard
from hypothesis import given
from hypothesis import strategies as st

from mixmix import InputError, MixmixWarning
from mixmix.readers.tables import table_layout, unpack
from mixmix.readers.tables.expected import Expected
from mixmix.readers.tables.kinds import infer
from mixmix.readers.tables.options import ReadOptions
from mixmix.readers.tables.table import Table


def read_table(path, text=(), options=None):
    """Read every column as its inferred type, except that those in `text` stay text."""
    table = Table(path, options)
    verbatim = {table.match(name) for name in text}
    return pd.DataFrame(
        {
            c: table.text(c, missing=()) if c in verbatim else infer(table.column(c)).values
            for c in table.columns
        }
    )


CLEAN = """city,age,income,joined,member
Zürich,34,52000.5,2021-03-14,True
"Rio, RJ",51,-1234567.25,2020-11-02,False
Zürich,,900,2019-07-23,True
Köln,28,0.125,2022-01-05,False
"""
EXPECTED = pd.DataFrame(
    {
        "city": ["Zürich", "Rio, RJ", "Zürich", "Köln"],
        "age": [34, 51, np.nan, 28],
        "income": [52000.5, -1234567.25, 900, 0.125],
        "joined": pd.to_datetime(["2021-03-14", "2020-11-02", "2019-07-23", "2022-01-05"]),
        "member": ["True", "False", "True", "False"],
    }
)
HEADER, BODY = CLEAN.split("\n", 1)


def edited(*pairs):
    text = CLEAN
    for old, new in zip(pairs[::2], pairs[1::2], strict=True):
        assert old in text
        text = text.replace(old, new)
    return text


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return buffer.getvalue()


@pytest.fixture
def read(tmp_path):
    def read(content, text=(), **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, text, ReadOptions(**options)).reset_index(drop=True)

    return read


SAVED_AS = {
    "clean": CLEAN,
    "mark": codecs.BOM_UTF8 + CLEAN.encode(),
    "utf-16": CLEAN.encode("utf-16"),
    "decomposed accents": edited("ü", "u\u0308"),
    "windows": edited("\n", "\r\n"),
    "old mac": edited("\n", "\r"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zstd frames": zstandard.compress(f"{HEADER}\n".encode()) + zstandard.compress(BODY.encode()),
    "zstd with a skippable frame": b"P*M\x18\x02\0\0\0hi" + zstandard.compress(CLEAN.encode()),
    "zip": zipped(table=CLEAN),
    "tabs": EXPECTED.to_csv(index=False, sep="\t"),
    "pipes": EXPECTED.to_csv(index=False, sep="|"),
    "aligned": EXPECTED.to_csv(index=False, sep=" ", na_rep="NA").replace(" 2", "    2"),
    "decimal commas": EXPECTED.to_csv(index=False, sep=";", decimal=","),
    "declared separator": "sep=;\n" + EXPECTED.to_csv(index=False, sep=";"),
    "thousands": edited("52000.5", '"$52,000.50"', "-1234567.25", '"(1,234,567.25)"'),
    "typographic minus": edited("-1234567", "−1234567"),
    "stray spaces": edited("age,", " age ,", '"Rio, RJ",', ' "Rio, RJ" , ', "Köln", "Köln\xa0"),
    "blank rows": edited("\nKöln", "\n\n  \n,,,,\nKöln") + ",,,,\n\n",
    "question mark": edited(",,", ",?,"),
    "error cell": edited(",,", ",#DIV/0!,"),
    "closing separator": edited("\n", ",\n"),
    "capitals": edited("True", "TRUE", "False", "false"),
    "two files joined": edited("\nKöln", f"\n{HEADER}\nKöln"),
    "month first": edited("2021-03-14", "3/14/2021", "2020-11-02", "11/2/2020"),
    "day first": edited("2021-03-14", "14.03.2021", "2020-11-02", "02.11.2020"),
    "month names": edited("2021-03-14", "14 Mar 2021"),
    "parquet": EXPECTED.astype({"city": "category"}).to_parquet(),
}
SAVED_WITH_A_NOTICE = {
    "cp1252": (CLEAN.encode("cp1252"), "read as cp1252"),
    "title": ("Members\n\n" + CLEAN, "skipped line 1 above"),
    "padded title": ("Members,,,,\nExported:,today,,,\n" + CLEAN, "skipped lines 1 to 2 above"),
    "banner": ("Who,Facts,Facts,Facts,Facts\n" + CLEAN, "skipped line 1 above"),
    "units": (f"{HEADER}\n,years,EUR,,\n{BODY}", "skipped line 2 above"),
    "totals": (CLEAN + "Total,113,1,,\n", "line 6, a row of totals"),
    "footnote": (CLEAN + "Source: the club\n", "skipped line 6 below"),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_a_file_as_people_save_it_gives_the_clean_table(read, form):
    with warnings.catch_warnings(action="error"):
        pd.testing.assert_frame_equal(read(SAVED_AS[form]), EXPECTED)


@pytest.mark.parametrize("form", SAVED_WITH_A_NOTICE)
def test_skipped_rows_and_assumed_encodings_warn(read, form):
    content, notice = SAVED_WITH_A_NOTICE[form]
    with pytest.warns(MixmixWarning, match=notice):
        pd.testing.assert_frame_equal(read(content), EXPECTED)


def test_a_workbook_with_a_title_a_margin_and_other_sheets(read):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    sheet = book.create_sheet("Members")
    sheet.append(["Our members"])
    for row in [list(EXPECTED), *EXPECTED.astype(object).where(EXPECTED.notna(), None).values]:
        sheet.append([None, *row])
    book.create_sheet("Notes").append(["x", "y"])
    book.save(buffer)
    with pytest.warns(MixmixWarning, match="2 sheets. The sheet 'Members' is|skipped line 1"):
        pd.testing.assert_frame_equal(read(buffer.getvalue())[list(EXPECTED)], EXPECTED)
    with pytest.raises(InputError, match="Did you mean 'Members'"):
        read(buffer.getvalue(), sheet="Member")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("a,b\n", "a header but no rows"),
        (edited("Köln,28,", "Köln,"), "line 5: 4 cells, where other rows have 5"),
        (edited("Köln,", "Köln,DE,"), "line 5: 6 cells"),
        (edited("Köln", '"Köln'), "line 5: a quote is stray or never closed"),
        (edited(",900,", ",about 900,"), "line 4, column 'income': 'about 900' is not a number"),
        ("day,n\n01/02/2024,1\n03/04/2024,5\n", "line 2, column 'day'.*data.day_first"),
        ("a;b\n1,234;x\n950;y\n", "line 2, column 'a'.*data.decimal"),
        ('a,b\n950,"0,5"\n1.234 €,"1,5"\n', "line 3, column 'a'.*data.decimal"),
        ("город,n\nМосква,1\n".encode("cp1251"), "line 1.*data.encoding"),
        ("sex,n\n男,1\n女,2\n".encode("gbk"), "line 2.*data.encoding"),
        (CLEAN.encode().replace("ö".encode(), b"\xf6"), "line 5: the text is not valid utf-8"),
        (gzip.compress(CLEAN.encode())[:-12], "damaged or cut short"),
        (zstandard.compress(CLEAN.encode())[:-5], "damaged or cut short"),
        (EXPECTED.to_parquet()[:-20], "Parquet file is damaged"),
        (zipped(a=CLEAN, b=CLEAN), "holds 2 files"),
        (zipped(**{"xl/workbook.xml": "<"}), "workbook is damaged"),
        (b"\xd0\xcf\x11\xe0" + bytes(20), "Save it as .xlsx"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not a CSV"),
        ('{"a": 1, "b": 2}\n{"a": 3, "b": 4}\n', "JSON"),
        ("x," * 20_001, "the limit is 20,000"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_a_refusal_names_the_file_and_the_cause(read, content, message):
    with pytest.raises(InputError, match=rf"table\.csv.*{message}"):
        read(content)


def test_options_settle_what_the_file_leaves_open(read):
    assert read("a;b\n1,234;x\n950;y\n", decimal=",")["a"].tolist() == [1.234, 950]
    assert read("a;b\n1,234;x\n950;y\n", decimal=".")["a"].tolist() == [1234, 950]
    assert read("d,n\n01/02/2024,1\n", day_first=True)["d"][0].month == 2
    assert read("город,n\nМосква,1\n".encode("cp1251"), encoding="cp1251")["город"][0] == "Москва"
    assert read("region,n\nNA,1\nEU,2\n", missing=[])["region"].tolist() == ["NA", "EU"]


@pytest.mark.parametrize(("other", "value"), [("0,5", 1234), ("0.5", 1.234), ("1.000,5", 1234)])
def test_other_columns_tell_the_decimal_mark(read, other, value):
    assert read(f"a;b\n1.234;{other}\n950;7\n")["a"].tolist() == [value, 950]


@pytest.mark.parametrize(
    ("content", "names"),
    [
        ("39, Private, 7\n50, State, 9\n38, Private, 2\n", ["column_1", "column_2", "column_3"]),
        ("1,5;2,5\n3,5;4,5\n", ["column_1", "column_2"]),
        ("red,yes\nblue,no\nred,no\n", ["column_1", "column_2"]),
        ("colour,answer\nred,yes\nblue,no\n", ["colour", "answer"]),
        ("0,1,group\n-0.5,-1.5,a\n-2.5,-0.1,b\n", ["0", "1", "group"]),
        ("name,2019,2020\nx,5,7\ny,2,1\n", ["name", "2019", "2020"]),
        ("Bald Young \n1.jpg -1  1\n2.jpg  1 -1\n", ["column_1", "Bald", "Young"]),
        ("y,10,20,30,40\na,5,7,1,1\nb,2,1,3,9\n", ["y", "10", "20", "30", "40"]),
        (",a,b\n0,5,7\n1,2,1\n", ["column_1", "a", "b"]),
    ],
)
def test_a_header_or_its_absence_is_detected(read, content, names):
    assert list(read(content)) == names


def test_two_points_in_one_number_mark_thousands(read):
    assert read("a;b\n1.234;x\n1.234.567;y\n")["a"].tolist() == [1234, 1234567]


def test_codes_among_numbers_make_categories(read):
    with pytest.warns(MixmixWarning, match="'V57' is not a number"):
        assert read("code,n\n250.01,1\n38,2\nV57,3\n")["code"].tolist() == ["250.01", "38", "V57"]


def test_text_columns_are_kept_as_they_are(read):
    table = read("Group,score\n007,-inf\nNA,-1\n", text=["group"])
    assert table.to_dict("list") == {"Group": ["007", "NA"], "score": [-np.inf, -1]}


@given(st.lists(st.floats(allow_nan=False), min_size=2), st.sampled_from([",", ";", "\t"]))
def test_floats_round_trip_exactly(tmp_path_factory, numbers, separator):
    path = tmp_path_factory.getbasetemp() / "numbers.csv"
    decimal = "," if separator == ";" else "."
    table = pd.DataFrame({"x": numbers, "half": 0.5})
    table.to_csv(path, sep=separator, decimal=decimal, index=False)
    assert read_table(path)["x"].tolist() == numbers


def test_columns_are_found_by_any_case_or_by_position(tmp_path):
    (tmp_path / "t.csv").write_text("Fixed Acidity,2,pH\n7.4,5,3\n7.8,9,4\n")
    table = Table(tmp_path / "t.csv")
    found = [table.find(name) for name in ("fixed_acidity", "PH", "1", "2", "-1")]
    assert found == ["Fixed Acidity", "pH", "Fixed Acidity", "2", "pH"]
    with pytest.raises(InputError, match=r"no column 'acidity'\. Did you mean 'Fixed Acidity'"):
        table.find("acidity")


@pytest.mark.parametrize("compress", [bytes, gzip.compress, zstandard.compress])
def test_the_size_limit_counts_unpacked_bytes(read, monkeypatch, compress):
    monkeypatch.setattr(unpack, "MAX_BYTES", 1000)
    with pytest.raises(InputError, match="more than the limit of 1,000 bytes"):
        read(compress(b"1,2\n" * 1000))


@pytest.mark.parametrize("compress", [gzip.compress, zstandard.compress, lzma.compress])
def test_an_archive_far_past_the_limit_is_refused_without_being_held(compress, read, monkeypatch):
    monkeypatch.setattr(unpack, "_SAMPLE_BYTES", 2**10)
    assert len(read(compress(b"a,b\n" + b"1,2\n" * 1000))) == 1000
    archive = compress(b"1,2\n" * 2**16) * 2**14
    tracemalloc.start()
    with pytest.raises(InputError, match="more than the limit of 2,147,483,648 bytes"):
        read(archive)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**26


@pytest.mark.parametrize(("header", "names"), [("a,b", 2), ("a,b,", 2), ("a,b,c,d,e,f,g,", 7)])
def test_a_header_that_does_not_fit_is_refused_with_the_true_counts(header, names, tmp_path):
    (path := tmp_path / "t.csv").write_text(f"{header}\n1,2,3,4,5\n6,7,8,9,0\n")
    with pytest.raises(InputError, match=f"line 1: the header names {names} columns.* 5 cells"):
        Table(path, expected=Expected("ab", (), {}))


@pytest.mark.parametrize("rows", ["1,2,3\n4,5,6\n", "1,7,3,4\n5,2,7,8\n"])
def test_a_header_shorter_than_the_rows_warns(rows, read):
    with pytest.warns(MixmixWarning, match="the header names 2 columns, and the rows have [34]"):
        read("a,b\n" + rows)


def test_a_table_that_is_too_wide_is_refused_by_its_first_rows(read, monkeypatch):
    monkeypatch.delattr("mixmix.readers.tables.table.unpack")
    with pytest.raises(InputError, match="at least 30,000 columns"):
        read(gzip.compress((b"1;" * 29_999 + b"1\n") * 100))


def test_the_limit_on_columns_holds_for_parquet(read, monkeypatch):
    monkeypatch.setattr(table_layout, "MAX_COLUMNS", 4)
    with pytest.raises(InputError, match="5 columns, and the limit is 4"):
        read(EXPECTED.to_parquet())


def test_a_first_row_of_amounts_is_not_taken_for_units(read):
    assert read("a,b\n$5,.5\n$6,.25\n$7,1\n")["a"].tolist() == [5, 6, 7]


def test_the_reader_needs_no_xgboost_and_the_estimators_no_torch():
    script = """
import sys, mixmix.readers.tables
assert "xgboost" not in sys.modules
from mixmix import MixMaxClassifier
MixMaxClassifier(n_estimators=1).fit([[0], [1]] * 20, [0, 1] * 20, ["a"] * 20 + ["b"] * 20)
assert "torch" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_cell_error_survives_pickling(tmp_path):
    (tmp_path / "t.csv").write_text("a,b\n1,x\n2,y\n{3},z\n")
    with pytest.raises(InputError, match=r"'\{3\}' is not a number. Fix the cell, add") as raised:
        Table(tmp_path / "t.csv").numbers("a")
    assert str(pickle.loads(pickle.dumps(raised.value))) == str(raised.value)
