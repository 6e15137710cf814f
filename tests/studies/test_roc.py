"""ROC curves from one study, against a study for each threshold and against theory."""

import math

import numpy as np
import pandas as pd
import pytest
from support import example, quietly

import cpssim
from cpssim.model import peaks
from cpssim.studies.running import runner
from cpssim.studies.statistics import roc

NOISY = {"p": 0.1, "q": 0.1}
ATTACK = [NOISY, {"p": 0.25, "q": 0.25, "start": 100}]
TRIGGERED = [NOISY, {"p": 0.9, "q": 0.9, "when": {"above": 7.0}}]
RATES = ["false_alarm_rate", "false_alarm_rate_se", "detection_rate", "detection_rate_se"]
DELAYS = ["detection_delay", "detection_delay_median"]


@cpssim.compiled
class Cusum(cpssim.StatisticDetector):
    """Adds 2 for a probe that arrives wrong, and takes 1 for one that arrives right."""

    def __init__(self, limit: float = 6.0):
        self.limit, self.statistic = limit, 0

    def alarm(self, reading, estimator):
        if reading.probe is not None:
            self.statistic = max(0, self.statistic + (2 if reading.bit != reading.probe else -1))
        return self.statistic >= self.limit


class Plain(cpssim.Detector):
    """The same as a released class could be. It is deaf until the step `first`."""

    def __init__(self, limit: float = 6.0, first: int = 1):
        self.limit, self.first, self.statistic, self.calls = limit, first, 0, 0

    def alarm(self, reading, estimator):
        self.calls += 1
        return Cusum.alarm(self, reading, estimator) and reading.step >= self.first


@cpssim.compiled
class Spoilt(cpssim.StatisticDetector):
    def alarm(self, reading, estimator):
        self.statistic = math.nan if reading.step == 7 else 1.0


class Idle(cpssim.StatisticDetector):
    def alarm(self, reading, estimator):
        return reading.step > 150


def study(detectors=Cusum, attacker=ATTACK, runs=30, changes=None, **options):
    scenario = example(changes, attacker=attacker, detectors=detectors)
    return quietly(scenario, **{"runs": runs, "engine": "events"} | options)


@pytest.fixture(scope="module")
def result():
    return study()


def assert_as_summary(row, summary, number):
    for names, tolerance in ((RATES, 1e-9), (DELAYS, 1 / 32)):
        expected = [
            summary[name.replace("_se", "") + f"_{number}" + "_se" * name.endswith("_se")]
            for name in names
        ]
        assert [row[name] for name in names] == pytest.approx(expected, tolerance, nan_ok=True)


@pytest.mark.parametrize(
    ("attacker", "changes"),
    [(ATTACK, None), (TRIGGERED, None), (TRIGGERED, {"insertion": {"kind": "covert"}})],
)
def test_each_threshold_gives_what_a_detector_with_that_limit_does(attacker, changes):
    limits = range(2, 10)
    found = study([Cusum(), *(Plain(limit) for limit in limits)], attacker, 30, changes)
    table, summary = found.roc, found.summary.iloc[0]
    assert set(table.detector) == {1}
    assert_as_summary(table[table.own_limit].iloc[0], summary, 1)
    rows = table[~table.own_limit & table.threshold.isin(limits)].to_dict("records")
    assert len(rows) > 4 and len({row["detection_rate"] for row in rows}) > 2
    for row in rows:
        assert_as_summary(row, summary, int(row["threshold"]))


def test_true_positives_are_the_alarms_of_a_detector_that_waits_for_the_onset(result):
    table = result.roc[~result.roc.own_limit].iloc[::2]
    summary = study([Plain(limit, first=100) for limit in table.threshold]).summary.iloc[0]
    expected = [summary[f"detection_rate_{i + 1}"] for i in range(len(table))]
    assert table.true_positive_rate.tolist() == pytest.approx(expected)
    assert (table.true_positive_rate > table.detection_rate).any()
    (own,) = result.roc[result.roc.own_limit].itertuples()
    assert 6 <= own.threshold <= 7 and (own.steps_before, own.steps_after) == (99, 101)


class Bernoulli(cpssim.StatisticDetector):
    def alarm(self, reading, estimator):
        self.statistic = max(0, max(self.statistic, 0) + (1 if self.rng.random() < 0.5 else -2))


