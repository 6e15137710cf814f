import numpy as np
import pandas as pd
import pytest
import synthetic_logs as logs

from cpssim.audit import fleet
from cpssim.audit.auditing import AuditOptions, audit
from cpssim.audit.report.text import cautions
from cpssim.audit.scanning import block_variance

KINDS = [logs.linear, logs.heavy_tailed, logs.product, logs.delayed, logs.unlogged_cause]


def audited(frame, group=None, **options):
    return audit(logs.flag_table(frame, group=group), AuditOptions("flag", **options))


@pytest.mark.slow
@pytest.mark.parametrize("kind", [*KINDS, logs.serviced, logs.weak])
def test_honest_flags_are_not_accused(kind):
    assert audited(logs.frame_of(kind, 3000)).summary["verdict"] == "no evidence"


@pytest.mark.slow
@pytest.mark.parametrize("kind", [logs.product, logs.wavy, logs.delayed])
def test_features_that_fit_badly_do_not_accuse_honest_flags(kind):
    assert audited(logs.frame_of(kind), features="raw").summary["verdict"] == "no evidence"


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_hidden_exceedances_are_found(kind):
    summary = audited(logs.frame_of(kind, 3000, 0.4, p=0.3)).summary
    assert summary["verdict"] == "tampering"
    assert summary["p"] == pytest.approx(0.3, abs=0.08)
    if best := {logs.product: "kernel", logs.delayed: "lags", logs.linear: "raw"}.get(kind):
        assert summary["features"] == best


@pytest.mark.slow
def test_trees_explain_a_switch_that_lags_mistake_for_hiding():
    honest, hiding = (audited(logs.frame_of(logs.gated, p=p), features="lags") for p in (0, 0.3))
    assert honest.summary["evidence"]["by_trees"]
    assert (honest.summary["verdict"], hiding.summary["verdict"]) == ("no evidence", "tampering")


def test_false_alarms_are_found():
    summary = audited(logs.frame_of(logs.linear, q=0.3), features="raw").summary
    assert summary["verdict"] == "tampering"
    assert (summary["p"], summary["q"]) == pytest.approx((0, 0.3), abs=0.05)


def test_signals_that_say_nothing_give_a_caution_and_no_verdict():
    summary = audited(logs.frame_of(logs.unrelated, p=0.5), features="raw").summary
    assert summary["verdict"] == "no evidence"
    assert "p is not known" in cautions(summary)[0]
    assert summary["p_interval"][0] == 0 and summary["p_interval"][1] > 0.5


def test_a_given_rate_does_not_make_the_verdict():
    summary = audited(logs.frame_of(logs.linear), features="raw", p=0.4, q=0.0).summary
    assert (summary["p"], summary["verdict"]) == (0.4, "no evidence")
    assert "disagrees with the log" in cautions(summary)[0]


@pytest.mark.slow
def test_intervals_cover_the_rate():
    frames = (logs.frame_of(logs.linear, 1500, 0.4, p=0.4, seed=seed) for seed in range(20))
    low, high = np.transpose([audited(f, features="raw").summary["p_interval"] for f in frames])
    assert ((low < 0.4) & (high > 0.4)).sum() >= 16  # fewer has a chance of 0.3%
    assert np.median(high - low) < 0.15


def test_the_variance_of_a_sum_allows_for_serial_dependence():
    terms = logs.wander(np.random.default_rng(0), 40_000, 0.8)
    inflation = (1 + 0.8) / (1 - 0.8)
    assert block_variance(terms) / len(terms) == pytest.approx(inflation, rel=3 * np.sqrt(2 / 99))


def test_probabilities_are_calibrated_and_suspects_are_hidden_rows():
    frame = logs.frame_of(logs.linear, 6000, p=0.5)
    truth = frame["value"] > frame["value"].quantile(0.7)
    rows = audited(frame, features="raw").rows
    over, hidden = rows["over_limit_probability"], truth & (frame["flag"] == 0)
    for _, band in truth.groupby(np.digitize(over, [0.1, 0.5, 0.9])):
        assert band.mean() == pytest.approx(over[band.index].mean(), abs=0.08)
    assert not rows["flag"][rows["suspect"]].any()
    assert hidden[rows["suspect"]].mean() > 0.85 and rows["suspect"][hidden].mean() > 0.75


@pytest.mark.slow
def test_the_trucks_that_cheat_lead_the_ranking():
    frame, cheats = fleet.synthetic_fleet(trucks=20, rows_each=1400, cheating=0.2)
    frame = frame.rename(columns={fleet.VALUE: "value", fleet.FLAG: "flag"})
    found = audited(frame.drop(columns=fleet.TIME), fleet.GROUP, features="raw")
    assert found.summary["verdict"] == "tampering"
    top = found.groups.head(len(cheats))
    assert dict(zip(top["group"], top["hidden_share"], strict=True)) == pytest.approx(
        cheats, abs=0.15
    )
    assert set(found.groups.query("evidence")["group"]) <= set(cheats)


def test_cleaner_vehicles_are_pointed_out_but_not_accused():
    frame = logs.frame_of(logs.linear, 8000)
    number = pd.Series(np.arange(8000) // 800)
    frame["flag"] = (frame["value"] - 1.5 * (number < 3) > 1).astype(float)
    found = audited(frame.assign(truck=number.astype(str)), "truck", features="raw")
    assert found.summary["verdict"] == "no evidence"
    assert set(found.groups["group"][:3]) == {"0", "1", "2"}
    assert "In 3 vehicles" in cautions(found.summary)[0]


@pytest.mark.slow
def test_hiding_that_starts_halfway_is_found():
    p = 0.6 * (np.arange(8000) >= 4000)
    found = audited(logs.frame_of(logs.linear, 8000, p=p), features="raw")
    assert found.summary["verdict"] == "tampering"
    assert found.summary["p"] == pytest.approx(0.3, abs=0.08)
    assert found.rows["suspect"][4000:].sum() > 10 * found.rows["suspect"][:4000].sum()
