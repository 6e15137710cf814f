import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from cpssim.errors import InputError
from cpssim.logs import read_log

RNG = np.random.default_rng(0)
WIDE = pd.DataFrame(
    {
        "time": np.tile(np.arange(40.0), 2),
        "truck": np.repeat(["007", "008"], 40),
        "rpm": RNG.integers(800, 2500, 80).astype(float),
        "nox": RNG.normal(200, 50, 80).round(2),
    }
)
LONG = WIDE.melt(["time", "truck"], var_name="signal")


def csv(table):
    return table.to_csv(index=False)


@pytest.mark.parametrize("rows_of", [[], ["NOx"]])
@pytest.mark.parametrize("vehicle", ["truck", "owner"])
@pytest.mark.parametrize("order", [["signal"], ["time"], ["truck", "time"], ["value"]])
def test_a_melted_table_comes_back(read, order, vehicle, rows_of):
    long = LONG.sort_values(order, kind="stable").rename(columns={"truck": vehicle})
    long[vehicle] = "T" + long[vehicle]
    log = read(csv(long), rows_of=rows_of)
    found = log.frame.sort_values([vehicle, "time"])
    assert_array_equal(found[["time", "rpm", "nox"]], WIDE[["time", "rpm", "nox"]])
    assert any("long form" in note for note in log.notes)


def test_parquet_too(tmp_path):
    LONG.to_parquet(tmp_path / "log.parquet")
    log = read_log(tmp_path / "log.parquet", text=["truck"])
    assert log.frame.to_dict("list") == WIDE.to_dict("list")


def test_signals_at_their_own_rates_agree_with_a_join_in_pandas(read):
    def signal(name, unit, step, start):
        seconds = np.arange(start, 60.0, step).round(3)
        values = RNG.normal(size=len(seconds)).round(4)
        return pd.DataFrame({"SECONDS": seconds, "PID": name, "VALUE": values, "UNITS": unit})

    nox, coolant = signal("NOx", "ppm", 1, 0), signal("Coolant", "℃", 5, 0.5)
    long = pd.concat([nox, coolant, signal("Speed", "km/h", 0.2, 0.01)]).sort_values("SECONDS")
    text = long.assign(**{"": ""}).to_csv(index=False, sep=";", quoting=1)
    log = read(text, rows_of=["nox"])
    assert set(log.frame) == {"SECONDS", "NOx", "Coolant", "Speed"}
    assert_array_equal(log.numbers("nox"), nox.VALUE)
    assert_array_equal(log.numbers("coolant"), pd.merge_asof(nox, coolant, "SECONDS").VALUE_y)
    assert_array_equal(log.numbers("speed"), long.VALUE[long.PID == "Speed"][::5])
    assert all('"NOx"' in text.splitlines()[line - 1] for line in log.lines)
    assert len(read(text).frame) == 300


def test_a_named_signal_is_never_repeated_and_no_other_is_held_for_ever(read):
    lines = [f"{t},nox,{100 + t}" for t in range(30)] + [f"{t},load,{t}" for t in range(3)]
    lines += ["0.1,over,no", "2.1,over,yes", "4.5,over,yes", "6.1,over,soon", "0,fuel,gas"]
    log = read("\n".join(["t,signal,value", *lines]), rows_of=["nox", "over"])
    assert log.frame["over"].notna().tolist() == [t in (0, 2, 6) for t in range(30)]
    assert_array_equal(log.numbers("load"), [0, 1] + [2] * 11 + [nan] * 17)
    assert set(log.frame["fuel"]) == {"gas"}
    with pytest.raises(InputError, match="line 38, column 'over': 'soon' is not a flag"):
        log.flags("over")


@pytest.mark.parametrize("order", [["truck", "time"], ["signal", "truck"], ["truck", "signal"]])
def test_trips_whose_clock_starts_again_are_not_mixed(read, order):
    log = read(csv(LONG.sort_values(order, kind="stable").drop(columns="truck")))
    assert_array_equal(log.frame[["time", "rpm", "nox"]], WIDE[["time", "rpm", "nox"]])