def test_the_delay_on_fair_coins_is_the_run_length_of_the_markov_chain():
    """From 0, the CUSUM that adds 1 or takes 2 reaches 5 in 52 steps on average."""
    changes = {"steps": 500, "insertion": None, "estimator.rates": "known"}
    table = study({"kind": Bernoulli, "onset": 2}, NOISY, 100, changes).roc.set_index("threshold")
    for limit in (3, 4, 5):
        moves = np.zeros((limit, limit + 1))
        for state in range(limit):
            moves[state, [state + 1, max(state - 2, 0)]] = 0.5
        length = np.linalg.solve(np.eye(limit) - moves[:, :limit], np.ones(limit))[0]
        row = table.loc[limit]
        assert row.detection_delay + 2 == pytest.approx(length, abs=4 * row.detection_delay_se)
    assert length == pytest.approx(52)


@pytest.mark.slow
@pytest.mark.parametrize("attacker", [ATTACK, TRIGGERED])
def test_the_engines_agree(attacker):
    detectors = [Cusum(), *({"kind": kind} for kind in ("change", "blinding", "loss"))]
    attacker = [*attacker, {"kind": "drop", "rate": 0.02, "start": 150}]
    one, other = (study(detectors, attacker, 9, engine=name) for name in ("events", "compiled"))
    assert set(one.roc.detector) == {1, 2, 3, 4}
    pd.testing.assert_frame_equal(one.roc, other.roc)


@pytest.mark.parametrize("engine", ["events", pytest.param("compiled", marks=pytest.mark.slow)])
def test_a_statistic_that_is_nan_is_an_error(engine):
    with pytest.raises(cpssim.RunError, match=r"Spoilt failed in run 0, at step 7: its statistic"):
        study(Spoilt, runs=1, engine=engine)


@pytest.mark.parametrize("value", [None, "3", [1.0, 2.0], 1j])
def test_a_statistic_that_is_no_number_is_an_error(value):
    class Odd(cpssim.StatisticDetector):
        def alarm(self, reading, estimator):
            self.statistic = value

    with pytest.raises(cpssim.RunError, match="its statistic must be one number"):
        study(Odd, runs=1)


def test_only_a_detector_that_opts_in_is_called_after_its_alarm():
    simulation = cpssim.Simulation(example(attacker=ATTACK, detectors=[Cusum(0), Plain(0)]))
    simulation.step(150)
    assert simulation.alarms == (1, 1) and simulation.detectors[1].calls == 1
    alone = study([Cusum(0), Plain(0)], only=(0, 0))
    pd.testing.assert_frame_equal(simulation.run().roc, alone.roc)
    assert alone.roc.threshold.max() > 0


def test_a_late_bit_does_not_turn_a_detection_into_a_false_alarm():
    kept = peaks.Peaks(100, 50, np.zeros(0))
    for step, statistic in ((49, 1.0), (53, 9.0), (48, 9.5), (54, 2.0)):
        kept.note_statistic(step, statistic, False)
    row = kept.row(0, 0, 100)
    assert (row[peaks.BEFORE], row[peaks.AFTER + 3]) == (1.0, 9.5)


def test_a_bucket_stands_for_its_delays_to_a_32nd():
    delays = np.r_[0:5000, np.geomspace(5000, 1e9, 500).astype(int)]
    buckets = np.array([peaks.bucket_of(delay) for delay in delays.tolist()])
    middles = peaks.bucket_delays(buckets[-1] + 1)[buckets]
    assert (middles[:32] == delays[:32]).all() and (abs(middles - delays) <= delays / 32).all()
    assert buckets[-1] < 450


def test_runs_beyond_the_pilot_are_counted_however_they_are_batched():
    """The statistic is white noise, with 10 steps before the onset and 20 from it on."""
    noise = np.random.default_rng(0).random((2500, 30))
    rows = np.zeros((2500, 1, peaks.AFTER + 20))
    rows[..., peaks.ONSET], rows[..., peaks.LAST_STEP] = 11, 30
    rows[:, 0, peaks.BEFORE], rows[:, 0, peaks.AFTER :] = noise[:, :10].max(axis=1), noise[:, 10:]
    tables = []
    for size in (2500, 300):
        cell = roc.CellRoc()
        for first in range(0, 2500, size):
            cell.add(rows[first : first + size])
        tables.append(pd.DataFrame(*cell.tables())[:-1])
    pd.testing.assert_frame_equal(*tables)
    assert len(tables[0]) < 150
    for row in tables[0].itertuples():
        first = np.c_[noise >= row.threshold, np.ones(2500)].argmax(axis=1)
        delays = pd.Series(first[(first >= 10) & (first < 30)] - 10)
        assert (row.false_alarm_rate, row.misses) == ((first < 10).mean(), (first == 30).sum())
        found = row.detection_delay, row.detection_delay_se, row.detection_delay_median
        assert found == pytest.approx((delays.mean(), delays.sem(), delays.median()), nan_ok=True)
    x, y = tables[0].false_alarm_rate, tables[0].true_positive_rate
    assert abs(y - (1 - (1 - x) ** 2)).max() < 0.05  # the figure's line of chance


