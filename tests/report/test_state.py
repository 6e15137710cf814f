"""What is shown of a plant with a state: its figures, tables, arena and terminal summary."""

import functools
import json
import re
import warnings

import numpy as np
import pytest
from matplotlib.figure import Figure
from report.drawn import legend, line, plots, points
from report.legibility import faults, names_of
from state_plants import TANKS, scalar

import cpssim
from cpssim.errors import CpssimWarning, InputError
from cpssim.report.common import intervals
from cpssim.report.study import standings
from cpssim.report.study.text.tables import summary_table

PLANT = scalar(1.1, kind="linear", safe=[[-15.0, 15.0]], state_names=["$level$"])
INVERTING = {"kind": "flip", "p": 1.0, "q": 1.0, "start": 60, "stop": 260, "label": "invert"}
DEFENCES = [
    {"label": "filter", "estimator": "filter", "insertion": "covert"},
    {"label": "soi", "estimator": "soi", "insertion": "none"},
]
STUDIES = {
    "one": {"attacker": INVERTING, "estimator": "soi", "detectors": [{"kind": "residual"}]},
    "arena": {
        "detectors": [{"kind": "residual"}],
        "sweep": {"attacker": [INVERTING, {"kind": "none"}], "defence": DEFENCES},
    },
    "lines": {
        "attacker": INVERTING | {"q": 0.0},
        "sweep": {"attacker.p": [0.0, 0.5, 1.0], "estimator": ["filter", "soi"]},
    },
    "map": {"attacker": INVERTING, "sweep": {"attacker.p": [0.0, 1.0], "attacker.q": [0.0, 1.0]}},
    "mixed": {
        "plant": {"kind": "linear", "a": [[0.5]], "b": [[1.0]], "c": [[1.0]]},
        "sweep": {"estimator": [{"kind": "newton", "order": 3}, {"kind": "soi"}]},
    },
    "network": {
        "plant": TANKS | {"kind": "linear"},
        "steps": 120,
        "insertion": "covert",
        "network": {
            "sensors": [{"name": "a", "output": 1}, {"name": "b", "output": 2}],
            "links": [
                {"from": "a", "to": "centre", "attacker": {"kind": "flip", "p": 0.3, "q": 0.3}},
                {"from": "b", "to": "centre"},
            ],
        },
    },
}


def run(**tables):
    scenario = cpssim.Scenario(**{"plant": PLANT, "steps": 300, "runs": 8} | tables)
    with warnings.catch_warnings(action="ignore", category=CpssimWarning):
        return cpssim.run(scenario, engine="events", workers=1, trace=True)


@functools.cache
def study(name):
    return run(**STUDIES[name])


def column(result, cell, name):
    """As a median takes it."""
    runs = result.runs[result.runs["cell"] == cell]
    return np.where(runs["diverged"] == 1, np.inf, runs[name])


def test_the_state_figure_holds_the_first_run_its_attack_its_alarm_and_its_end():
    result = study("one")
    (axes,), first = result.plot("state").axes, result.runs.iloc[0]
    trace = result.trace.set_index("step")
    for label, name in (("state", "state_1_true"), ("estimate", "state_1")):
        steps, values = points(axes, label)
        drawn = ~np.isnan(values)
        assert drawn.sum() > 50
        np.testing.assert_allclose(values[drawn], trace.loc[steps[drawn], name])
    spans = {}
    for patch in axes.patches:
        corners = patch.get_patch_transform().transform(patch.get_path().vertices)
        spans.setdefault(patch.get_label(), []).append(corners)
    assert {*spans["attack"][0][:, 0]} == {60, 260}
    assert [abs(one[:, 1]).min() for one in spans["unsafe"]] == pytest.approx([15, 15])
    assert line(axes, "first alarm").get_xdata()[0] == first["alarm_step"]
    assert first["diverged"] and line(axes, "diverged").get_xdata()[0] == first["last_step"]
    tampered = trace.index[trace["bit_sent"] != trace["bit_received"]]
    assert {*line(axes, "bits tampered with").get_xdata()} == {*tampered} & {*steps}
    # The divergence leaves the frame to the safe set.
    assert 15 < max(np.abs(axes.get_ylim())) < 45 < trace["state_1_true"].abs().max()


