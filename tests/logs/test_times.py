from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from cpssim.errors import InputError

DAY = 86400


@pytest.fixture
def times(read):
    def of(cells, name="time"):
        return read(f"{name};x\n" + "".join(f"{cell};1\n" for cell in cells)).times(name)

    return of


@pytest.mark.parametrize(
    "form",
    [
        *("%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S.%fZ", "%Y/%m/%d %H:%M", "%Y%m%dT%H%M%S"),
        *("%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M:%S %p", "%d.%m.%y %H.%M.%S", "%y-%m-%d %H:%M"),
        *("%d %b %Y %H:%M", "%b %d, %Y %I:%M %p", "%Y年%m月%d日 %H:%M:%S", "%a %b %d %H:%M:%S %Y"),
        *("%Y-%m-%d %H:%M:%S,%f", "%d-%b-%Y %H:%M:%S", "%Y%m%d%H%M%S", "%Y-%m-%d %H:%M:%S UTC"),
    ],
)
@pytest.mark.parametrize("first_day", [1, 27])
def test_stamps(times, form, first_day):
    start = datetime(2024, 3, first_day, 22, tzinfo=UTC)
    stamps = [start + timedelta(minutes=397 * step) for step in range(30)]
    assert times(s.strftime(form) for s in stamps).tolist() == [s.timestamp() for s in stamps]


@pytest.mark.parametrize(
    ("cells", "elapsed"),
    [
        (["23:59:58.5", "NA", "00:00:01"], [0, np.nan, 2.5]),
        (["23:59:55", "00:00:00", "23:59:58", "00:00:03", "00:00:05"], [0, 5, 3, 8, 10]),
        (["00:00:05", "00:00:00", "23:59:55", "23:59:50"], [0, -5, -10, -15]),
        (["18.00.00", "23.00.00", "00.00.00"], [0, 18000, 21600]),
        (["11:30 PM", "12:15 AM", "1:00 am"], [0, 2700, 5400]),
        (["23:00:00", "47:00:00"], [0, DAY]),
        (["-0:01:32", "−0:00:02", "13:00:00", "0:00:08"], [0, 90, 46892, 100]),
        (["-01:32.5", "00:00.5"], [0, 93]),
        (["59:58.5", "59:59.5", "00:00.5"], [0, 1, 2]),
        (["2024-03-31T01:30:00+01:00", "2024-03-31T03:30:00+02:00"], [0, 3600]),
        (["31/03/2024 01:30 -03:30", "31/03/2024 06:00 +00:00"], [0, 3600]),
        (["01/01/2024", "01/02/2024", "01/01/2025"], [0, 31 * DAY, 366 * DAY]),
        (["0 days 00:00:01", "1 days 00:00:02"], [0, DAY + 1]),
        (["45362.9166666667", "45362.9583333333"], [0, 3600]),
        (["1710194400000", "1710194402000"], [0, 2]),
        (["45362.5", "45362.6"], [0, 0.1]),
    ],
)
def test_elapsed_seconds(times, cells, elapsed):
    seconds = times(cells)
    np.testing.assert_allclose(seconds - seconds[0], elapsed, atol=1e-6)


def test_a_unit_in_the_header(times):
    assert times([0, 1500], "time [ms]").tolist() == [0, 1.5]


def test_clock_times_take_their_dates_from_the_next_column(read):
    log = read("date,time,x\n13/03/2024,17:00,1\n15/03/2024,08:00,2\n")
    assert log.times("time").tolist() == [17 * 3600, 2 * DAY + 8 * 3600]


def test_dates_whose_order_is_in_doubt_are_refused(times):
    with pytest.raises(InputError, match=r"may be (day|month) first or"):
        times(["01/02/2024", "02/01/2024", "01/03/2024", "03/01/2024"])


@pytest.mark.parametrize("bad", ["soon", "31/02/2024"])
def test_a_cell_that_is_no_time_is_named(times, bad):
    with pytest.raises(InputError, match=f"line 3, column 'time': '{bad}' is not a time"):
        times(["30/01/2024", bad, "30/03/2024"])


HOURS = [datetime(2016, 7, 4, tzinfo=UTC) + timedelta(hours=step) for step in range(24 * 12)]


@pytest.mark.parametrize("form", ["%d/%m/%y %H", "%m/%d/%Y %I %p", "%d.%m.%Y %Hh", "%Y-%m-%d %H"])
def test_an_hour_with_no_minutes(times, form):
    assert times(s.strftime(form) for s in HOURS).tolist() == [s.timestamp() for s in HOURS]


@pytest.mark.parametrize(
    ("header", "form", "names"),
    [
        ("Date,x,Hour", "%d/%m/%Y,1,%H", ["Date", "hour", "Date,Hour", "Hour, Date"]),
        ("Date,x,Hour", "%Y%m%d,1,%H", ["Date", "Hour"]),
        ("Date,x,Hour", "%d %b %Y,1,%H", ["Date", "Hour"]),
        ("Date,Time,x", "%Y-%m-%d,%H,1", ["Date", "Time"]),
        ("Date,Time,x", "%d/%m/%Y,%H.%M.%S,1", ["Date", "Date,Time"]),
        ("when,x,slot", "%Y-%m-%d,1,%H", ["when,slot"]),
        ("year,month,day,hour,x", "%Y,%m,%d,%H,1", ["year", "hour", "year,month,day,hour"]),
    ],
)
def test_a_time_in_several_columns(read, header, form, names):
    log = read("\n".join([header, *(stamp.strftime(form) for stamp in HOURS)]))
    for name in names:
        assert log.times(name).tolist() == [stamp.timestamp() for stamp in HOURS]
        assert log.time_columns(name) == [one for one in header.split(",") if one != "x"]


def test_hours_of_the_day_alone_are_counted_on(read):
    log = read("hour,x\n" + "".join(f"{stamp.hour},1\n" for stamp in HOURS))
    assert log.times("hour").tolist() == [3600 * step for step in range(len(HOURS))]


def test_whole_times_and_running_hours_stand_alone(read):
    log = read("stamp,hour,date,hours\n2024-03-01 10:30,10,2024-03-01,1500\n")
    assert log.time_columns("stamp") == ["stamp"]
    assert log.time_columns("hours") == ["hours"]
    with pytest.raises(InputError, match="do not make one time"):
        log.times("date,hours")