def test_a_run_that_ends_before_the_onset_misses_nothing():
    """The onset is step 50. A run's statistic is 1 at its last step, and 0 before."""
    rows = []
    for last in (20, 49, 50, 60, 100):
        kept = peaks.Peaks(100, 50, np.zeros(0))
        for step in range(1, last + 1):
            kept.note_statistic(step, float(step == last < 100), False)
        rows.append([kept.row(0, 0, last)])
    cell = roc.CellRoc()
    cell.add(np.array(rows))
    row = pd.DataFrame(*cell.tables()).set_index("threshold").loc[1.0]
    assert (row.runs_before, row.runs_after, row.detections, row.misses) == (5, 3, 2, 1)
    assert (row.false_alarm_rate, row.true_positive_rate, row.detection_delay) == (0.4, 2 / 3, 5)
    assert (row.steps_before, row.steps_after) == (216 / 5, 63 / 3)


@pytest.mark.parametrize("insertion", ["periodic", "covert"])
def test_an_attack_that_lets_no_bit_through_is_missed(insertion):
    attacker = [NOISY, {"kind": "drop", "rate": 1.0, "start": 100}]
    table = study(Cusum(99), attacker, 3, {"insertion": {"kind": insertion}}).roc
    assert (table.true_positive_rate == 0).all() and table.misses.iloc[-1] == 3
    assert (table.runs_after == 3).all() and (table.steps_after == 101).all()


def test_it_is_stored_and_drawn_again(result, tmp_path, cli):
    folder = result.save(tmp_path / "saved", report=False)
    pd.testing.assert_frame_equal(cpssim.load_result(folder).roc, result.roc)
    assert result.roc.columns.tolist() == list(roc.COLUMNS)
    pd.read_csv(folder / "roc.csv").assign(detector=5).to_csv(folder / "roc.csv", index=False)
    assert "roc.csv: is missing or was changed" in cli("report", folder, status=2).stderr
    (folder / "roc.csv").unlink()
    with pytest.raises(cpssim.InputError, match="Run the study again"):
        cpssim.load_result(folder).plot("roc")


def test_a_resumed_study_has_the_same_table(result, tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(runner, "write_study", lambda *_: 1 / 0)
        study(out=tmp_path / "out")
    monkeypatch.setattr("cpssim.studies.running.dispatcher.run_batch", None)
    pd.testing.assert_frame_equal(study(out=tmp_path / "out", resume=True).roc, result.roc)


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        ({"detectors": Plain}, "Plain has no ROC curve.*cpssim.StatisticDetector"),
        ({"detectors": {"kind": "consistency"}}, "keeps no statistic"),
        ({"detectors": Idle}, "stayed at -inf"),
        ({"detectors": None}, "It has no detector"),
        ({"changes": {"controller.safe_input": 0.0}}, "safe_input lets alarms act"),
        ({"attacker": NOISY}, "Start the attack later"),
        ({"attacker": NOISY, "detectors": {"kind": "change"}}, "no onset"),
        ({"attacker": NOISY | {"when": {"above": 1e9}}}, "when the attack begins"),
    ],
)
def test_a_study_without_a_curve_says_why(arguments, reason):
    found = study(runs=2, **arguments)
    for name in ("roc", "delay"):
        with pytest.raises(cpssim.InputError, match=reason):
            found.plot(name)


def test_the_figures_draw_the_table_and_no_delay_of_a_few_runs(result):
    table = result.roc[~result.roc.own_limit]
    drawn = result.plot("roc").axes[0].lines[0].get_xydata()[1:-1]
    assert drawn.tolist() == table[["false_alarm_rate", "true_positive_rate"]].to_numpy().tolist()
    delays = {y for line in result.plot("delay").axes[0].lines for y in line.get_ydata() if y == y}
    assert delays and delays <= set(result.roc.query("detections >= 10").detection_delay)
    with pytest.raises(cpssim.InputError, match="more runs"):
        study(runs=9).plot("delay")


def test_cells_are_chosen_and_a_metric_keeps_its_name():
    class Timed(Cusum):
        def metrics(self):
            return {"delay": 1.0}

    found = study(Timed, runs=2, changes={"sweep": {"sensor.threshold": [0.0, 1.0]}})
    assert found.plot("delay").axes[0].get_ylabel().endswith("delay")
    for cells, curves in (([0, 1], 2), ([1], 1)):
        labels = found.plot("roc", cells=cells).axes[0].get_legend_handles_labels()[1]
        assert sum("threshold" in label or "Timed" in label for label in labels) == curves
