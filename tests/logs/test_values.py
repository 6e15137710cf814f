"""Cells as numbers, flags and text, and columns by name."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy import nan
from numpy.testing import assert_array_equal

from cpssim.errors import InputError
from cpssim.logs import read_log


def column(*cells, separator=";"):
    return f"n{separator}x\n" + "".join(f"{n}{separator}{cell}\n" for n, cell in enumerate(cells))


@given(st.lists(st.floats(allow_infinity=False), min_size=1, max_size=20))
def test_floats_come_back_bit_for_bit(tmp_path_factory, values):
    path = tmp_path_factory.getbasetemp() / "trace.csv"
    pd.DataFrame({"step": range(len(values)), "u": values, "probe": nan}).to_csv(path, index=False)
    log = read_log(path)
    assert list(map(repr, log.numbers("u").tolist())) == list(map(repr, values))
    assert np.isnan(log.flags("probe")).all()
    assert "probe" not in log.signals()


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1,5", "1,234", "-2,5E-3"], [1.5, 1.234, -0.0025]),
        (["1.234,5", "1.234", "1.234.567"], [1234.5, 1234, 1234567]),
        (["1,234.5", "1,234", "12,34,567"], [1234.5, 1234, 1234567]),
        (["1 234,5", "1\u202f234", "1'234.5"], [1234.5, 1234, 1234.5]),
        (["955", "980", "1,292", "999"], [955, 980, 1292, 999]),
        (["1.5", "2,5", "3.25"], [1.5, 2.5, 3.25]),
        (["−1.5", "(2)", "3-", "+4", "１２", '"=""7"""', "1.5D+02"], [-1.5, -2, -3, 4, 12, 7, 150]),
        (["1.5 kPa", "2 kPa", "NA"], [1.5, 2, nan]),
        (["5%", "7,5%"], [5, 7.5]),
        (["1", "#N/A", "-", "null", "#DIV/0!", "NaN", "inf", "-Infinity"], [1, *[nan] * 7]),
        (["OFF"] * 9 + ["1", "2", "3", "4"], [nan] * 9 + [1, 2, 3, 4]),
    ],
)
def test_numbers(read, cells, values):
    log = read(column(*cells))
    assert log.signals() == ["n", "x"]
    assert_array_equal(log.numbers("x"), values)


def test_other_columns_settle_an_ambiguous_mark(read):
    assert read("a;b\n1.234;0,5\n").numbers("a") == [1234]
    assert read("a;b\n1.234;0.5\n").numbers("a") == [1.234]
    assert read('a,b\n"1,234",0.5\n').numbers("a") == [1234]


def test_a_mark_that_nothing_settles_is_noted_or_refused(read):
    assert "--decimal point" in read(column("1,234")).notes[0]
    text = column("999", "1,234", separator="\t")
    with pytest.raises(InputError, match=r"line 3.*'1,234'.*--decimal"):
        read(text)
    assert read(text, decimal="comma").numbers("x")[1] == 1.234
    assert read(text, decimal=".").numbers("x")[1] == 1234


def test_a_stray_word_leaves_the_signal_a_signal(read):
    log = read(column(1, "ERR", 3))
    assert_array_equal(log.numbers("x"), [1, nan, 3])
    assert "(line 3): 'ERR'" in log.notes[0]


def test_text_is_not_numbers(read):
    log = read(column(1, "red", "green"))
    assert log.signals() == ["n"]
    assert "read as text" in log.notes[0]
    with pytest.raises(InputError, match="line 3, column 'x': 'red' is not a number"):
        log.numbers("x")


def test_missing_codes(read):
    text = column("1,5", "-200", "-200,0", "2", "void")
    assert "--missing -200" in read(text).notes[-1]
    assert_array_equal(read(text, missing=["-200", "VOID"]).numbers("x"), [1.5, nan, nan, 2, nan])
    assert read(column(90, 95, 99, 80)).notes == []


def test_columns_kept_as_written(read):
    log = read(column("007", "7", "NA", "", "1e3"), text=["X"])
    assert log.frame["x"].tolist() == ["007", "7", "NA", None, "1e3"]
    assert_array_equal(log.numbers("x"), [7, 7, nan, nan, 1000])


@pytest.mark.parametrize(
    "pair",
    ["0 1", "0.0 1.0", "0,0 1,0", "False TRUE", "no Yes", "n Y", "FALSCH WAHR", "否 是", "0 yes"],
)
def test_flags(read, pair):
    no, yes = pair.split()
    assert_array_equal(read(column(no, yes, "", "NA", no)).flags("x"), [0, 1, nan, nan, 0])


@pytest.mark.parametrize("cells", [(0, 2, 1), (0, "maybe", 1), ("no", "maybe", "yes")])
def test_anything_else_is_no_flag(read, cells):
    with pytest.raises(InputError, match=f"line 3, column 'x': '{cells[1]}' is not a flag"):
        read(column(*cells)).flags("x")


def test_finding_a_column(read):
    log = read("Over Limit,T,t,NOx (ppm),NOx (g/h),温度（℃）\n1,2,3,4,5,6\n")
    typed = ["over_limit", "t", "nox[PPM]", "温度"]
    assert [log.column(name) for name in typed] == ["Over Limit", "t", "NOx (ppm)", "温度（℃）"]
    with pytest.raises(InputError, match="could be any of"):
        log.column("NOx")
    with pytest.raises(InputError, match="Did you mean 'Over Limit'"):
        log.column("over limt")


@pytest.mark.parametrize(
    ("typed", "header", "is_slip"),
    [
        ("bit_received", "probe_received", False),
        ("bit_received", "bit_sent", False),
        ("phi_2", "phi_1", False),
        ("p_hat", "q_hat", False),
        ("NOx", "NO", False),
        ("CO2", "CO", False),
        ("temp_max", "temp_min", False),
        ("outlet_flow", "inlet_flow", False),
        ("sensorB", "sensorA", False),
        ("flag", "true_flag", False),
        ("speed (mph)", "speed (km/h)", False),
        ("bit_received", "bit_recieved", True),
        ("enginspeed", "Engine Speed [rpm]", True),
        ("engine_speed", "engine-speed", True),
    ],
)
def test_only_a_mistyped_name_gets_a_guess(read, typed, header, is_slip):
    with pytest.raises(InputError) as raised:
        read(f"time,{header}\n1,2\n2,3\n").column(typed)
    assert (f"Did you mean '{header}'" in str(raised.value)) == is_slip
    assert f"Choose from: time, {header}." in str(raised.value)
