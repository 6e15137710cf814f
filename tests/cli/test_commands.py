"""The commands, run as a user runs them."""

import io
import json
import os
import shlex
import subprocess
import sys

import pandas as pd
import pytest
from support import EXAMPLE_FILE, example, quietly

import cpssim
from cpssim.scenario.loading import bundled_scenarios

SMALL = "--steps", 300, "--runs", 4


@pytest.mark.slow
def test_run_ends_with_the_table_and_the_reports_path(cli, tmp_path):
    done = cli("run", "quickstart", *SMALL)
    *table, last = done.stdout.splitlines()
    assert any("mean squared error" in line and "±" in line for line in table)
    assert any("compiled" in line for line in table)
    assert (tmp_path / last.removeprefix("Report: ")).read_text("utf-8").startswith("<!")
    assert "100%, mean squared error" in done.stderr
    assert "\x1b" not in done.stderr + done.stdout


@pytest.mark.slow
def test_json_is_alone_on_standard_output(cli, tmp_path):
    (tmp_path / "loud.py").write_text(
        "import cpssim\nprint('loaded')\nclass Loud(cpssim.Attacker):\n"
        "    def tamper(self, message, rng):\n        print('bit')\n        return message.bit\n"
    )
    (tmp_path / "s.toml").write_text(EXAMPLE_FILE + '[sweep]\n"sensor.threshold" = [0.5, 1]')
    changes = "--set", "attacker=loud.py:Loud", "--workers", 2, "--runs", 1
    cells = json.loads(cli("run", "s.toml", *changes, "--json", "--no-report").stdout)["cells"]
    runs = pd.read_csv(tmp_path / "results" / "s" / "runs.csv")
    assert [cell["settings"] for cell in cells] == [{"sensor.threshold": c} for c in (0.5, 1)]
    assert [cell["mse"] for cell in cells] == pytest.approx(runs.squared_error.tolist())
    expected = {"cell": 0, "engine": "events", "runs": 1, "mse_se": None, "mse_bound": None}
    assert cells[0].items() >= expected.items()


@pytest.mark.slow
def test_a_file_that_a_plug_in_leaves_open_is_flushed(cli, tmp_path):
    (tmp_path / "tap.py").write_text(
        "import cpssim\nLOG = open('bits.txt', 'w')\nclass Tap(cpssim.Attacker):\n"
        "    def tamper(self, message, rng):\n        LOG.write('.')\n        return message.bit\n"
    )
    changes = "--set", "attacker=tap.py:Tap", "--steps", 50, "--runs", 1
    (tmp_path / "s.toml").write_text(EXAMPLE_FILE)
    cli("run", "s.toml", *changes, "--no-report")
    assert (tmp_path / "bits.txt").read_text().count(".") >= 50


@pytest.mark.slow
def test_the_report_does_not_depend_on_the_workers(cli, tmp_path):
    def written(workers):
        cli("run", "quickstart", *SMALL, "--workers", workers, "--out", workers)
        folder = tmp_path / str(workers)
        return {p.name: p.read_bytes() for p in (folder / "report.html", *folder.glob("figures/*"))}

    assert written(1) == written(3)


@pytest.mark.slow
def test_earlier_results_are_kept(cli, tmp_path):
    for _ in range(2):
        cli("run", "quickstart", *SMALL, "--no-report")
    assert {path.name for path in (tmp_path / "results").iterdir()} == {
        "quickstart",
        "quickstart-2",
    }
    refused = cli("run", "quickstart", "--out", "results/quickstart", status=2)
    assert "--overwrite" in refused.stderr


@pytest.mark.slow
@pytest.mark.parametrize("command", ["run", "check"])
def test_a_bad_scenario_gets_one_line(cli, tmp_path, command):
    (tmp_path / "bad.toml").write_text(EXAMPLE_FILE.replace("0.2", "2"))
    done = cli(command, "bad.toml", status=2)
    assert done.stderr == "Error: bad.toml: attacker.p: must be a number from 0 to 1, not 2.\n"
    assert (done.stdout, len(list(tmp_path.iterdir()))) == ("", 1)


