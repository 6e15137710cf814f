import numpy as np
import pandas as pd
import pytest
import synthetic_logs as logs
from hypothesis import given
from hypothesis import strategies as st

from cpssim.audit.auditing import AuditOptions, audit, gaps_that_matter
from cpssim.audit.report.verdict import statement
from cpssim.audit.scanning import best_windows
from cpssim.audit.table import Roles, table_of
from cpssim.logs import Log

ROWS, LIMIT, STRETCH = 3000, 230.0, slice(1500, 1950)


def engine(seed=0, rows=ROWS):
    rng = np.random.default_rng(seed)
    load, heat = logs.wander(rng, (rows, 2), 0.8).T
    nox = 200 + 35 * load - 15 * heat + 6 * rng.normal(size=rows)
    return pd.DataFrame({"load": load, "heat": heat, "nox": nox.round(1)})


def changed(frame, values, rows=STRETCH, column="nox"):
    frame = frame.copy()
    frame.loc[frame.index[rows], column] = values
    return frame


def audited(frame, flag=None, trusted=(), limit=LIMIT, **roles):
    others = [logs.log_of(one, "trusted.csv") for one in trusted]
    table = table_of([logs.log_of(frame)], Roles(flag, reading="nox", **roles), Log.flags, others)
    return audit(table, AuditOptions(flag, value="nox", limit=limit))


def span(finding):
    return finding["first_row"], finding["last_row"]


@given(st.lists(st.integers(-5, 5), min_size=1, max_size=25))
def test_the_best_window_is_the_best_of_all(scores):
    sums = [sum(scores[i:j]) for i in range(len(scores)) for j in range(i, len(scores) + 1)]
    windows = list(best_windows(np.array(scores, float)))
    assert sum(scores[windows[0]] if windows else []) == max(sums)
    places = [place for one in windows for place in range(one.start, one.stop)]
    assert len(places) == len(set(places))


CHEATS = {
    "frozen": lambda nox: 205.0,
    "frozen at zero": lambda nox: 0.0,
    "clipped": lambda nox: np.minimum(nox[STRETCH], LIMIT - 1),
    "replayed": lambda nox: nox[200:650],
    "replayed in a loop": lambda nox: np.resize(nox[1440:1500], 450),
    "replayed from later rows": lambda nox: nox[2400:2850],
    "low": lambda nox: 0.7 * nox[STRETCH],
}


@pytest.mark.slow
@pytest.mark.parametrize("cheat", CHEATS)
def test_a_cheat_is_found_in_its_place_with_what_it_hides(cheat):
    honest = engine()
    frame = changed(honest, CHEATS[cheat](honest.nox.to_numpy()))
    found = audited(frame)
    (finding,) = [one for one in found.summary["findings"] if one["evidence"]]
    assert (found.summary["verdict"], finding["kind"]) == ("tampering", cheat.split()[0])
    assert span(finding) == pytest.approx((1501, 1950), abs=40)
    hidden = (honest.nox > LIMIT) & (frame.nox <= LIMIT)
    assert finding["hidden"] == pytest.approx(hidden.sum(), abs=3 * np.sqrt(hidden.sum()))
    assert hidden[found.rows.suspect].mean() > 0.75
    assert found.summary["p"] is None and "Innocent" in statement(found.summary)[1]


def at_rest(frame):
    noise = 0.01 * np.random.default_rng(1).normal(size=450)
    cooling = changed(changed(frame, 0.0), np.linspace(1, -4, 450), column="heat")
    return changed(cooling, noise - 4, column="load")


def warming_up(frame, code):
    return frame.assign(nox=np.where(np.arange(ROWS) % 600 < 70, code, frame.nox))