def test_samples_that_share_a_stamp_pair_in_turn(read):
    log = read(csv(LONG.assign(time=LONG.time // 4)), rows_of=["nox", "rpm"])
    assert_array_equal(log.frame[["rpm", "nox"]], WIDE[["rpm", "nox"]])


def test_a_signal_spelt_in_two_ways_is_one(read):
    long = LONG.copy()
    long.loc[0, "signal"] = "RPM"
    log = read(csv(long.replace({"rpm": "speed", "RPM": "SPEED."})))
    assert_array_equal(log.frame[["speed", "nox"]], WIDE[["rpm", "nox"]])


def test_a_code_belongs_to_its_signal(read):
    text = csv(LONG.assign(value=LONG.value.mask(LONG.index == 83, -999)))
    assert "'nox'" in read(text).notes[-1]
    assert np.flatnonzero(np.isnan(read(text, missing=["-999"]).numbers("nox"))).tolist() == [3]


def test_other_headers_need_units_or_a_signal_asked_for(read):
    long = LONG[LONG.truck == "007"].drop(columns="truck").set_axis(["a", "b", "c"], axis=1)
    assert list(read(csv(long)).frame) == ["a", "b", "c"]
    assert list(read(csv(long), rows_of=["nox"]).frame) == ["a", "rpm", "nox"]
    units = long.assign(d=long.b.map({"rpm": "1/min", "nox": "ppm"}))
    assert list(read(csv(units)).frame) == ["a", "rpm", "nox"]


def test_a_signal_in_two_units_becomes_two(read):
    unit = np.where(LONG.signal == "nox", np.where(LONG.truck == "007", "ppm", "mg/km"), "rpm")
    log = read(csv(LONG.assign(unit=unit)))
    assert_array_equal(log.numbers("nox (ppm)"), WIDE.nox.where(WIDE.truck == "007"))


SENSORS = WIDE.assign(truck=np.repeat(["north", "south"], 40))
SENSORS = SENSORS.rename(columns={"truck": "sensor", "nox": "value"})


@pytest.mark.parametrize(
    ("table", "options"),
    [
        (WIDE.assign(truck="T" + WIDE.truck).drop(columns="rpm"), {}),
        (WIDE.assign(fuel=["gas", "diesel"] * 40), {"rows_of": ["gas"]}),
        (SENSORS, {}),
        (SENSORS.drop(columns="rpm"), {"rows_of": ["value"]}),
        (SENSORS.drop(columns="rpm"), {"text": ["sensor"]}),
    ],
)
def test_a_wide_log_stays_as_it_is(read, table, options):
    log = read(csv(table), **options)
    assert log.frame.shape == table.shape
    assert not log.notes


@pytest.mark.parametrize("vehicle", ["truck", "owner"])
@pytest.mark.parametrize("spelling", ["t008", "Ｔ００８"])
def test_a_vehicle_spelt_in_two_ways_keeps_its_signals(read, vehicle, spelling):
    long = LONG.assign(truck="T" + LONG.truck)
    long.loc[(long.truck == "T008") & (long.signal == "rpm"), "truck"] = spelling
    log = read(csv(long.rename(columns={"truck": vehicle})), rows_of=["nox"])
    assert_array_equal(log.frame[["rpm", "nox"]], WIDE[["rpm", "nox"]])
    assert any("commoner spelling" in note for note in log.notes)


@pytest.mark.parametrize(
    ("odd", "common", "together", "count"),
    [("NOx", "nox", False, 2), ("NOx", "nox", True, 3), ("T", "t", False, 3)],
)
def test_a_respelt_signal_is_one_unless_case_tells_two_apart(odd, common, together, count):
    lines = [(time, "load", time / 2) for time in range(30)]
    lines += [(time, common, time + 0.5) for time in range(30 if together else 20)]
    lines += [(time, odd, time + 0.5) for time in range(20, 30)]
    log = read_log(pd.DataFrame(sorted(lines), columns=["time", "signal", "value"]))
    assert len(log.frame.columns.drop("time")) == count