def test_a_run_that_diverges_with_no_safe_set_leaves_the_frame_too():
    result = run(**STUDIES["one"], plant=scalar(1.1, kind="linear"), runs=1)
    (axes,) = result.plot().axes
    assert np.ptp(axes.get_ylim()) < result.trace["state_1_true"].abs().max() / 10
    assert "unsafe" not in legend(axes.figure)


def test_a_bound_far_from_the_state_is_written_and_not_drawn():
    (axes,) = run(plant=scalar(0.5, kind="linear", safe=[[-np.inf, 900.0]])).plot("state").axes
    assert [text.get_text() for text in axes.texts] == ["safe: ≤ 900"]
    assert axes.get_ylim()[1] < 20


def test_cells_stand_side_by_side_and_a_narrow_figure_keeps_the_most_harmed():
    result = study("lines")
    wide, narrow = (result.plot("state", size=size).axes for size in (None, 2.3))
    assert len(wide) == 4 and len({axes.get_ylim() for axes in wide}) == 1
    worst = result.summary["unsafe_share"].idxmax()
    ends = result.runs.query("run == 0").set_index("cell")["last_step"]
    assert len(narrow) == 2 and line(narrow[1], "diverged").get_xdata()[0] == ends[worst]
    own = Figure(layout="constrained").subplots(1, 2)
    result.plot("state", ax=own, cells=[0, worst])
    assert line(own[1], "diverged").get_xdata()[0] == ends[worst]


@pytest.mark.filterwarnings("error::cpssim.errors.CpssimWarning")
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name != "one")) for name in STUDIES]
)
def test_every_figure_can_be_read_in_one_column(name, monkeypatch):
    result = study(name)
    for figure in names_of(result):
        assert not [*faults(result.plot(figure, size=3.5), monkeypatch)], figure


@pytest.mark.slow
@pytest.mark.parametrize("name", ["arena", "network"])
def test_a_stored_report_speaks_of_the_state_and_never_of_theta(name, tmp_path, cli):
    folder = study(name).save(tmp_path / "study", report=False)
    cli("report", folder)
    page = re.sub(r'base64,[^"]*', "", (folder / "report.html").read_text("utf-8"))
    assert "time unsafe" in page and (folder / "figures" / "state.pdf").exists()
    assert not [word for word in ("θ", "Cramér", "MSE", "coverage", "egret") if word in page]


def test_a_figure_that_makes_no_sense_is_refused_with_the_reason():
    with pytest.raises(InputError, match="estimates a state and not a θ"):
        study("one").plot("estimates")
    with pytest.raises(InputError, match="estimates a θ"):
        study("mixed").plot("state", cells=[0])


def test_a_sweep_draws_medians_and_puts_the_infinite_ones_on_the_frame():
    result = study("lines")
    (axes,) = result.plot("sweep-cost").axes
    medians = np.array([np.median(column(result, cell, "control_cost")) for cell in (1, 3, 5)])
    lost = np.isinf(medians)
    assert lost.any() and not lost.all()
    np.testing.assert_allclose(points(axes, "soi")[1], np.where(lost, np.nan, medians))
    arrows = [one for one in axes.lines if one.get_marker() == "^" and len(one.get_xdata())]
    assert [*arrows[-1].get_xdata()] == [*np.array([0.0, 0.5, 1.0])[lost]]
    assert {*arrows[-1].get_ydata()} == {axes.get_ylim()[1]}
    assert "∞" in [text.get_text() for text in study("map").plot("sweep").axes[0].texts]
    shares = points(result.plot("sweep-unsafe").axes[0], "soi")[1]
    np.testing.assert_allclose(shares, 100 * result.summary["unsafe_share"][1::2])


def test_a_mixed_sweep_keeps_the_two_errors_apart():
    result = study("mixed")
    drawn = plots(result)
    assert {"sweep", "sweep-state", "state", "estimates", "error"} <= drawn.keys()
    assert "paired" not in drawn and result.paired()["pairs"].tolist() == [0]
    table = summary_table(result)
    assert [*map(bool, table["MSE"])] == [True, False]
    assert [*map(bool, table["median state error"])] == [False, True]


