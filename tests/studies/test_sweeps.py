import dataclasses

import numpy as np
import pandas as pd
import pytest
from support import example, quietly

import cpssim
from cpssim.studies.running.runner import Options, Plan

ESTIMATORS = [{"kind": "gradient", "gamma": 0.8}, {"kind": "newton", "label": "Newton"}]


def test_each_cell_equals_its_own_study():
    result = quietly(example(sweep={"attacker.p": [0.1, 0.4], "estimator": ESTIMATORS}))
    assert result.summary.estimator.tolist() == ["gradient", "Newton"] * 2
    for cell, runs in result.runs.groupby("cell"):
        alone = example({"attacker.p": [0.1, 0.4][cell // 2]}, estimator=ESTIMATORS[cell % 2])
        np.testing.assert_array_equal(runs.iloc[:, 1:], quietly(alone).runs.iloc[:, 1:])


def test_cells_share_their_random_numbers():
    trace = quietly(example(sweep={"attacker.p": [0.1, 0.4]}), trace=True).trace
    mild, harsh = (rows.reset_index() for _, rows in trace.groupby("cell"))
    assert mild.y.equals(harsh.y)
    flips = [set(rows.step[rows.bit_sent != rows.bit_received]) for rows in (mild, harsh)]
    assert flips[0] < flips[1]


def test_a_dotted_key_holds_within_a_swept_role():
    sweep = {"estimator.rates": ["ignored", "probes"], "estimator": ESTIMATORS}
    assert quietly(example(sweep=sweep)).summary.p_hat.isna().tolist() == [True, True, False, False]


def test_cells_may_differ_in_order_and_length():
    result = quietly(example(sweep={"plant.theta": [[1.0], [1.0, 2.0]], "steps": [50, 80]}))
    assert result.summary.theta_2.isna().tolist() == [True, True, False, False]
    assert result.curves.groupby("cell").step.max().tolist() == [50, 80, 50, 80]


def test_setting_a_swept_key_ends_its_sweep():
    scenario = example(sweep={"attacker.p": [0.1, 0.4]}).replace({"attacker.p": 0.2})
    pd.testing.assert_frame_equal(quietly(scenario).runs, quietly(example()).runs)


def test_the_summary_and_the_curves_follow_from_the_runs():
    result = quietly(example(runs=1100, steps=30))
    errors, last = result.runs.squared_error, result.curves.iloc[-1]
    assert result.summary.mse[0] == pytest.approx(errors.mean())
    assert result.summary.mse_se[0] == pytest.approx(errors.sem())
    assert last.squared_error_mean == pytest.approx(errors.mean())
    assert last.squared_error_q25 == pytest.approx(errors[:1000].quantile(0.25))


def test_more_runs_leave_the_first_ones_as_they_were():
    pd.testing.assert_frame_equal(quietly(example(runs=40)).runs[:3], quietly(example()).runs)


@dataclasses.dataclass(slots=True)
class EveryNth(cpssim.Attacker):
    n: int = 3
    kind: str = "mine"
    seen: list = dataclasses.field(default_factory=list)

    def tamper(self, message, rng):
        return message.bit ^ (message.step % self.n == 0)


@pytest.mark.parametrize(
    "change",
    [{"attacker": None}, {"attacker": "none"}, {"attacker.kind": "None"}, {"attacker": EveryNth()}],
)
def test_removing_a_table_ends_the_sweeps_of_its_keys(change):
    scenario = example(sweep={"attacker.p": [0.1, 0.4], "seed": [1, 2]}).replace(change)
    assert scenario.to_dict() == example(change, sweep={"seed": [1, 2]}).to_dict()


def test_a_new_table_keeps_the_sweeps_that_apply_to_it():
    scenario = example(sweep={"attacker.p": [0.1, 0.4], "attacker.start": [1, 9]})
    assert len(scenario.replace(attacker={"kind": "burst"}).to_dict()["sweep"]) == 2
    assert list(scenario.replace(attacker=EveryNth()).to_dict()["sweep"]) == ["attacker.start"]


def test_instances_are_labelled_and_stored_by_their_values():
    result = quietly(example(sweep={"attacker": [EveryNth(3), EveryNth(2), EveryNth]}))
    assert result.summary.attacker.tolist() == ["EveryNth n=3", "EveryNth n=2", "EveryNth"]
    stored = [cell["scenario"]["attacker"] for cell in result.manifest["cells"]]
    assert [(one["kind"], one["n"], one["seen"]) for one in stored] == [
        ("EveryNth", n, []) for n in (3, 2, 3)
    ]


NETWORK = {"sensors": ["a", "b"], "links": [{"from": name, "to": "centre"} for name in "ab"]}


@pytest.mark.parametrize(
    "tables",
    [
        {"sweep": {"plant.noise.std": [1, 5]}, "estimator": "newton"},
        {"sweep": {"plant.theta": [[1.0], [1.0, 2.0]]}, "estimator": "joint"},
        {"sweep": {"estimator.kind": ["gradient", "joint"]}, "estimator": "gradient"},
        {"sweep": {"insertion": ["periodic", "none"]}},
        {"sweep": {"insertion.period": [20, 8]}},
        {"sweep": {"sensor.threshold": [0, 2]}, "attacker": None, "network": NETWORK},
        {"sweep": {"plant.noise.std": [1, 2]}, "attacker": None, "network": NETWORK},
        {"sweep": {"network.sensors.a.threshold": [0, 2]}, "attacker": None, "network": NETWORK},
    ],
)
def test_a_stored_scenario_means_what_the_given_one_did(tables):
    result = quietly(example(steps=30, **tables))
    again = quietly(cpssim.Scenario(**result.manifest["scenario"]))
    assert again.manifest["fingerprint"] == result.manifest["fingerprint"]
    pd.testing.assert_frame_equal(again.runs, result.runs)


def test_the_small_cells_of_a_large_sweep_are_not_cut_up():
    few, many = (Plan(example(sweep={"seed": range(n)}), Options()) for n in (2, 300))
    assert [len(list(plan.batches())) for plan in (few, many)] == [2 * 3, 300]


def test_keys_move_together_along_a_named_axis():
    rates = [{"attacker": {"p": rate, "q": rate}} for rate in (0.1, 0.2)]
    defences = [
        {"label": "ours", "insertion": {"kind": "covert"}, "estimator.kind": "joint"},
        {"label": "theirs", "insertion.period": 8},
    ]
    scenario = example({"attacker.start": 5}, sweep={"rate": rates, "defence": defences})
    tables = [cell["scenario"] for cell in quietly(scenario).manifest["cells"]]
    assert [(one["attacker"]["q"], one["attacker"]["start"]) for one in tables[::2]] == [
        (0.1, 5),
        (0.2, 5),
    ]
    assert [one["estimator"]["kind"] for one in tables[:2]] == ["joint", "gradient"]
    assert tables[1]["insertion"]["period"] == 8
    fixed = quietly(scenario.replace({"attacker.p": 0.4, "estimator": "newton"})).manifest["cells"]
    assert {
        (c["scenario"]["attacker"]["p"], c["scenario"]["estimator"]["kind"]) for c in fixed
    } == {(0.4, "newton")}


@pytest.mark.parametrize(
    ("sweep", "message"),
    [
        ({"a": [{"steps": 5}], "steps": [6]}, "sets steps, and so does another axis"),
        ({"a": [{"label": "x", "atacker": {"p": 0.1}}]}, "atacker: is not a key"),
        ({"mse": [{"steps": 5}]}, "is the name of a column"),
        ({"atacker": [{"kind": "delay", "steps": 2}]}, "Did you mean 'attacker'"),
    ],
)
def test_a_named_axis_is_checked(sweep, message):
    with pytest.raises(cpssim.InputError, match=message):
        quietly(example(sweep=sweep))


def test_coverage_counts_the_intervals_that_hold_the_truth():
    result = quietly(example(estimator="joint", runs=20, sweep={"insertion": ["none", "periodic"]}))
    runs = result.runs
    held = [
        abs(runs[f"theta_{i}"] - t) <= 1.96 * runs[f"theta_{i}_se"] for i, t in ((1, 3), (2, -1))
    ]
    expected = ((held[0].astype(float) + held[1]) / 2).groupby(runs.cell).mean()
    assert result.summary.coverage.tolist() == pytest.approx(expected.tolist())
    assert quietly(example()).summary.coverage.isna().all()  # gradient gives no intervals


def test_a_metric_named_coverage_keeps_its_name():
    class Own(cpssim.Detector):
        def alarm(self, reading, estimator):
            return False

        def metrics(self):
            return {"coverage": 7.0}

    assert quietly(example(detectors=[Own])).summary["coverage"].tolist() == [7.0]
