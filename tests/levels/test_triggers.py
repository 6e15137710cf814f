"""Event triggers, injection, and users' encoders and estimators that hear of silence."""

import numpy as np
import pandas as pd
import pytest
from state_plants import scalar
from support import example, quietly

import cpssim
from cpssim.model.onsets import described_detectors
from cpssim.report.study.text.findings import link_sentences, suspects_table
from cpssim.scenario.model import cells_of

JAMMING = [{"kind": "drop", "rate": 0.4}, {"kind": "inject", "rate": 0.05}]
CLEAN = {"attacker": None, "insertion": None}


def sensor(trigger):
    return {"threshold": 1.0, "event_trigger": trigger}


def traced(steps=400, **tables):
    return quietly(example(steps=steps, runs=1, **tables), trace=True, engine="events")


@pytest.mark.parametrize("trigger", ["prediction", "difference"])
@pytest.mark.parametrize("estimator", ["gradient", "newton", "joint", "filter"])
def test_on_a_clean_link_a_trigger_loses_nothing(trigger, estimator):
    tables = CLEAN | {"estimator": estimator}
    tables |= {"plant": scalar(0.9)} if estimator == "filter" else {}
    always, triggered = (traced(sensor=sensor(one), **tables) for one in ("none", trigger))
    estimates = always.trace.filter(regex="^(theta|state)_")
    pd.testing.assert_frame_equal(triggered.trace[estimates.columns], estimates, check_exact=True)
    trace = triggered.trace
    expected = trace.predicted if trigger == "prediction" else trace.bit_sent.shift()
    assert (trace.packet_sent == 1).tolist() == (trace.bit_sent != expected).tolist()
    assert triggered.runs.communication_rate[0] == pytest.approx(trace.packet_sent.mean())
    assert always.runs.communication_rate[0] == 1 > trace.packet_sent.mean()


@pytest.mark.slow
@pytest.mark.parametrize(("trigger", "rate"), [("prediction", 0.068), ("difference", 0.572)])
def test_the_rates_of_example_1(play, trigger, rate):
    row = play(20000, 20, sensor=sensor(trigger), insertion=None).summary.iloc[0]
    assert abs(row.communication_rate - rate) < 3 * row.communication_rate_se + 5e-4


def test_the_centre_cannot_tell_loss_from_silence():
    result = traced(3000, sensor=sensor("prediction"), attacker=JAMMING)
    trace = result.trace
    assert (trace.bit_received == trace.predicted ^ trace.packet_received).all()
    for sent, came in (
        (trace.packet_sent, trace.packet_received),
        (trace.probe_sent, trace.probe_received),
    ):
        for value, share in ((1, 0.6), (0, 0.05)):
            own = came[sent == value]
            assert abs(own.mean() - share) < 4 * (share * (1 - share) / len(own)) ** 0.5


def test_under_difference_silence_is_the_last_bit_received():
    trace = traced(sensor=sensor("difference"), attacker=JAMMING[0], insertion=None).trace
    held = trace.bit_sent.where(trace.packet_received == 1).ffill()
    assert trace.bit_received.astype(float).equals(held) and (held != trace.bit_sent).mean() > 0.1


def test_a_slot_is_silent_once_the_greatest_delay_has_passed():
    order = []

    class Clock(cpssim.Estimator):
        def prepare(self, setup):
            self.theta = np.zeros(2)

        def update(self, reading):
            order.append((reading.step, reading.word, simulation.now))

    link = {"from": "a", "to": "centre", "delay": 2.0, "jitter": 6.0}
    tables = {"network": {"sensors": ["a"], "links": [link]}, "estimator": Clock}
    simulation = cpssim.Simulation(example(sensor=sensor("prediction"), **CLEAN, **tables))
    for _ in range(180):
        simulation.step()
    waits = pd.DataFrame(order, columns=["step", "came", "now"]).eval("wait = now - step")
    silent, sent = (waits.wait[waits.came == came] for came in (0, 1))
    assert silent.nunique() == 1 and sent.nunique() > 3 and sent.max() <= silent.min()


def test_the_bound_allows_for_known_loss():
    scenario = cpssim.load_scenario("quickstart").replace(sensor=sensor("prediction"), **CLEAN)
    lossy = scenario.replace({"estimator.rates": "known"}, attacker=JAMMING[0])
    bounds = [cpssim.cramer_rao_bound(one).mse_bound[0] for one in (scenario, lossy)]
    assert bounds == pytest.approx([0.00176, 0.00320], 1e-2)


@pytest.mark.slow
def test_joint_learns_loss_and_injection(play):
    row = play(20000, 150, sensor=sensor("prediction"), attacker=JAMMING).summary.iloc[0]
    assert abs(row.p_hat - 0.4) < 4 * row.p_hat_se and abs(row.q_hat - 0.05) < 4 * row.q_hat_se
    assert abs(row.mse - row.mse_bound) < 3 * row.mse_se
    assert abs(row.coverage - 0.95) < 3 * (0.95 * 0.05 / 150) ** 0.5


def test_a_network_makes_no_false_claim_about_a_triggers_link():
    links = [{"from": name, "to": "centre"} for name in "ab"]
    network = {"sensors": [{"name": "a", **sensor("prediction")}, "b"], "links": links}
    tables = {"steps": 60, "attacker": None, "estimator": "joint", "network": network}
    assert traced(**tables).runs.links_right[0] == 1
    links[0]["attacker"] = {"kind": "inject", "rate": 0.5}
    assert pd.isna(traced(**tables).runs.links_right[0])
    network |= {"sensors": network["sensors"][:1], "links": links[:1]}
    assert 'probes under "prediction"' in link_sentences(traced(**tables))[0]


