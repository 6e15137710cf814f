"""Workbooks, Parquet, archives, things that are no log at all, and the public logs."""

import gzip
import io
import re
import zipfile
from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

from cpssim.errors import InputError
from cpssim.logs import read_log


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(saved := io.BytesIO())
    return saved.getvalue()


def archive(*names):
    with zipfile.ZipFile(saved := io.BytesIO(), "w") as packed:
        for name in names:
            packed.writestr(name, "a,b\n1,2\n")
    return saved.getvalue()


BOOK = workbook(
    Cover=[["Fleet log"], ["Version", 2]],
    Data=[
        [None, "March"],
        [],
        [None, "time", "truck", "load", "rpm", "flag"],
        [None, datetime(2024, 3, 1), "007", 1.234, "1.234,5", True],
        [None, datetime(2024, 3, 1, 0, 0, 5), 12, 2.125, "2.000", False],
        [None, "Total", None, 3.359],
    ],
)


def test_a_workbook_under_any_name(read):
    log = read(BOOK, "log.csv", text=["truck"])
    assert log.lines.tolist() == [4, 5]
    assert log.frame[["truck", "load", "rpm"]].to_dict("list") == {
        "truck": ["007", "12"],
        "load": [1.234, 2.125],
        "rpm": [1234.5, 2000],
    }
    assert log.flags("flag").tolist() == [1, 0]
    assert np.diff(log.times("time")) == [5]
    assert "sheet 'Data'" in log.notes[0]


def test_choosing_a_sheet(read):
    book = workbook(One=[["a"], [1]], Two=[["b"], [2]])
    assert read(book).signals() == ["a"]
    assert read(book, sheet="two").signals() == ["b"]
    with pytest.raises(InputError, match="Did you mean 'Two'"):
        read(book, sheet="Twoo")


def test_a_csv_file_pasted_into_one_column(read):
    log = read(workbook(Data=[["a;b"], ["1,5;2"], ["3;4"]]))
    assert log.frame.to_dict("list") == {"a": [1.5, 3], "b": [2, 4]}
    assert log.lines.tolist() == [2, 3]


def test_parquet(read):
    frame = pd.DataFrame(
        {
            "time": pd.date_range("2024-03-31", periods=3, freq="h", tz="Europe/Berlin"),
            "truck": pd.Categorical(["007", "008", None]),
            "x": np.array([0.5, -999.9, np.inf], dtype=np.float32),
            "count": pd.array([1, None, 3], dtype="Int64"),
            "flag": [True, False, None],
            "nothing": None,
            "lists": [[1], [2], [3]],
        },
        index=[3, 5, 9],
    )
    log = read(frame.to_parquet(), "log.dat", missing=["-999.9"], text=["truck"])
    assert log.signals() == ["x", "count"]
    assert log.frame["truck"].tolist() == ["007", "008", None]
    assert log.times("time").tolist() == [stamp.timestamp() for stamp in frame["time"]]
    np.testing.assert_array_equal(log.numbers("x"), [0.5, np.nan, np.nan])
    np.testing.assert_array_equal(log.flags("flag"), [1, 0, np.nan])


@pytest.mark.parametrize(
    "content",
    [b"a,b\n1,2\n", gzip.compress(b"a,b\n1,2\n", mtime=0), archive("a.csv")],
    ids=["plain", "gzip", "zip"],
)
def test_text_whatever_its_wrapping(read, content):
    assert read(content, "log.xlsx").frame.to_dict("list") == {"a": [1], "b": [2]}


NO_LOGS = {
    "old .xls workbook.*save it as": b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1",
    "damaged or incomplete": BOOK[:900],
    "damaged workbook": archive("xl/workbook.xml"),
    "damaged Parquet": pd.DataFrame({"a": [1]}).to_parquet()[:100],
    "archive of 'a.csv', 'b.csv'": archive("a.csv", "b.csv"),
    "not a text file": np.arange(500.0).tobytes(),
}


@pytest.mark.parametrize("message", NO_LOGS)
def test_files_that_are_no_log(read, message):
    with pytest.raises(InputError, match=f"log.csv: .*{message}"):
        read(NO_LOGS[message])


def test_paths_that_are_no_file(tmp_path):
    (tmp_path / "march.csv").touch()
    with pytest.raises(InputError, match=r"is a folder.*'march.csv'"):
        read_log(tmp_path)
    with pytest.raises(InputError, match=r"no such file. Did you mean 'march.csv'"):
        read_log(tmp_path / "marhc.csv")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("folder", "options"),
    [
        ("diesel_engine", {}),
        ("uci_gas_turbine", {}),
        ("obd_kit", {}),
        ("obd_carobd", {"index_col": False}),
        ("uci_air_quality", {"sep": ";", "decimal": ",", "na_values": [-200]}),
    ],
)
def test_public_logs_read_as_pandas_does_when_told_how(shared_data, folder, options):
    paths = sorted((shared_data / folder).glob("*.csv"))
    assert paths
    for path in paths:
        expected = pd.read_csv(path, **options)
        expected = expected.dropna(how="all").dropna(how="all", axis=1).select_dtypes("number")
        log = read_log(path, missing=options.get("na_values", ()))
        assert log.signals() == [name.replace("Â", "") for name in expected.columns]
        np.testing.assert_allclose(log.frame[log.signals()], expected, rtol=1e-13)


