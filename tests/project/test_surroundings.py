"""cpssim works wherever people run it: in any shell, process and matplotlib setup."""

import os
import subprocess
import sys

import matplotlib
import pytest
from support import EXAMPLE_FILE, example, quietly

import cpssim


@pytest.fixture
def home(tmp_path, monkeypatch):
    folder = tmp_path / "home"
    folder.mkdir()
    monkeypatch.setenv("MPLCONFIGDIR", matplotlib.get_cachedir())
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(folder))
    monkeypatch.chdir(tmp_path)
    yield folder
    assert not (tmp_path / "~").exists()


def python(code, folder):
    (folder / "script.py").write_text(code, encoding="utf-8")
    done = subprocess.run(
        [sys.executable, "script.py"], cwd=folder, capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr
    return done.stdout


@pytest.mark.slow
def test_a_tilde_is_home_in_every_command(home, cli):
    cli("new", "~/plan")
    cli("run", "~/plan", "--steps=300", "--runs=2", "--trace", "--no-report", "--out=~/study")
    cli("report", "~/study")
    cli("identify", "~/study/trace.csv", "--scenario=~/plan.toml", "--out=~/estimate")
    assert (home / "study/report.html").exists() and (home / "estimate/estimate.csv").exists()


def test_a_tilde_is_home_in_python(home):
    (home / "mine.py").write_text(
        "import cpssim\nclass Idle(cpssim.Attacker):\n"
        "    def tamper(self, message, rng):\n        return message.bit\n"
    )
    result = quietly(example(attacker="~/mine.py:Idle"), out="~/one")
    assert result.save("~/two", report=False) == home / "two"
    for folder in ("~/one", "~/two"):
        assert cpssim.load_result(folder).runs.equals(result.runs)
    with pytest.raises(cpssim.InputError, match=r"~\$mine\.py"):
        example(attacker="~$mine.py:Idle")


IN_A_POOL = """
import multiprocessing, cpssim
from cpssim.studies.running import runner, warmup

# As in a study that is long, and the first of all.
runner._RUNS_WORTH_PROCESSES = 0
warmup.holds = lambda name: False

def errors(engine, workers=2):
    result = cpssim.run("study.toml", runs=40, engine=engine, workers=workers)
    return result.runs.squared_error.tolist()

if __name__ == "__main__":
    engines = ["compiled", "events"]
    with multiprocessing.Pool(1) as pool:
        assert pool.map(errors, engines) == [errors(engine, 1) for engine in engines]
"""


@pytest.mark.slow
def test_a_study_runs_in_a_worker_that_may_have_no_children(tmp_path):
    (tmp_path / "study.toml").write_text(EXAMPLE_FILE)
    python(IN_A_POOL, tmp_path)


MATPLOTLIBRC = """
backend: module://absent
interactive: True
pdf.use14corefonts: True
pdf.compression: 0
pdf.inheritcolor: True
path.sketch: 1, 100, 2
path.simplify_threshold: 1
errorbar.capsize: 9
markers.fillstyle: left
scatter.marker: x
hatch.linewidth: 5
font.family: serif
text.usetex: True
savefig.bbox: tight
timezone: Asia/Tokyo
"""


@pytest.mark.slow
def test_a_report_is_the_same_under_any_backend_and_matplotlibrc(cli, tmp_path, monkeypatch):
    def figures():
        cli("report", "study")
        return {path.name: path.read_bytes() for path in (tmp_path / "study/figures").iterdir()}

    quietly(example(), out=tmp_path / "study")
    plain = figures()
    (tmp_path / "matplotlibrc").write_text(MATPLOTLIBRC)
    monkeypatch.setenv("MPLBACKEND", "absent_inline")
    assert [name for name, content in figures().items() if content != plain[name]] == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("backend", "kept"), [("module://matplotlib_inline.backend_inline", False), ("svg", True)]
)
def test_python_draws_under_any_backend_and_keeps_a_valid_one(tmp_path, monkeypatch, backend, kept):
    quietly(example(), out=tmp_path / "study")
    monkeypatch.setenv("MPLBACKEND", backend)
    code = (
        "import os, cpssim\ncpssim.load_result('study').plot().savefig('a.png')\n"
        "import matplotlib\nprint(os.environ['MPLBACKEND'])\n"
    )
    said = python(code + "print(matplotlib.get_backend())" * kept, tmp_path)
    assert said.split() == [os.environ["MPLBACKEND"]] * (1 + kept)


def test_a_figure_keeps_its_greek_letters_under_core_fonts(tmp_path):
    with matplotlib.rc_context({"pdf.use14corefonts": True}):
        quietly(example()).plot().savefig(tmp_path / "figure.pdf")
    assert b"DejaVuSans" in (tmp_path / "figure.pdf").read_bytes()