def test_loss_under_difference_is_warned_of():
    with pytest.warns(cpssim.CpssimWarning, match="biases the estimate"):
        result = cpssim.run(example(sensor=sensor("difference"), attacker="drop"), engine="events")
    assert "spoils several steps" in result.manifest["cells"][0]["no_bound_because"]


@cpssim.compiled
class Deadband(cpssim.Encoder):
    def encode(self, step, output, thresholds, rng):
        return None if abs(output) < 2 else 1 if output <= thresholds[0] else 0


@cpssim.compiled
class Counting(cpssim.LossAwareEstimator):
    def prepare(self, setup):
        self.theta, self.gaps, self.total = np.zeros(setup.size), 0, 0.0

    def update(self, reading):
        self.theta[0] += reading.level

    def missed(self, reading):
        self.gaps, self.total = self.gaps + 1, self.total + reading.regressor[0]

    def metrics(self):
        return {"gaps": self.gaps, "total": self.total}


@cpssim.compiled
class Chatter(cpssim.InjectingAttacker):
    def inject(self, message, rng):
        return 1 if message.step % 7 == 0 and not message.half_step else None


@pytest.mark.slow
def test_users_classes_decide_what_is_sent_and_hear_of_what_is_not(alike):
    tables = {"sensor": {"threshold": 1.0, "encoder": Deadband}, "estimator": Counting}
    result = alike(insertion=None, attacker=[Chatter, {"kind": "drop", "rate": 0.1}], **tables)
    trace, row = result.trace, result.runs.iloc[0]
    assert (trace.packet_sent == 1).tolist() == (trace.y.abs() >= 2).tolist()
    assert row.bits_injected == ((trace.packet_sent == 0) & (trace.step % 7 == 0)).sum() > 0
    missing = trace[trace.packet_received == 0]
    assert (row.gaps, row.total) == (len(missing), pytest.approx(missing.phi_1.sum()))
    for part in (Deadband, Counting, Chatter):
        cpssim.check_part(part)


def test_missed_also_serves_a_plain_sensor_and_only_by_choice():
    class Released(cpssim.Estimator):
        prepare, update, metrics = Counting.prepare, Counting.update, Counting.metrics

        def missed(self):
            raise AssertionError("its own method was taken for the hook")

    aware, plain = (traced(attacker="drop", estimator=kind) for kind in (Counting, Released))
    assert aware.runs.gaps[0] == aware.trace.bit_received.isna().sum() > plain.runs.gaps[0] == 0


@pytest.mark.parametrize(
    ("answer", "insertion", "said"),
    [(2, None, "from 0 to 1, or None"), (0.5, None, "whole number"), (None, "covert", "disguise")],
)
def test_an_encoders_bad_answer_is_explained(answer, insertion, said):
    class Wrong(cpssim.Encoder):
        def encode(self, step, output, thresholds, rng):
            return answer

    with pytest.raises(cpssim.RunError, match=f"Wrong.*{said}"):
        traced(sensor=Wrong, insertion=insertion)


def lossy(**link):
    return {"sensors": ["s"], "links": [{"from": "s", "to": "centre", "loss": 0.4, **link}]}


@pytest.mark.parametrize(
    ("tables", "warned"),
    [
        ({}, True),
        ({"insertion": "random"}, False),
        ({"estimator": {"rates": "known"}}, False),
        ({"network": lossy(attacker="external"), "insertion": "random"}, False),  # it can drop
    ],
)
def test_a_centre_that_trusts_silence_is_warned_of_an_honest_links_loss(tables, warned):
    tables = {"sensor": sensor("prediction"), "network": lossy()} | tables
    system = cells_of(cpssim.Scenario(plant={"theta": [3.0, -1.0]}, **tables))[0].system
    assert ["biases the estimate" in one for one in system.warnings] == [True] * warned


@pytest.mark.parametrize(
    ("insertion", "said"), [("random", "no probes of flips"), (None, "no probes")]
)
def test_the_table_of_links_does_not_deny_the_probes_of_prediction(insertion, said):
    tables = {"network": lossy(attacker=JAMMING), "attacker": None, "insertion": insertion}
    result = traced(100, sensor=sensor("prediction"), **tables)
    assert suspects_table(result)["estimated p, q"].tolist() == [said]


def test_with_no_probes_a_budget_for_injection_goes_to_the_measurements():
    attacker = {"kind": "inject", "rate": 1.0, "budget": 0.2}
    result = traced(100, sensor=sensor("difference"), attacker=attacker, insertion=None)
    sent, received = result.trace[["packet_sent", "packet_received"]].sum()
    assert received - sent == result.runs.bits_injected[0] == pytest.approx(sent / 5, abs=2)


@pytest.mark.parametrize(
    ("trigger", "detector", "attacker", "onset"),
    [
        ("prediction", "blinding", {"kind": "drop", "rate": 1.0}, 1),
        ("prediction", "blinding", [{"kind": "drop"}, {"kind": "inject", "rate": 0.5}], 1),
        ("prediction", "blinding", JAMMING, None),
        ("prediction", "blinding", {"p": 0.5, "q": 0.5}, None),
        ("prediction", "blinding", {"kind": "drop", "rate": 1.0, "start": 5}, 5),
        ("difference", "consistency", {"kind": "drop"}, 1),
        ("difference", "change", {"kind": "drop"}, None),
    ],
)
def test_an_onset_goes_by_what_the_trigger_makes_of_an_attack(trigger, detector, attacker, onset):
    (cell,) = cells_of(example(sensor=sensor(trigger), detectors=detector, attacker=attacker))
    assert described_detectors(cell.system)[0]["onset"] == onset