@pytest.mark.slow
def test_a_failed_run_comes_with_the_command_that_repeats_it(cli, tmp_path):
    (tmp_path / "my attack.py").write_text(
        "import cpssim\nclass Unlucky(cpssim.Attacker):\n    def tamper(self, message, rng):\n"
        "        return 2 if rng.random() < 0.002 else message.bit\n"
    )
    (tmp_path / "s.toml").write_text(EXAMPLE_FILE)
    options = "--set", "attacker=my attack.py:Unlucky", "--runs", 12, "--seed", 5, "--no-report"
    lines = cli("run", "s.toml", *options, status=1).stderr.splitlines()
    at = max(i for i, line in enumerate(lines) if "Repeat it with: " in line)
    assert lines[at - 1] in cli(*shlex.split(lines[at].split("cpssim ")[1]), status=1).stderr
    assert 0 < len(pd.read_csv(tmp_path / "results" / "s" / "runs.csv")) < 12


@pytest.mark.slow
def test_new_writes_a_valid_scenario_once(cli):
    cli("new", "my study")
    assert "is valid" in cli("check", "my study.toml").stdout
    assert "exists" in cli("new", "my study", status=2).stderr


def test_list_names_the_scenarios_and_the_kinds(cli):
    words = set(cli("list").stdout.split())
    assert words >= {*bundled_scenarios(), "fir", "flip", "periodic", "joint", "track"}


def test_version(cli):
    assert cli("--version").stdout == f"cpssim {cpssim.__version__}\n"


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "cpssim", "--help"]
    imports = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    packages = {line.split("|")[-1].strip().split(".")[0] for line in imports.splitlines()}
    assert "typer" in packages
    assert not packages & {"numba", "numpy", "pandas", "matplotlib"}


@pytest.mark.slow
def test_users_text_stays_text(cli, tmp_path):
    labels = ["=1+1", "[bold]x[/bold]", "<script>", "../../$x_1"]
    tables = ", ".join(f'{{ kind = "gradient", label = "{label}" }}' for label in labels)
    (tmp_path / "s.toml").write_text(f"{EXAMPLE_FILE}[sweep]\nestimator = [{tables}]")
    printed = cli("run", "s.toml", "--no-report", "--out", "out").stdout
    assert all(label in printed for label in labels)
    assert pd.read_csv(tmp_path / "out" / "summary.csv").label.tolist() == ["'=1+1", *labels[1:]]


@pytest.mark.slow
def test_json_is_alone_whatever_a_class_writes(cli, tmp_path):
    (tmp_path / "loud.py").write_text(
        "import os, cpssim\n"
        "class Loud(cpssim.Attacker):\n"
        "    def prepare(self, setup): os.write(1, b'from C')\n"
        "    def tamper(self, message, rng): return message.bit\n"
    )
    (tmp_path / "s.toml").write_text(EXAMPLE_FILE)
    done = cli("run", "s.toml", "--set", "attacker=loud.py:Loud", "--json", "--no-report")
    assert json.loads(done.stdout)["cells"][0]["runs"] == 3
    assert "from C" in done.stderr
    assert (
        f"100%, mean squared error {json.loads(done.stdout)['cells'][0]['mse']:.3g}" in done.stderr
    )


@pytest.mark.slow
def test_check_gives_the_range_of_swept_sizes(cli):
    done = cli("check", "quickstart", "--set", "sweep.steps=[50, 2000]")
    assert "of 50 to 2,000 steps" in done.stdout


@pytest.mark.slow
@pytest.mark.parametrize("encoding", ["cp1252", "cp437", "ascii"])
def test_a_narrow_console_gets_symbols_spelt_out(tmp_path, encoding):
    def printed(*words):
        command = [sys.executable, "-m", "cpssim", *map(str, words)]
        narrow = os.environ | {"PYTHONIOENCODING": encoding}
        done = subprocess.run(command, cwd=tmp_path, env=narrow, capture_output=True)
        text = (done.stdout + done.stderr).decode(encoding)
        assert "\\" not in text.replace(f"results{os.sep}quickstart", "")
        return text

    assert "theta1" in printed("run", "quickstart", *SMALL, "--no-report")
    assert "theta" in printed("check", "quickstart", "--set", "estimator.initial=[1]")
    header, rule, *rows = printed("list").partition("\n\n")[2].splitlines()
    assert max(map(len, rows)) <= len(rule) and "what it is" in header


def test_a_script_can_print_a_result_on_a_narrow_console(monkeypatch):
    result = quietly(example())
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(written := io.BytesIO(), "cp1252"))
    print(result, flush=True)
    assert b"theta1" in written.getvalue()
