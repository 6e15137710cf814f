"""An all-clear covers only the rows that were tested, and an accusation must matter."""

import numpy as np
import pandas as pd
import pytest
import synthetic_logs as logs
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm

from cpssim import audit_log
from cpssim.audit.auditing import Audit
from cpssim.audit.readings import leads
from cpssim.audit.readings.derived import derived_signals
from cpssim.audit.readings.prediction import Prediction
from cpssim.audit.table import Roles, read_table
from cpssim.logs import Log

ROW, LIMIT, CHANNELS = np.arange(2000), 230.0, ["load", "heat", "oxygen", "nox"]
STRETCH = (ROW >= 900) & (ROW < 1200)


def engine(seed=0):
    rng = np.random.default_rng(seed)
    load, heat, oxygen = logs.wander(rng, (len(ROW), 3), 0.8).T
    nox = 200 + 40 * load - 20 * heat + 7 * rng.normal(size=len(ROW))
    signals = {"load": 50 + 13 * load, "heat": 300 + 30 * heat, "oxygen": 12 + 1.5 * oxygen}
    return pd.DataFrame(signals | {"nox": nox}).round(2)


def lowered(where=STRETCH, factor=0.65):
    frame = engine()
    return frame.assign(nox=frame.nox.mask(where, factor * frame.nox))


def audited(frame, limit=LIMIT, **options):
    return audit_log(frame.round(2), value="nox", limit=limit, lags=1, **options)


def spans(result):
    return result.findings[["kind", "first_row", "last_row"]].to_numpy().tolist()


