"""However a table is laid out in a text file, it reads as the clean one does."""

import contextlib

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cpssim.errors import InputError
from cpssim.logs import read_log

HEADER = "time,truck,nox,flag\n"
ROWS = "0,A,1.5,0\n5,A,-2.25,1\n10,B,1300,0\n15,B,4,1\n"
CLEAN = HEADER + ROWS
TABLE = {
    "time": [0, 5, 10, 15],
    "truck": ["A", "A", "B", "B"],
    "nox": [1.5, -2.25, 1300, 4],
    "flag": [0, 1, 0, 1],
}


def each_line(text, change):
    return "".join(change(line) + "\n" for line in text.splitlines())


def between_rows(extra):
    return CLEAN.replace("10,B", extra + "10,B")


SAME_TABLE = {
    "clean": CLEAN,
    "windows": CLEAN.replace("\n", "\r\n"),
    "mac": CLEAN.replace("\n", "\r"),
    "double spaced": CLEAN.replace("\n", "\r\r\n"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",", " "),
    "aligned": each_line(CLEAN, lambda line: "".join(f"{c:>9}" for c in line.split(","))),
    "german": CLEAN.replace(",", ";").replace(".", ",").replace("1300", "1.300,0"),
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "padded": CLEAN.replace(",", " , "),
    "quoted": each_line(CLEAN, lambda line: '"' + line.replace(",", '", "') + '"'),
    "one cell a row": each_line(CLEAN, lambda line: f'"{line}"'),
    "trailing commas": HEADER + ROWS.replace("\n", ",\n"),
    "trailing comma in header": HEADER.replace("\n", ",\n") + ROWS,
    "margins": ",,,,,\n" + each_line(CLEAN, lambda line: f",{line},"),
    "title": "Fleet log, March, depot 4, north, draft\n\n" + CLEAN,
    "padded title": "Fleet log,,,\n,,,\n" + CLEAN,
    "details": "Vehicle,X1\nRate,10\nA,1\nB,2\nC,3\nD,4\nE,5\nDate,2024-03-01\n" + CLEAN,
    "table of details": "Depot,Week,Driver,Shift\nNorth,12,Ann,2\n\n" + CLEAN,
    "table of results": CLEAN + "\nWeek,Depot,Peak,Alarms\n12,North,1300,2\n",
    "groups": ",,Engine,\n" + CLEAN,
    "full groups": "Id,Id,Engine,Engine\n" + CLEAN,
    "units": HEADER + "s,,ppm,-\n" + ROWS,
    "one unit": HEADER + ",,[ppm],\n" + ROWS,
    "all units": HEADER + "(s),(id),(mg/m³),(0/1)\n" + ROWS,
    "no units": HEADER + "-,,-,-\n" + ROWS,
    "second language": HEADER + "时间,车辆,浓度,超标\n" + ROWS,
    "comments": "# one, two, three, four\n" + between_rows("# paused, 5 min\n#7,A,9,1\n"),
    "commented header": "# " + CLEAN,
    "numpy header": "# " + CLEAN.replace(",", " "),
    "remark": between_rows("Logger restarted\n"),
    "empty rows": between_rows("\n,,,\n  \n") + ",,,\n\n",
    "repeated header": between_rows("\ufeff" + HEADER),
    "joined files": "Log\n"
    + HEADER
    + "s,,ppm,\n"
    + between_rows("Log\n" + HEADER + "s,,ppm,\n")[20:],
    "totals": between_rows("A Total,,-0.75,1\n") + "Total,,1303.25,2\nMean,,325.8,0.5\n",
    "unlabelled total": CLEAN + ",,1303.25,2\n",
    "footer": CLEAN + "\n(4 rows affected)\nExported by,Ann\nRows:,4\n",
    "cut short": CLEAN + "20,B,1",
    "power cut": CLEAN + "\0" * 5000,
    "side remark": CLEAN.replace("1300,0", "1300,0,check this"),
    "merged lines": between_rows("7,A,1.58,A,2,1\n"),
    "pandas index": pd.DataFrame(TABLE).to_csv(),
    "r row names": HEADER + "".join(f'"{n}",{row}\n' for n, row in enumerate(ROWS.split(), 1)),
    "code fence": f"```csv\n{CLEAN}```\n",
    "markdown": each_line(HEADER + "---,---,---,---\n" + ROWS, lambda x: f"| {x} |").replace(
        ",", " | "
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SAME_TABLE)
def test_layout(read, name):
    assert read(SAME_TABLE[name]).frame.to_dict("list") == TABLE


@pytest.mark.parametrize("name", ["title", "units", "totals", "cut short", "empty rows", "remark"])
def test_whatever_is_dropped_is_noted(read, name):
    assert any("line" in note for note in read(SAME_TABLE[name]).notes)


def test_a_clean_file_has_no_notes(read):
    assert read(CLEAN).notes == []


@pytest.mark.parametrize(
    ("text", "table"),
    [
        ("bit\n1\n0\n", {"bit": [1, 0]}),
        ("Engine speed\n1,5\n2,25\n", {"Engine speed": [1.5, 2.25]}),
        ("flag\nyes\nno\n", {"flag": ["yes", "no"]}),
        ("u,y\n1,2\n", {"u": [1], "y": [2]}),
        ("u,y\nV,K\n1,2\n", {"u": [1], "y": [2]}),
        ("Driver,Ann\nRate,10\nu,bit\n1,0\n2,1\n", {"u": [1, 2], "bit": [0, 1]}),
        ("Driver,Ann\n\nt,v\n1,0\n2,1\n", {"t": [1, 2], "v": [0, 1]}),
        ("Bench log\nu\n1\n2\n", {"u": [1, 2]}),
        ("1,2\n3,4\n", {"column_1": [1, 3], "column_2": [2, 4]}),
        ("1.0 2.0\n3.0 4.0\n", {"column_1": [1, 3], "column_2": [2, 4]}),
        ("1,5;2,5\n3,5;4,5\n", {"column_1": [1.5, 3.5], "column_2": [2.5, 4.5]}),
        ("A,2\nB,4\n", {"column_1": ["A", "B"], "column_2": [2, 4]}),
        ("0,1,flag\n.5,.25,1\n", {"0": [0.5], "1": [0.25], "flag": [1]}),
        ("a,a,a_2\n1,2,3\n", {"a": [1], "a_3": [2], "a_2": [3]}),
        ("t,NOx,NOx\ns,ppm,g/h\n1,2,3\n", {"t": [1], "NOx (ppm)": [2], "NOx (g/h)": [3]}),
        (
            ",In,,Out,\nt,T,p,T,p\n1,2,3,4,5\n",
            {"t": [1], "In T": [2], "In p": [3], "Out T": [4], "Out p": [5]},
        ),
        ("#,x\n1,2\n", {"#": [1], "x": [2]}),
        ("id,x\n#1,2\n#2,3\nB,4\n", {"id": ["#1", "#2", "B"], "x": [2, 3, 4]}),
        (
            "driver,x\nAnn,1\nMax,2\nBob,3\nMax,4\n",
            {"driver": ["Ann", "Max", "Bob", "Max"], "x": [1, 2, 3, 4]},
        ),
        (
            "driver,x,y\nAnn,1,1\nBob,3,1\nMax,2,1\n",
            {"driver": ["Ann", "Bob", "Max"], "x": [1, 3, 2], "y": [1, 1, 1]},
        ),
        ("x,tags\n1,a;b;c\n2,d;e;f\n", {"x": [1, 2], "tags": ["a;b;c", "d;e;f"]}),
        ("x,tags\n1,1;2;3;4\n2,4;5;6;7\n", {"x": [1, 2], "tags": ["1;2;3;4", "4;5;6;7"]}),
        ("T, C;p, bar\n1,5;2,5\n", {"T, C": [1.5], "p, bar": [2.5]}),
        ('"Speed\n(km/h)",x\n1,2\n', {"Speed (km/h)": [1], "x": [2]}),
        (
            'x,part\n1,"open\n2,5" pipe\n3,end"\n',
            {"x": [1, 2, 3], "part": ['"open', '5" pipe', 'end"']},
        ),
        ("T [Â°C],x\n1,2\n", {"T [°C]": [1], "x": [2]}),
    ],
)
def test_small_and_odd_tables(read, text, table):
    assert read(text).frame.to_dict("list") == table


def test_a_row_of_missing_values_keeps_its_place_and_an_empty_row_does_not(read):
    log = read("u,bit\nNA,NA\n1,0\n\n,\nNA,NA\nERR,ERR\n2,1\n3,1\n,NA\n")
    assert log.lines.tolist() == [2, 3, 6, 7, 8, 9, 10]
    assert "Dropped 2 rows (lines 4 to 5): empty." in log.notes


@pytest.mark.parametrize("gap", ["", '""'])
def test_a_lone_column_keeps_its_gaps(read, gap):
    np.testing.assert_array_equal(read(f"bit\n1\n0\n{gap}\n1\n\n").flags("bit"), [1, 0, np.nan, 1])


def test_faults_far_down_a_long_file(read, monkeypatch):
    monkeypatch.setattr("cpssim.logs.delimited._BLOCK_CHARACTERS", 500)
    faults = {1500: "\n", 1700: "step,note,x\n", 1900: "# pause\n", 2100: "Total,,5\n"}
    text, lines, notes = "step,note,x\n", [], []
    for step in range(3000):
        text += faults.get(step, "")
        lines.append(text.count("\n") + 1)
        notes.append("two\nlines" if 2300 < step < 2500 else "a, b")
        text += f'{step},"{notes[-1]}",{step / 7!r}' + (",\n" if step > 2700 else "\n")
    log = read(text)
    assert log.lines.tolist() == lines
    assert log.frame["note"].tolist() == notes
    assert log.numbers("x").tolist() == [step / 7 for step in range(3000)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("\n,,\n \n", "is empty"),
        (HEADER, "no rows"),
        ("a,b\n1,5,2,5\n3,5,4,5\n", "line 2 has 4 fields, but the header has 2"),
        (CLEAN + "truck,time,flag,nox\nA,20,1,3\n", "line 6 starts a second table"),
        (CLEAN * 2 + "time,truck,flag,nox,more\n20,A,1,3,4\n", "line 11 starts a second table"),
        ('[{"a": 1}]', "JSON"),
        ("<html><table>", "web page"),
    ],
)
def test_refusals_name_the_file_and_the_cause(read, text, message):
    with pytest.raises(InputError, match=f"log.csv: .*{message}"):
        read(text)


PIECES = [*',,,;\t\n\n\n" #-.01abé', "2.5", "1,234", "NA", "Total", "yes", "10:30", "1/2/24"]


@pytest.mark.slow
@settings(max_examples=400)
@given(st.lists(st.sampled_from(PIECES), max_size=30).map("".join))
def test_any_text_is_read_or_refused_clearly(tmp_path_factory, text):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_text(text, encoding="utf-8")
    with contextlib.suppress(InputError):
        log = read_log(path)
        assert len(log.lines) == len(log.frame) > 0
        assert log.frame.columns.is_unique
        for name in log.frame:
            for convert in (log.numbers, log.flags, log.times):
                with contextlib.suppress(InputError):
                    assert len(convert(name)) == len(log.lines)


@pytest.mark.parametrize("text", ["u,bit\nERR,0\n1,1\n2,0\n", "u\nERR\n1\n2\n"])
def test_a_word_in_the_first_row_is_not_taken_for_the_header(read, text):
    np.testing.assert_array_equal(read(text).numbers("u"), [np.nan, 1, 2])
