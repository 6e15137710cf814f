"""What parts record, and how a study shows the runs that it lost."""

import json

import numpy as np
import pandas as pd
import pytest
from support import example, quietly

import cpssim
from cpssim.estimators import Gradient


@cpssim.compiled
class Counting(cpssim.Attacker):
    def __init__(self, chance=0.2):
        self.chance, self.flips = chance, 0

    def tamper(self, message, rng):
        flip = rng.random() < self.chance
        self.flips += flip
        return message.bit ^ flip

    def metrics(self):
        return {"flips": self.flips, "bits_share": self.flips / 7}


def giving(answer):
    return type("Giving", (Counting,), {"metrics": lambda self: answer(self)})


def test_metrics_become_columns_with_means_and_errors(alike, tmp_path):
    result = alike(attacker=Counting, runs=4)
    runs, summary = result.runs, result.summary
    assert runs.flips.tolist() == runs.bits_flipped.tolist()
    assert runs.bits_share.tolist() == pytest.approx((runs.flips / 7).tolist())
    assert (summary.flips[0], summary.flips_se[0]) == pytest.approx(
        (runs.flips.mean(), runs.flips.sem())
    )
    assert "flips" in repr(result)
    stored = cpssim.load_result(result.save(tmp_path, report=False))
    pd.testing.assert_frame_equal(stored.summary, summary)
    with pytest.raises(cpssim.InputError, match=r"Add a \[sweep\]"):
        result.plot("flips")


@pytest.mark.slow
def test_a_metric_is_drawn_over_a_sweep(tmp_path):
    sweep = {"attacker.chance": [0.1, 0.2, 0.4]}
    result = quietly(example(attacker=Counting, sweep=sweep))
    line = result.plot("flips").axes[0].lines[0]
    assert line.get_ydata().tolist() == pytest.approx(result.summary.flips.tolist())
    assert (result.save(tmp_path) / "figures" / "metric-flips.png").exists()


def test_a_metric_may_be_absent_from_runs_and_cells():
    odd = giving(lambda self: {"odd": self.flips, "never": None} if self.flips % 2 else None)
    result = quietly(example(sweep={"attacker": ["none", odd]}, runs=20))
    runs = result.runs[result.runs.bits_flipped % 2 == 1]
    assert result.runs.odd.dropna().tolist() == runs.bits_flipped.tolist()
    assert result.summary.odd.tolist() == pytest.approx([np.nan, runs.odd.mean()], nan_ok=True)


def test_parts_that_share_a_name_are_numbered():
    runs = quietly(example(attacker=[Counting(0.0), Counting(1.0)])).runs
    assert (runs.flips_1[0], runs.flips_2[0]) == (0, 300)


def test_a_part_keeps_its_column_in_runs_where_another_gives_nothing():
    def sometimes(value):
        return giving(lambda self: {"score": value} if self.rng.random() < 0.5 else {})

    result = quietly(example(attacker=[sometimes(1), sometimes(99)], runs=20, steps=20))
    assert sorted(result.metrics) == ["score_1", "score_2"]
    assert (result.summary.score_1[0], result.summary.score_2[0]) == (1, 99)


def test_no_metric_displaces_a_column():
    taken = "mse", "run", "theta_1", "regret_se", "x_se", "detection_rate"
    with pytest.warns(cpssim.CpssimWarning) as caught:
        attacker = giving(lambda self: dict.fromkeys((*taken, "x"), -1))
        result = cpssim.run(example(attacker=attacker))
    plain = quietly(example(attacker=Counting))
    assert result.metrics == [*(f"own_{name}" for name in taken), "x"]
    assert (result.summary.mse[0], result.summary.x_se[0]) == (plain.summary.mse[0], 0)
    assert any("mse is stored as own_mse" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("answer", [3, {"a": "3"}, {"a": [1, 2]}, {"=a": 1}, {"a": np.inf}])
def test_a_bad_metric_is_refused(answer):
    with pytest.raises(cpssim.RunError, match=r"Giving failed in run 0.*metric"):
        quietly(example(attacker=giving(lambda self: answer)))


def test_another_use_of_the_name_is_left_alone():
    for member in ({"a": []}, lambda self, which: 1 / 0):
        assert not quietly(example(attacker=type("Own", (Counting,), {"metrics": member}))).metrics


class Fragile(Gradient):
    def prepare(self, setup):
        super().prepare(setup)
        if self.rng.random() < 0.5:
            raise ValueError("unlucky")


def with_losses(sweep, **tables):
    with pytest.raises(cpssim.RunError) as caught:
        quietly(example(sweep=sweep, runs=12, **tables))
    return caught.value.result


def texts_of(figure):
    return " ".join(one.get_text() for one in figure.findobj(lambda a: hasattr(a, "get_text")))


def test_a_cell_that_lost_runs_says_so_wherever_it_is_shown():
    result = with_losses({"estimator": ["gradient", Fragile]}, detectors="change")
    failed = len(result.manifest["failures"])
    assert result.summary.failed_runs.tolist() == [0, failed]
    assert f"{failed} of 12" in repr(result)
    for name in (None, "sweep-alarms", "paired"):
        assert f"{failed / 12:.0%}"[:2] in texts_of(result.plot(name))
        assert "some runs failed" in texts_of(result.plot(name))
    for name in ("error", "estimates", "rates", "regret", "alarms"):
        assert f"Fragile ({failed} of 12 runs failed)" in texts_of(result.plot(name))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sweep", "name"),
    [
        ({}, None),
        ({"attacker.p": [0.1, 0.2]}, "sweep"),
        ({"attacker.p": [0.1, 0.2], "attacker.q": [0.1, 0.2]}, "sweep"),
        ({"attacker.p": [0.1, 0.2], "insertion": ["periodic", "covert"]}, "arena"),
    ],
)
def test_every_kind_of_chart_marks_it(sweep, name):
    assert "runs failed" in texts_of(with_losses(sweep, estimator=Fragile).plot(name))


@pytest.mark.slow
def test_a_failure_on_a_worker_names_its_file(cli, tmp_path):
    (tmp_path / "parts.py").write_text(
        "import cpssim\n"
        "class Idle(cpssim.Detector):\n"
        "    def alarm(self, reading, estimator): return False\n"
        "class Odd(cpssim.Attacker):\n"
        "    def tamper(self, message, rng): return 1 / 0\n"
    )
    (tmp_path / "s.toml").write_text(
        'steps = 20000\nruns = 30\nplant = { theta = [1.0] }\nattacker = "parts.py:Odd"\n'
        'sweep = { detectors = ["none", "parts.py:Idle"] }\n'
    )
    said = cli("run", "s.toml", "--workers", "2", "--no-report", status=1).stderr
    assert "(parts.py, line 5)" in " ".join(said.split())
    assert "since Odd and Idle are not decorated" in said


@pytest.mark.slow
def test_the_command_shows_both(cli, tmp_path):
    (tmp_path / "parts.py").write_text(
        "import cpssim\n"
        "class Odd(cpssim.Attacker):\n"
        "    def tamper(self, message, rng): return message.bit\n"
        "    def metrics(self): return {'luck': 1 / int(self.rng.integers(2))}\n"
    )
    (tmp_path / "s.toml").write_text(
        'steps = 50\nruns = 12\nplant = { theta = [1.0] }\nattacker = "parts.py:Odd"\n'
    )
    answer = json.loads(cli("run", "s.toml", "--json", "--no-report", status=1).stdout)
    (cell,) = answer["cells"]
    assert (cell["luck"], cell["failed_runs"]) == (1, len(answer["failures"]))
