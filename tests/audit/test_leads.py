import json

import numpy as np
import pandas as pd
import pytest
import synthetic_logs as logs

from cpssim.audit.auditing import AuditOptions, audit
from cpssim.audit.report.verdict import statement
from cpssim.audit.table import Roles, table_of
from cpssim.logs import Log

ROWS = 3000
STRETCH = (np.arange(ROWS) >= 1000) & (np.arange(ROWS) < 1600)


def log(seed=0, **options):
    return logs.frame_of(logs.linear, ROWS, seed=seed, **options).drop(columns="value")


def audited(frame, trusted=(), **roles):
    others = [logs.log_of(one, "trusted.csv") for one in trusted]
    table = table_of([logs.log_of(frame)], Roles("flag", **roles), Log.flags, others)
    return audit(table, AuditOptions("flag", "raw"))


def test_an_all_clear_says_what_it_does_not_cover():
    summary = audited(log()).summary
    assert (summary["conclusive"], summary["findings"]) == (True, [])
    assert "does not cover" in statement(summary)[1]


@pytest.mark.slow
@pytest.mark.parametrize("everywhere", [0.0, 0.3])
def test_a_stretch_without_flags_is_the_first_lead(everywhere):
    frame = log(p=everywhere)
    summary = audited(frame.assign(flag=frame.flag * ~STRETCH)).summary
    lead = summary["findings"][0]
    assert (lead["kind"], lead["evidence"]) == ("shortfall", False)
    assert (lead["first_row"], lead["last_row"]) == pytest.approx((1001, 1600), abs=30)
    assert lead["hidden"] == pytest.approx(frame.flag[STRETCH].sum(), rel=0.25)
    assert summary["verdict"] == "tampering" if everywhere else not summary["conclusive"]


def test_hiding_in_one_operating_condition_is_a_lead():
    frame = log()
    coin = np.random.default_rng(1).random(ROWS) < 0.7
    (lead,) = audited(frame.assign(flag=frame.flag * ~(coin & (frame.x0 > 1.2)))).summary[
        "findings"
    ]
    assert lead["first_row"] is None and lead["detail"].startswith("'x0' ≥ 1.")


def test_a_vehicle_without_flags_is_a_lead():
    frame = log().assign(truck=np.repeat([*"ABCDE"], 600))
    frame.loc[frame.truck == "C", "flag"] = 0.0
    (lead,) = audited(frame, group="truck").summary["findings"]
    assert (lead["group"], lead["first_row"], lead["rows"]) == ("C", None, 600)


@pytest.mark.parametrize("off", [STRETCH, np.ones(ROWS, bool)])
def test_trusted_logs_turn_a_shortfall_into_a_verdict(off):
    frame, trusted = log(), [log(seed=1)]
    assert audited(frame, trusted).summary["verdict"] == "no evidence"
    found = audited(frame.assign(flag=frame.flag * ~off), trusted)
    assert (found.summary["verdict"], len(found.rows)) == ("tampering", ROWS)
    assert found.summary["hidden_rows"] == pytest.approx(frame.flag[off].sum(), rel=0.15)


def test_a_cold_start_is_no_evidence():
    frame = logs.frame_of(logs.linear, ROWS)
    frame["flag"] *= frame.value - 2.0 * (frame.index < 900) > frame.value.quantile(0.7)
    summary = audited(frame.drop(columns="value"), [log(seed=1)]).summary
    assert summary["verdict"] == "no evidence" and "cold" in summary["findings"][0]["detail"]


def test_a_short_log_with_a_high_rate_gets_no_all_clear():
    summary = audited(log(p=0.6)[:300]).summary
    assert summary["verdict"] == "tampering" or "inconclusive" in statement(summary)[0]


def test_two_levels_are_inconclusive():
    rng = np.random.default_rng(3)
    on = rng.random(ROWS) < 0.2
    frame = pd.DataFrame({"volts": 10 * on + rng.normal(size=ROWS)})
    summary = audited(frame.assign(flag=1.0 * (3 * on + rng.normal(size=ROWS) > 2.7))).summary
    assert (summary["verdict"], summary["conclusive"]) == ("no evidence", False)
    assert "two levels" in statement(summary)[0]


def test_text_with_few_values_is_a_signal():
    frame = log().assign(fuel=np.random.default_rng(4).choice(["diesel", "gas", "GAS "], ROWS))
    frame["flag"] *= frame.fuel == "diesel"
    assert audited(frame.drop(columns="fuel")).summary["verdict"] == "tampering"
    summary = audited(frame).summary
    assert (summary["verdict"], summary["signals"][4:]) == ("no evidence", ["fuel = diesel"])


def test_a_code_in_a_signal_is_a_state_of_its_own():
    frame = log()
    frame.loc[::40, "x0"] = 1650.0
    summary = audited(frame).summary
    assert "x0 = 1650" in summary["signals"] and summary["conclusive"]


def test_groups_combine_and_spellings_merge():
    frame = log().assign(depot=np.repeat(["North", "South"], 1500), unit=["1", "2"] * 1500)
    frame.loc[:20, "depot"] = "NORTH"
    found = audited(frame, group=["depot", "unit"])
    assert sorted(found.groups.group) == ["North / 1", "North / 2", "South / 1", "South / 2"]
    assert any("'NORTH'" in note for note in found.summary["notes"])


def test_a_vehicle_that_reports_more_than_expected_has_no_hidden_share():
    frame = log().assign(truck=np.repeat([*"ABCDEFGHIJ"], 300))
    frame.loc[frame.truck == "A", "flag"] = 1.0 * (np.random.default_rng(5).random(300) < 0.5)
    odd = audited(frame, group="truck").groups.set_index("group").loc["A"]
    assert odd.reported_over > odd.expected_over and odd.hidden_share_low == 0


@pytest.mark.slow
def test_the_command_stores_and_draws_its_findings(cli, tmp_path):
    frame = logs.frame_of(logs.linear, ROWS).assign(truck="=<b>x</b>")
    frame["value"] = np.where(STRETCH, 19.0, frame.value + 20)
    frame.drop(columns="flag").to_csv(tmp_path / "log.csv", index=False)
    command = "audit", "log.csv", "--value", "value", "--group", "truck"
    assert "go together" in cli(*command, status=2).stderr
    summary = json.loads(cli(*command, "--limit", 21, "--json", "--out", "out").stdout)
    stored = pd.read_csv(tmp_path / "out/findings.csv").iloc[0]
    assert (stored.kind, stored.group, stored.first_line) == ("frozen", "'=<b>x</b>", 1002)
    assert summary["findings"][0]["hidden"] == stored.hidden and summary["conclusive"]
    page = (tmp_path / "out/report.html").read_text("utf-8")
    assert "stays at 19" in page and "<b>x" not in page
    cli("report", "out")
    assert (tmp_path / "out/report.html").read_text("utf-8") == page


def test_flags_that_were_left_empty_are_no_all_clear():
    frame = log()
    for blank in (STRETCH, (frame.flag == 1) & (np.arange(ROWS) % 2 == 0)):
        summary = audited(frame.assign(flag=frame.flag.mask(blank))).summary
        assert "inconclusive" in statement(summary)[0]