INNOCENT = {
    "as it is": lambda frame: frame,
    "at rest": at_rest,
    "the top of the range": lambda frame: frame.assign(nox=frame.nox.clip(upper=250)),
    "the foot of the range": lambda frame: frame.assign(nox=frame.nox.clip(lower=190)),
    "a coarse sensor": lambda frame: frame.assign(nox=(frame.nox / 20).round() * 20),
    "a held reading": lambda frame: frame.iloc[np.arange(ROWS) // 10 * 10].reset_index(drop=True),
    "a warm-up code above the limit": lambda frame: warming_up(frame, 1650.0),
    "a warm-up code of zero": lambda frame: warming_up(frame, 0.0),
    "a test cycle": lambda frame: pd.concat([frame[:600]] * 5, ignore_index=True).assign(
        nox=lambda one: (one.nox + np.random.default_rng(5).normal(size=ROWS)).round(1)
    ),
    "a service": lambda frame: changed(frame, 201.0, slice(900, 940)),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", INNOCENT)
def test_what_is_no_cheating_is_not_accused(kind):
    frame = INNOCENT[kind](engine())
    summary = audited(frame.assign(over=frame.nox.between(LIMIT + 0.01, 999)), "over").summary
    assert (summary["verdict"], summary["findings"], summary["p"]) == ("no evidence", [], 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("frame", "words"),
    [
        (engine().assign(nox=lambda one: one.nox.clip(upper=225)), "lead"),
        (changed(engine(), 0.7 * engine().nox[2400:], slice(2400, None)), "lead"),
        (engine().assign(nox=engine(1).nox), "only roughly"),
        (engine().assign(nox=lambda one: one.nox.where(one.nox < 225)), "no reading"),
    ],
)
def test_a_log_that_cannot_decide_is_inconclusive(frame, words):
    summary = audited(frame).summary
    assert (summary["verdict"], summary["conclusive"]) == ("no evidence", False)
    assert "inconclusive" in statement(summary)[0] and words in " ".join(statement(summary))


def test_trusted_logs_expose_a_cheat_that_runs_through_the_whole_log():
    honest, trusted = engine(), [engine(1)]
    lowered = honest.assign(nox=0.7 * honest.nox)
    assert audited(lowered, limit=160).summary["verdict"] == "no evidence"
    assert audited(honest, trusted=trusted).summary["verdict"] == "no evidence"
    found = audited(lowered, trusted=trusted)
    assert (found.summary["verdict"], len(found.rows)) == ("tampering", ROWS)
    assert found.summary["hidden_rows"] == pytest.approx((honest.nox > LIMIT).sum(), rel=0.1)


def test_every_contradiction_is_found_and_rounding_is_none():
    frame, rng = changed(engine(), LIMIT, slice(10, 12)), np.random.default_rng(2)
    wrong = (rng.random(ROWS) < 0.01) & (frame.nox != LIMIT)
    frame["over"] = ((frame.nox > LIMIT) ^ wrong) | (frame.index == 10)
    found = audited(frame, "over")
    assert (found.rows.finding.notna() == wrong).all()
    hidden = wrong & (frame.nox > LIMIT)
    assert sum(one["hidden"] for one in found.summary["findings"]) == hidden.sum() > 0
    assert found.summary["p"] == pytest.approx(hidden.sum() / (frame.nox > LIMIT).sum(), abs=1e-4)


def test_a_finding_names_its_vehicle_and_the_rows_of_the_input():
    trucks = [engine(seed).assign(truck=name, at=range(ROWS)) for seed, name in enumerate("AB")]
    trucks[1] = changed(trucks[1], 150.0)
    frame = pd.concat(trucks).sort_values("at", kind="stable", ignore_index=True)
    found = audited(frame, group="truck", time="at")
    (finding,) = found.summary["findings"]
    assert (finding["group"], *span(finding), finding["first_time"]) == ("B", 3002, 3900, "1500")
    assert found.groups.evidence.tolist() == [True, False]


def lowered(rows):
    frame = engine()
    return frame.assign(nox=frame.nox.mask(rows(frame), 0.7 * frame.nox))


COIN = np.random.default_rng(3).random(ROWS) < 0.4
ELUSIVE = {
    "single readings": lambda: lowered(lambda one: (one.nox > LIMIT) & COIN),
    "every exceedance": lambda: lowered(lambda one: one.nox > LIMIT),
    "at high load": lambda: lowered(lambda one: one.load > 1),
    "a dead opening": lambda: changed(engine(), 0.0, slice(600)),
    "blanked exceedances": lambda: changed(
        engine(), engine().nox.where(lambda x: x < LIMIT)[STRETCH]
    ),
    "nearly all clipped": lambda: changed(
        engine(), engine().nox[200:].clip(upper=220), slice(200, None)
    ),
    "a loop throughout": lambda: engine().assign(nox=np.tile(engine().nox[:300], 10)),
    "a copy with noise": lambda: changed(
        engine(), engine().nox[:450].to_numpy() + np.sin(range(450))
    ),
    "a twin column": lambda: changed(engine(), 205.0).assign(mg=lambda one: 2.05 * one.nox),
}


@pytest.mark.slow
@pytest.mark.parametrize("cheat", ELUSIVE)
def test_an_elusive_cheat_gets_no_all_clear(cheat):
    summary = audited(ELUSIVE[cheat]()).summary
    assert summary["findings"] or gaps_that_matter(summary)
    assert summary["verdict"] == "tampering" or not summary["conclusive"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "frame",
    [
        changed(
            changed(engine().assign(fuel="oil"), "gas", column="fuel"), 0.6 * engine().nox[STRETCH]
        ),
        changed(at_rest(engine()), 3 + np.random.default_rng(4).normal(size=450)),
        changed(at_rest(engine()), 187.0),
        pd.concat([engine(rows=600)] * 5, ignore_index=True).assign(
            a=engine(1).load, b=engine(2).load
        ),
    ],
)
def test_a_state_that_the_signals_show_is_not_accused(frame):
    assert audited(frame).summary["verdict"] == "no evidence"


def test_a_sensor_that_is_dead_or_capped_throughout_is_judged_by_trusted_logs():
    dead = audited(engine().assign(nox=0.0), trusted=[engine(1)]).summary
    capped = audited(engine().assign(nox=engine().nox.clip(upper=229)), trusted=[engine(1)]).summary
    assert (dead["conclusive"], dead["coverage"]["tested_rows"]) == (False, 0)
    assert capped["verdict"] == "tampering"