FLOW = 100 + 10 * logs.wander(np.random.default_rng(9), len(ROW), 0.9)
FORMULAS = {
    "a mass": lambda f: {"a": f.nox * f.load / 1000},
    "a coarse mass": lambda f: {"a": (f.nox * f.load / 300).round()},
    "a late mass": lambda f: {"a": f.nox.shift(3) * f.load / 1000},
    "a mass by a flow that is not logged": lambda f: {"NOx mass": f.nox * FLOW / 100},
    "a total": lambda f: {"a": (f.nox * f.load / 1000).cumsum()},
    "a correction": lambda f: {"a": f.nox * 5.9 / (20.9 - f.oxygen)},
    "two columns": lambda f: {"a": f.nox * 5.9 / (20.9 - f.oxygen), "b": f.nox * f.load / 1000},
    "a logarithm": lambda f: {"a": 10 * np.log(f.nox)},
    "an efficiency": lambda f: {"a": 100 * (1 - f.nox / (3 * f.heat))},
    "a moving average": lambda f: {"a": f.nox.rolling(10).mean()},
    "an exponential average": lambda f: {"a": f.nox.ewm(alpha=0.1).mean()},
    "a held average": lambda f: {"a": f.nox.groupby(ROW // 15).transform("mean")},
}


@pytest.mark.parametrize("formula", FORMULAS)
def test_computed_columns_are_noticed_and_causes_are_kept(formula):
    frame = lowered()
    added = FORMULAS[formula](frame)
    frame = frame.assign(**added).round(2)
    table = read_table([frame], Roles(None, reading="nox"), Log.flags)
    assert derived_signals(table, "nox", LIMIT) == list(added)


@pytest.mark.slow
def test_computed_columns_neither_vouch_nor_spoil_an_all_clear():
    false, honest = (audited(f.assign(**FORMULAS["two columns"](f))) for f in (lowered(), engine()))
    assert (false.verdict, spans(false)) == ("tampering", [["low", 901, 1200]])
    assert (honest.verdict, honest.conclusive) == ("no evidence", True)
    assert "computed from the reading: 'a'" in honest.statement


def test_of_two_terms_in_a_formula_the_one_named_after_the_reading_is_left_out():
    frame = lowered().assign(flow=FLOW, nox_per_kwh=lambda f: f.nox * FLOW / f.load.clip(5))
    assert audited(frame).summary["derived_signals"] == ["nox_per_kwh"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "formula",
    [lambda nox: nox.rolling(3, 1, center=True).median(), lambda nox: (LIMIT - nox).clip(0)],
    ids=["a moving median", "a margin"],
)
def test_a_column_that_fits_no_formula_does_not_earn_an_all_clear(formula):
    false, honest = (audited(f.assign(a=formula(f.nox))) for f in (lowered(), engine()))
    assert spans(false)[0] == ["low", 901, 1200]
    assert "all signals but 'a'" in false.statement
    assert honest.conclusive and not honest.summary["derived_signals"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("columns", "filler"), [(CHANNELS[:3], np.nan), (CHANNELS[:3], 0.0), (["load"], np.nan)]
)
def test_a_vehicle_without_signals_is_named_and_not_cleared(columns, filler):
    frame = lowered().assign(truck=np.array([*"ABC"])[ROW // 700])
    frame.loc[frame.truck == "B", columns] = filler
    result = audited(frame, group="truck")
    assert result.statement.startswith("Verdict: inconclusive, because 700 rows of vehicle 'B'")
    assert "1,300 of 2,000 rows (65%)" in result.statement
    assert result.rows.tested.tolist() == (frame.truck != "B").tolist()
    blank = result.groups.set_index("group").loc["B"]
    assert blank.tested_rows == 0 and pd.isna([blank.expected_over, blank.hidden_share]).all()


def test_flags_without_signals_are_not_cleared():
    frame = engine().assign(over=lambda f: f.pop("nox") > LIMIT)
    frame.loc[STRETCH, CHANNELS[:3]] = np.nan
    result = audit_log(frame.assign(over=frame.over & ~STRETCH), flag="over", features="raw")
    assert not result.conclusive and "from row 901 to 1,200" in result.statement


@pytest.mark.slow
@pytest.mark.parametrize("spelling", ["b", " B", "Ｂ"])
def test_a_vehicle_spelt_in_two_ways_is_judged_as_one(spelling):
    frame = lowered().assign(truck=np.array([*"ABC"])[ROW // 700], time=ROW)
    long = frame.melt(["time", "truck"], var_name="signal").sort_values("time", kind="stable")
    long.loc[(long.truck == "B") & (long.signal == "nox"), "truck"] = spelling
    result = audited(long, group="truck", time="time")
    assert (result.verdict, result.findings.group.tolist()) == ("tampering", ["B"])


@pytest.mark.slow
def test_a_vehicle_whose_reading_is_respelt_or_absent_in_long_form_is_not_lost():
    frame = lowered().assign(truck=np.array([*"ABC"])[ROW // 700], time=ROW)
    long = frame.melt(["time", "truck"], var_name="signal").sort_values("time", kind="stable")
    own = (long.truck == "B") & (long.signal == "nox")
    respelt = audited(long.assign(signal=long.signal.mask(own, "NOx")), group="truck")
    assert (respelt.verdict, respelt.findings.group.tolist()) == ("tampering", ["B"])
    absent = audited(long[~own], group="truck")
    assert absent.statement.startswith("Verdict: inconclusive, because 700 rows of vehicle 'B'")


COMPLIANT = int((engine().nox - 190).abs().idxmin())
SOURCES = {
    "frozen": np.full(300, COMPLIANT),
    "replayed": np.arange(100, 400),
    "replayed in a loop": np.resize(np.arange(100, 125), 300),
}


@pytest.mark.slow
@pytest.mark.parametrize("ambient", [False, True])
@pytest.mark.parametrize("fault", SOURCES)
def test_a_logger_that_fails_whole_is_a_lead(fault, ambient):
    frame = engine()
    frame.loc[STRETCH] = frame.to_numpy()[SOURCES[fault]]
    result = audited(frame.assign(ambient=FLOW) if ambient else frame)
    assert (result.verdict, result.conclusive) == ("no evidence", False)
    assert set(result.findings.kind) == {fault.split()[0]}
    assert result.rows.finding.notna().tolist() == STRETCH.tolist()


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["jitter", "interpolated", "in spells"])
def test_a_logger_that_freezes_in_other_ways_is_a_lead(fault):
    frame, where = engine(), ROW % 200 < 40 if fault == "in spells" else STRETCH
    frame.loc[where] = np.nan if fault == "interpolated" else frame.to_numpy()[COMPLIANT]
    if fault == "jitter":
        frame.loc[where] += np.random.default_rng(1).normal(0, 0.03, (300, 4))
    result = audited(frame.interpolate())
    assert set(result.findings.kind) == {"frozen"}
    assert (result.rows.finding.notna() != where).sum() <= 15  # the window that finds it


@pytest.mark.parametrize(("length", "offset"), [(12, 0), (300, 5)])
def test_whole_rows_that_are_copied_briefly_or_lowered_are_a_lead(length, offset):
    frame = engine()
    frame.loc[900 : 899 + length] = frame.to_numpy()[100 : 100 + length] - [0, 0, 0, offset]
    assert spans(audited(frame)) == [["replayed", 901, 900 + length]]


def test_a_repeated_cycle_with_fresh_noise_is_cleared():
    frame = engine().iloc[ROW % 400].reset_index(drop=True)
    assert audited(frame.assign(nox=frame.nox + 3 * (FLOW - np.roll(FLOW, 1)))).conclusive


def test_a_vehicle_that_logs_more_slowly_than_its_fleet_is_cleared():
    frame = engine().assign(truck=np.array([*"AB"])[ROW // 1000])
    frame["nox"] = frame.nox.where((ROW < 1000) | (ROW % 15 == 0))
    assert audited(frame, group="truck").conclusive


@pytest.mark.slow
@pytest.mark.parametrize(
    "where",
    [ROW % 150 < 30, ROW % 20 < 4, ROW % 400 > 365, engine().load > 62, engine().heat < 270],
    ids=["spells", "brief spells", "few spells", "at high load", "when cold"],
)
def test_a_switched_lowering_is_a_lead_on_its_rows(where):
    frame = lowered(where, 0.6)
    result = audited(frame)
    assert result.findings.kind[0] == "low"
    assert np.asarray(where)[result.rows.finding.fillna(0) == 1].mean() > 0.7


@pytest.mark.parametrize("length", [15, 30])
def test_a_short_replay_is_a_lead_at_least(length):
    frame = engine()
    means = frame.nox.rolling(length).mean().shift(1 - length)
    to, source = means[1000:].idxmax(), means[:900].idxmin()
    frame.loc[to : to + length - 1, "nox"] = frame.nox.to_numpy()[source : source + length]
    assert spans(audited(frame)) == [["replayed", to + 1, to + length]]


@pytest.mark.parametrize("logged", [ROW % 4 == 1, ROW % 10 == 0, FLOW.round(2) * 100 % 7 < 1])
def test_a_slow_channel_is_judged_by_its_own_samples(logged):
    honest = engine().assign(nox=lambda f: f.nox.where(logged))
    result = audited(honest, 210)
    assert result.conclusive and result.findings.empty
    assert result.groups.expected_over[0] == pytest.approx(result.groups.reported_over[0], rel=0.1)
    frozen = audited(honest.assign(nox=honest.nox.mask(STRETCH & logged, 190.0)), 210)
    assert (frozen.verdict, frozen.findings.kind.tolist()) == ("tampering", ["frozen"])


@pytest.mark.slow
@settings(max_examples=4)
@given(st.integers(-5000, 5000), st.sampled_from([0.125, 1, 64]))
def test_a_finding_does_not_depend_on_the_scale_or_its_zero(shift, gain):
    frame = lowered()
    result = audited(frame.assign(nox=gain * frame.nox + shift), gain * LIMIT + shift)
    assert (result.verdict, spans(result)) == ("tampering", [["low", 901, 1200]])


def test_a_false_stretch_that_hides_nothing_is_no_accusation():
    assert audited(lowered(), 400).findings.empty
    frozen = audited(engine().assign(nox=lambda f: f.nox.mask(STRETCH, 250.0)))
    assert (frozen.verdict, spans(frozen)) == ("no evidence", [["frozen", 901, 1200]])


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize("memory", [0.9, 0.998])
def test_an_honest_drift_gets_an_all_clear(seed, memory):
    drift = 10 * logs.wander(np.random.default_rng(seed + 10), len(ROW), memory)
    result = audited(engine(seed).assign(nox=lambda f: f.nox + drift))
    assert (result.verdict, result.conclusive) == ("no evidence", True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "value", "limit"),
    [
        ("bosch_engine/run_06.csv", "nox", 0.168),
        ("bosch_engine/run_21.csv", "nox", 0.854),
        ("uci_gas_turbine/gt_2015.csv", "NOX", 57),
    ],
)
def test_an_honest_public_log_is_not_accused(shared_data, file, value, limit):
    assert audit_log(shared_data / file, value=value, limit=limit).verdict == "no evidence"


def test_a_drift_beside_a_lowering_far_from_zero_does_not_blur_it():
    frame = engine()
    drift = np.interp(ROW, [600, 900, 2000], [0, 35, 35])
    result = audited(frame.assign(nox=(frame.nox + 400 - drift) * np.where(STRETCH, 0.7, 1)), 610)
    assert (result.verdict, spans(result)[0]) == ("tampering", ["low", 901, 1200])


def test_a_saved_audit_opens_when_its_vehicles_and_times_are_numbers(tmp_path):
    frame = engine().assign(truck=np.array(["007", "08"])[ROW // 1000], time=ROW / 2)
    folder = audited(frame, group="truck", time="time").save(tmp_path / "out", report=False)
    assert Audit.load(folder).rows.group.tolist() == frame.truck.tolist()


@pytest.mark.parametrize("ambient", [False, True])
def test_a_logger_that_writes_zeros_is_not_taken_for_an_engine_at_rest(ambient):
    frame = engine().assign(ambient=FLOW) if ambient else engine()
    frame.loc[STRETCH, CHANNELS] = 0.0
    result = audited(frame)
    assert (result.verdict, result.conclusive) == ("no evidence", False)
    assert spans(result) == [["frozen", 901, 1200]]


def test_an_engine_at_rest_whose_other_signals_are_measured_is_cleared():
    frame = engine()
    frame.loc[STRETCH, CHANNELS] = 0.0, 150.0, 20.9, 0.0
    result = audited(frame)
    assert result.conclusive and set(result.rows.untested_reason[STRETCH]) == {"at rest"}


@pytest.mark.slow
@pytest.mark.parametrize("step", [0.01, 2.0])
@pytest.mark.parametrize("where", [ROW >= 0, STRETCH], ids=["throughout", "in a stretch"])
def test_lowering_only_the_exceedances_earns_no_all_clear(where, step):
    false = lowered(where & (engine().nox > LIMIT), 0.8)
    false, honest = (
        audited(f.assign(nox=(f.nox / step).round() * step)) for f in (false, engine())
    )
    assert len(false.findings) and honest.conclusive


@pytest.mark.parametrize("seed", range(3))
def test_lowering_only_the_exceedances_is_told_from_a_drift_as_deep(seed):
    frame = engine(seed)
    true, expected = frame.nox, 200 + 40 * (frame.load - 50) / 13 - 20 * (frame.heat - 300) / 30
    over, expected = norm.cdf(expected, LIMIT, 7), expected.to_numpy()

    def is_selective(where):
        readings = true.mask(where, 0.8 * true).to_numpy()
        prediction = Prediction(readings, expected, expected, ROW[~STRETCH])
        return leads.is_selective(prediction, ROW[STRETCH], LIMIT, 0.01, over)

    assert is_selective(STRETCH & (true > LIMIT)) and not is_selective(STRETCH)


@pytest.mark.parametrize("value", [0.0, 30.0])
def test_a_stuck_signal_does_not_vouch_for_a_lowered_reading(value):
    frame = lowered()
    result = audited(frame.assign(load=frame.load.mask(STRETCH, value)))
    assert not result.conclusive
    assert (result.rows.untested_reason == "no signals").tolist() == STRETCH.tolist()


def test_a_signal_that_truly_stands_still_is_tested():
    frame = engine()
    load = frame.load.mask(STRETCH, 55.0)
    result = audited(frame.assign(load=load, nox=frame.nox + 40 / 13 * (load - frame.load)))
    assert result.conclusive and result.rows.tested.all()


@pytest.mark.parametrize(
    "source",
    [np.resize([100, 101, 102], 300), np.random.default_rng(0).integers(900, size=300)],
    ids=["a short loop", "shuffled"],
)
def test_whole_rows_that_recur_in_any_order_are_a_lead(source):
    frame = engine()
    frame.loc[STRETCH] = frame.to_numpy()[source]
    result = audited(frame)
    (kind, first, last), *_ = spans(result)
    assert (result.conclusive, kind, last) == (False, "replayed", 1200) and 900 <= first <= 904


@pytest.mark.parametrize(
    "formula",
    [
        lambda f: {"a": 100 * f.load / f.nox},
        lambda f: f.nox.rolling(5, 1).agg(["min", "median", "max"]),
    ],
    ids=["a ratio to the true cause", "three statistics"],
)
def test_computed_columns_that_are_kept_do_not_earn_an_all_clear(formula):
    false, honest = (audited(f.assign(**formula(f))) for f in (lowered(), engine()))
    assert spans(false)[0] == ["low", 901, 1200]
    assert (honest.verdict, honest.conclusive) == ("no evidence", True)


TRUCK = ROW // 700


def test_what_only_names_a_vehicle_or_a_day_does_not_vouch_for_it():
    frame = lowered(TRUCK == 1).assign(
        truck=TRUCK,
        plate=np.array(["X", "Y", "Z"])[TRUCK],
        odometer=np.array([1e5, 3e5, 2e5])[TRUCK] + ROW,
        date=[f"2024-03-0{1 + day}" for day in TRUCK],
    )
    result = audited(frame, group="truck")
    assert result.summary["signals"] == CHANNELS[:3]
    assert (result.conclusive, result.findings.group[0]) == (False, "1")


def test_one_wild_reading_changes_no_verdict():
    false, honest = (
        audited(f.assign(nox=f.nox.mask(ROW == 5, 65535))) for f in (lowered(), engine())
    )
    assert (false.verdict, spans(false)) == ("tampering", [["low", 901, 1200]])
    assert honest.conclusive and honest.rows.value[5] == 65535


@pytest.mark.parametrize(
    ("one", "other", "count"),
    [("B 1", "B1", 1), ("B-1", "b–1", 1), ("7", "7.0", 1), ("1-12", "11-2", 2), ("1", "-1", 2)],
)
def test_spellings_of_a_vehicle(one, other, count):
    frame = engine().assign(truck=np.where(ROW % 2, one, other))
    table = read_table([frame], Roles(None, "truck", reading="nox"), Log.flags)
    assert len(table.group_names) == count


def test_a_workbook_keeps_its_merged_vehicles_and_names_its_unread_sheets(tmp_path):
    frame = engine()[:300].assign(truck=np.repeat([*"ABC"], 100), time=ROW[:300])
    with pd.ExcelWriter(path := tmp_path / "fleet.xlsx") as workbook:
        for sheet in ("North", "South"):
            frame.set_index(["truck", "time"]).to_excel(workbook, sheet_name=sheet)
    result = audit_log(path, value="nox", limit=LIMIT, group="truck", time="time", lags=1)
    assert result.rows.group.tolist() == frame.truck.tolist()
    assert "and not 'South'" in result.statement


def test_an_index_of_periods_is_the_time():
    frame = engine().set_axis(pd.period_range("2024-01-01", periods=len(ROW), freq="h"))
    table = read_table([frame], Roles(None, time="time", reading="nox"), Log.flags)
    assert set(np.diff(table.times)) == {3600}