def test_tables_and_pairs_give_medians_in_which_a_divergence_is_infinite():
    result = study("arena")
    table = result.table()
    assert "mse" not in table and table["control_cost_median"][1] == "inf"
    assert r"$\infty$" in result.table(format="latex")
    paired = result.paired("control_cost").set_index("cell")
    costs = [column(result, cell, "control_cost") for cell in range(4)]
    assert paired["median"][1] == np.inf
    assert paired["median"][3] == pytest.approx(np.median(costs[3] - costs[2]))
    assert paired["median_low"][3] < paired["median"][3] < paired["median_high"][3]
    assert intervals.differences([np.inf, 1, np.inf], [np.inf, np.inf, 1]).tolist() == [
        0,
        -np.inf,
        np.inf,
    ]


def test_the_arena_ranks_defences_by_cost_and_by_time_unsafe():
    result = study("arena")
    contest = standings.contest_of(result)
    cost, unsafe, unnoticed = (measure.mean.ravel() for measure in contest.errors)
    np.testing.assert_allclose(cost, result.summary["control_cost_median"])
    np.testing.assert_allclose(unsafe, result.summary["unsafe_share"])
    quiet = result.runs["unsafe_share"].where(result.runs["alarm_step"].isna(), 0)
    np.testing.assert_allclose(unnoticed, quiet.groupby(result.runs["cell"]).mean())
    by_cost, by_time, *_ = standings.verdicts(contest)
    assert "median cost: “filter”" in by_cost and "time unsafe: “filter”" in by_time
    assert "tie" not in by_cost + by_time


@pytest.mark.slow
def test_the_command_speaks_of_harm_and_its_json_stays_valid(cli, tmp_path):
    (path := tmp_path / "loop.toml").write_text(
        "steps = 300\nruns = 3\nestimator = 'soi'\nattacker = { kind = 'flip', p = 1.0, q = 1.0 }\n"
        "plant = { kind = 'linear', a = [[1.1]], b = [[1.0]], c = [[1.0]], process_noise = 1.0 }\n"
    )
    options = "--engine", "events", "--workers", 1, "--no-report"
    shown = cli("run", path, *options, "--out", tmp_path / "a")
    assert "median control cost" in shown.stdout and "unsafe in 3 of 3 runs" in shown.stderr
    assert "θ" not in shown.stdout and "mean squared error" not in shown.stdout + shown.stderr
    text = cli("run", path, *options, "--json", "--out", tmp_path / "b").stdout
    (cell,) = json.loads(text, parse_constant=pytest.fail)["cells"]
    assert cell["control_cost_median"] is None and cell["divergence_rate"] == 1


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pendulum", "reactor", "four_tanks"])
def test_a_bundled_attack_does_harm_that_its_defence_prevents(name):
    with warnings.catch_warnings(action="ignore", category=CpssimWarning):
        summary = cpssim.run(name, runs=40, seed=2024, workers=1).summary
    (defended, undefended, *unattacked), errors = summary["unsafe_rate"], summary["unsafe_rate_se"]
    assert undefended - defended > 4 * np.hypot(*errors[:2])
    assert max(defended, *unattacked) < 0.25


def test_too_few_runs_for_an_interval_make_no_tie():
    result = run(runs=4, sweep={"attacker": [INVERTING, {"kind": "none"}], "defence": DEFENCES})
    by_cost, *_ = standings.verdicts(standings.contest_of(result))
    assert by_cost.endswith("The runs are too few to test it against “soi”.")
    assert "tie" not in by_cost


def test_the_threshold_is_not_drawn_on_after_a_divergence():
    result = run(runs=1, attacker=INVERTING, estimator="soi")
    end = result.runs["last_step"][0]
    assert end < 250
    for axes in result.plot("threshold").axes:
        assert end - 3 <= line(axes, "threshold C").get_xdata()[-1] <= end
