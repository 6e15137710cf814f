"""A result outside the command that made it: redrawn, damaged, in a script and in a notebook."""

import base64
import html
import json
import re
import shutil
import subprocess
import sys
import tomllib

import pandas as pd
import pytest
from report.drawn import study

import cpssim
from cpssim.errors import InputError
from cpssim.report.study.page import write_report


@pytest.fixture(scope="module")
def result():
    return study({"attacker.p": 0.8})  # p + q = 1, for a warning


@pytest.fixture(scope="module")
def original(result, tmp_path_factory):
    return result.save(tmp_path_factory.mktemp("original"))


@pytest.fixture
def folder(original, tmp_path):
    drawn = shutil.ignore_patterns("figures", "report.html")
    return shutil.copytree(original, tmp_path / "results 结果", ignore=drawn)


@pytest.mark.slow
def test_a_report_drawn_again_is_the_same_byte_for_byte(cli, original, folder):
    cli("report", folder)
    for path in (original / "report.html", *(original / "figures").iterdir()):
        assert (folder / path.relative_to(original)).read_bytes() == path.read_bytes(), path.name


def test_the_page_holds_its_warning_its_figures_and_a_scenario_that_repeats_it(result, original):
    page = (original / "report.html").read_text("utf-8")
    assert '<p class="warning">p + q = 1' in page
    images = {base64.b64decode(text) for text in re.findall(r'base64,(.*?)"', page)}
    assert images == {path.read_bytes() for path in (original / "figures").glob("*.png")}
    table = tomllib.loads(html.unescape(re.search(r"<pre>(.*)</pre>", page, re.DOTALL)[1]))
    with pytest.warns(UserWarning, match="cannot be identified"):
        again = cpssim.run(cpssim.Scenario(**table), workers=1)
    pd.testing.assert_frame_equal(again.runs, result.runs)


def cut(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])


def manifest_with(**changes):
    return lambda path: path.write_text(json.dumps(json.loads(path.read_bytes()) | changes))


def runs_changed(change):
    return lambda path: change(pd.read_csv(path)).to_csv(path, index=False)


def curves_changed(change):
    return lambda path: change(pd.read_parquet(path)).to_parquet(path)


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        *(
            (name, damage)
            for name in ("manifest.json", "runs.csv", "curves.parquet")
            for damage in (cut, lambda path: path.unlink(), lambda path: path.write_bytes(b""))
        ),
        ("manifest.json", lambda path: path.write_text('{"format": 1, "name": "an app"}')),
        ("manifest.json", lambda path: path.write_text("[1]")),
        ("manifest.json", manifest_with(format=99)),
        ("manifest.json", manifest_with(cells=[])),
        ("manifest.json", manifest_with(cells=[3])),
        ("manifest.json", manifest_with(warnings=None)),
        ("runs.csv", runs_changed(lambda runs: runs.drop(columns="theta_2"))),
        ("runs.csv", runs_changed(lambda runs: runs.drop(columns="diverged"))),
        ("runs.csv", runs_changed(lambda runs: runs.assign(regret="many"))),
        ("runs.csv", runs_changed(lambda runs: runs.assign(cell=5))),
        ("curves.parquet", curves_changed(lambda curves: curves.head(0))),
        ("curves.parquet", curves_changed(lambda curves: curves[["cell", "step"]])),
    ],
)
def test_damage_is_refused_with_the_files_name(folder, name, damage):
    damage(folder / name)
    with pytest.raises(InputError, match=re.escape(str(folder / name))):
        write_report(folder)
    assert not (folder / "report.html").exists()


def test_a_foreign_folder_is_bad_input(cli, tmp_path):
    assert "Give a folder that cpssim wrote" in cli("report", tmp_path, status=2).stderr


@pytest.mark.slow
def test_a_notebook_gets_the_warning_the_table_and_a_figure(result):
    shown = result._repr_html_()
    assert "p + q = 1" in shown
    value, error = re.search(r"mean squared error</td><td>(\S+) ± (\S+?)<", shown).groups()
    assert float(value) == pytest.approx(result.summary["mse"][0], abs=float(error) / 10)
    image = base64.b64decode(re.search(r'base64,(.*?)"', shown)[1])
    assert image == result.plot()._repr_png_()
    assert f"{value} ± {error}" in repr(result)


def test_an_unknown_figure_suggests_the_nearest(result):
    with pytest.raises(InputError, match="regret"):
        result.plot("regert")


@pytest.mark.slow
def test_a_script_keeps_its_backend_and_settings_and_can_show_a_figure(original):
    script = """if True:
        import sys, matplotlib, cpssim
        matplotlib.use("svg")
        before = matplotlib.rcParams.copy()
        figure = cpssim.load_result(sys.argv[1]).plot()
        assert "matplotlib.pyplot" not in sys.modules
        figure.show()
        figure.show()
        from matplotlib import pyplot
        assert pyplot.gcf() is figure and len(pyplot.get_fignums()) == 1
        assert matplotlib.rcParams.copy() == before
    """
    done = subprocess.run([sys.executable, "-c", script, original], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
