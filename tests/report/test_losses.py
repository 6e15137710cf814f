"""A cell that lost runs is marked in the image itself, even if it lost them all."""

import numpy as np
import pytest
from report.drawn import ESTIMATORS, legend, plots, study

import cpssim
from cpssim.report.study import standings

ALL = "all runs failed"


class Flaky(cpssim.Estimator):
    def __init__(self, fail: float = 0.5):
        self.fail = fail

    def prepare(self, setup):
        self.theta = self.rng.normal(size=2)
        if self.rng.random() < self.fail:
            raise ValueError("unlucky")

    def update(self, reading):
        pass


class Broken(cpssim.Attacker):
    def tamper(self, message, rng):
        raise ValueError("broken")


class BrokenDetector(cpssim.Detector):
    def alarm(self, reading, estimator):
        raise ValueError("broken")


DOOMED = {"kind": Flaky, "fail": 1.0, "label": "doomed"}


def with_losses(**changes):
    with pytest.raises(cpssim.RunError) as caught:
        study({"steps": 60, "runs": 6, **changes})
    return caught.value.result


def crosses(axes):
    return [tuple(xy) for one in axes.lines if one.get_marker() == "x" for xy in one.get_xydata()]


def hatched(axes, label):
    return [tuple(np.add(one.get_xy(), 0.5)) for one in axes.patches if one.get_label() == label]


def test_the_network_says_how_many_runs_failed():
    network = {"sensors": ["a"], "links": [{"from": "a", "to": "centre", "attacker": {"p": 0.3}}]}
    result = with_losses(estimator=Flaky, attacker=None, network=network)
    for axes in result.plot("network").axes[:2]:
        assert f"{len(result.manifest['failures'])} of 6 runs failed" in axes.get_title()


@pytest.mark.parametrize(
    ("axis", "values", "along", "places"),
    [("attacker.p", [0.1, 0.2], 0, [0.1, 0.2]), ("seed", [1, 2, 3, 4], 1, [0, 1, 2, 3])],
    ids=["lines", "dots"],
)
def test_a_series_with_no_run_is_crossed_and_stays_in_the_legend(axis, values, along, places):
    drawn = plots(with_losses(sweep={axis: values, "estimator": [*ESTIMATORS, DOOMED]}))
    for name in ("sweep", "paired"):
        figure = drawn[name].figure
        assert {"doomed", ALL} <= set(legend(figure))
        assert "some runs failed" not in legend(figure)
        found = [point[along] for point in crosses(figure.axes[0])]
        assert found == pytest.approx(places, abs=0.35 * along)
    assert "of the others" not in drawn["sweep"].caption


def test_a_map_tells_all_runs_lost_from_some():
    sweep = {"estimator.fail": [0.0, 0.5, 1.0], "attacker.p": [0.1, 0.2]}
    figure = with_losses(estimator={"kind": Flaky}, sweep=sweep).plot("sweep")
    assert hatched(figure.axes[0], "some runs failed") == [(1, 0), (1, 1)]
    assert hatched(figure.axes[0], ALL) == [(2, 0), (2, 1)]
    assert ALL in legend(figure)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_the_arena_keeps_pairings_with_no_run_and_gives_them_no_rank():
    detectors = [[{"kind": BrokenDetector}], [{"kind": "change"}]]
    result = with_losses(sweep={"attacker": [{"kind": Broken}, {"p": 0.2}], "detectors": detectors})
    figure = result.plot("arena")
    for axes in figure.axes:
        assert hatched(axes, ALL) == [(0, 0), (1, 0), (0, 1)]
        assert [text.get_position() for text in axes.texts] == [(1, 1)]
    outlined = [one.get_xy() for one in figure.axes[0].patches if not one.get_hatch()]
    assert outlined == [(0.5, 0.5)]
    contest = standings.contest_of(result)
    assert standings.standings_table(result, contest)["worst error"][0] == ALL
    best = f"“{contest.defences[1]}”, at {result.summary['mse'][3]:.3g}."
    assert next(standings.verdicts(contest)).endswith(best)