@pytest.mark.parametrize("form", ["[h]:mm:ss", "[mm]:ss.0", "h:mm:ss"])
@pytest.mark.parametrize("epoch", [datetime(1899, 12, 30), datetime(1904, 1, 1)])
def test_durations_below_zero(read, form, epoch):
    seconds = [-50_000, -92, -0.5, 0, 92, 50_000]
    book = openpyxl.Workbook()
    book.epoch = epoch
    book.active.append(["elapsed", "load"])
    for line, value in enumerate(seconds, start=2):
        book.active.append([timedelta(seconds=value), line])
        book.active.cell(line, 1).number_format = form
    book.save(saved := io.BytesIO())
    log = read(saved.getvalue())
    assert log.times("elapsed").tolist() == seconds
    assert log.frame["elapsed"][1] == "-00:01:32.000"


def test_formulas_with_no_stored_value_are_told_from_blanks(read):
    rows = [["load", "twice", "spare"], *([n, f"=2*A{n + 1}", ""] for n in (1, 2, 3))]
    log = read(workbook(Data=rows))
    assert log.numbers("load").tolist() == [1, 2, 3]
    formulas, blanks = log.notes
    assert "3 formulas with no stored value as missing (lines 2 to 4 of 'twice')" in formulas
    assert "spreadsheet and save it" in formulas
    assert blanks == "No values at all in 1 column: 'spare'."


@pytest.mark.parametrize("header", [["a", "b"], ["=1", "=2"]])
def test_a_sheet_of_formulas_with_no_stored_value(read, header):
    with pytest.raises(InputError, match=r"formulas with no stored value.*save it"):
        read(workbook(Data=[header, ["=1+1", "=2+2"], ["=3+3", "=4+4"]]))


def test_another_sheet_or_file_is_not_offered_as_the_one_meant(read, tmp_path):
    with pytest.raises(InputError, match=r"no sheet 'Truck3'\. Choose from"):
        read(workbook(Truck1=[["a"], [1]]), "truck1.xlsx", sheet="Truck3")
    with pytest.raises(InputError, match=r"no such file\. Check the path"):
        read_log(tmp_path / "truck3.xlsx")


@pytest.mark.parametrize("form", ["h:mm:ss", "hh:mm", "[h]:mm:ss"])
@pytest.mark.parametrize("epoch", [datetime(1899, 12, 30), datetime(1904, 1, 1)])
def test_elapsed_time_passes_a_day(read, form, epoch):
    hours = [0, 23.5, 24, 25.25, 49, 1400, 1500]
    book = openpyxl.Workbook()
    book.epoch = epoch
    book.active.append(["elapsed", "load"])
    for line, value in enumerate(hours, start=2):
        book.active.append([value / 24, line])
        book.active.cell(line, 1).number_format = form
    book.save(saved := io.BytesIO())
    assert (read(saved.getvalue()).times("elapsed") / 3600).tolist() == hours


def test_a_strict_workbook_reads_as_a_usual_one(read):
    book = openpyxl.load_workbook(io.BytesIO(BOOK))
    book.iso_dates = True  # as the strict form has them
    book.save(usual := io.BytesIO())
    with zipfile.ZipFile(usual) as parts, zipfile.ZipFile(saved := io.BytesIO(), "w") as strict:
        for name in parts.namelist():
            space = rb"schemas.openxmlformats.org/(spreadsheetml|officeDocument|drawingml)/2006"
            strict.writestr(name, re.sub(space, rb"purl.oclc.org/ooxml/\1", parts.read(name)))
    pd.testing.assert_frame_equal(read(saved.getvalue()).frame, read(BOOK).frame)


def test_an_escaped_line_break_is_no_part_of_a_header(read):
    log = read(workbook(Data=[["NOx_x000D_\n[ppm]", "load_x000d_", "pos_x1000_"], [1, 2, 3]]))
    assert log.signals() == ["NOx [ppm]", "load", "pos_x1000_"]


@pytest.mark.parametrize("unit", ["ms", "us", "ns"])
def test_a_zone_that_no_database_holds(read, unit):
    stamps = pa.array([1_700_000_000, None, 1_700_003_600], pa.timestamp("s"))
    zoned = stamps.cast(pa.timestamp(unit, "Mars/Olympus"))
    parquet.write_table(pa.table({"time": zoned, "x": [1, 2, 3]}), saved := io.BytesIO())
    np.testing.assert_array_equal(read(saved.getvalue()).times("time"), [17e8, np.nan, 17e8 + 3600])


def test_a_dataframe_is_read_as_a_file_is():
    frame = pd.DataFrame(
        {
            "x": [1.5, "n/a", "2.5"],
            7: pd.array([1, None, -200], "Int64"),
            "on": [True, False, None],
        },
        index=pd.date_range("2024-03-31", periods=3, freq="h", tz="Europe/Berlin"),
    )
    before = frame.copy()
    log = read_log(frame, missing=[-200])
    np.testing.assert_array_equal(log.frame[["x", "7"]], [[1.5, 1], [np.nan] * 2, [2.5, np.nan]])
    np.testing.assert_array_equal(log.flags("on"), [1, 0, np.nan])
    assert np.diff(log.times("time")).tolist() == [3600, 3600]
    pd.testing.assert_frame_equal(frame, before)
