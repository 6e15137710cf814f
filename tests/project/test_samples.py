"""Every stored file, column and scenario key has a sample, which opens whole and means the same.

`keep.py` makes a sample, and none is ever written again. Those named `first-…` are from commit
6c5c042, and `early-readings` is from ba4d591. To keep it small, the curves of `first-reproduce`
were cut to four steps.
"""

import importlib
import json
import re
import tarfile
import tomllib
from contextlib import chdir
from pathlib import Path

import pandas as pd
import pytest
from support import quietly
from typer.testing import CliRunner

import cpssim
from cpssim.audit.auditing import Audit
from cpssim.audit.comparing import Comparison
from cpssim.audit.report.verdict import statement
from cpssim.cli import app
from cpssim.cli.report import _REPORTS
from cpssim.files.writing import _RESULT_NAMES, safe_name
from cpssim.paper.storage import read_reproduction
from cpssim.report.common.page import Plot, unused_name

HERE = Path(__file__).parent
INPUTS = HERE / "format1" / "inputs"
ARCHIVES = {path.name.partition(".")[0]: path for path in HERE.glob("format1/folders/*.tar.xz")}
STUDIES = [name for name in sorted(ARCHIVES) if (INPUTS / f"{name}.toml").exists()]
IDENTIFIED = ["anytime-log", "first-identify", "plain-log"]
REPORTED = sorted(ARCHIVES.keys() - IDENTIFIED)
READERS = {
    "run": cpssim.load_result,
    "audit": Audit.load,
    "compare": Comparison.load,
    "reproduce": read_reproduction,
}


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """The folder that holds each sample, unpacked."""
    folder = tmp_path_factory.mktemp("stored")
    for name, path in ARCHIVES.items():
        with tarfile.open(path) as archive:
            archive.extractall(folder / name, filter="data")
    return folder


@pytest.fixture(scope="module")
def again(stored, tmp_path_factory):
    """The folder that holds what each sample's command writes now."""
    folder = tmp_path_factory.mktemp("again")
    for name in ARCHIVES:
        command = [*read_json(stored / name / "command.json"), "--out", str(folder / name)]
        command += [] if name in IDENTIFIED else ["--no-report"]
        command += ["--workers", "1"] if command[0] in ("run", "reproduce") else []
        # The engines are held to each other elsewhere, and this one has less to compile.
        command += ["--engine", "events"] if command[0] == "run" else []
        with chdir(INPUTS):
            done = CliRunner().invoke(app, command, catch_exceptions=False)
        assert done.exit_code == 0, done.output
    return folder


def read_json(path):
    return json.loads(path.read_bytes())


def tables_in(folder):
    """By file name, as a user's own script reads them."""
    tables = {path.name: pd.read_parquet(path) for path in folder.glob("*.parquet")}
    return tables | {path.name: pd.read_csv(path) for path in folder.glob("*.csv")}


def assert_same(found, expected):
    """In the expected columns, whatever their types, and with a spreadsheet's apostrophe or not."""
    assert len(found) == len(expected)
    for name, values in expected.items():
        if values.dtype.kind in "biuf" and values.notna().any():
            numbers = found[name].astype(float).to_numpy()
            assert numbers == pytest.approx(values.to_numpy(float), 1e-6, 1e-9, nan_ok=True), name
        else:
            assert texts(found[name]) == texts(values), name


def texts(column):
    return ["" if pd.isna(value) else str(value).removeprefix("'") for value in column]


def narrowed(now, then):
    """`now` without the keys that were added since."""
    if isinstance(now, dict) and isinstance(then, dict):
        return {name: narrowed(now[name], then[name]) for name in now if name in then}
    if isinstance(now, list) and isinstance(then, list) and len(now) == len(then):
        return list(map(narrowed, now, then))
    return pytest.approx(now) if isinstance(now, float) else now


@pytest.mark.slow
@pytest.mark.parametrize("name", REPORTED)
def test_a_folder_opens_whole(stored, name):
    manifest = read_json(stored / name / "manifest.json")
    opened = READERS[manifest["kind"]](stored / name)
    for file, table in tables_in(stored / name).items():
        if file == "findings.csv":
            found = pd.DataFrame(opened.summary["findings"], columns=table.columns[1:])
            assert_same(found, table.drop(columns="finding"))
        else:
            assert_same(getattr(opened, Path(file).stem), table)


@pytest.mark.parametrize("name", REPORTED)
def test_a_report_keeps_its_figures(stored, name, monkeypatch):
    """Saving them is slow, so that is left to the next test."""
    kind = read_json(stored / name / "manifest.json")["kind"]
    page = importlib.import_module(f"cpssim.{_REPORTS[kind]}.page")
    monkeypatch.setattr(page, "write_page", lambda *arguments: arguments[-1])
    blocks = [block for section in page.write_report(stored / name) for block in section.blocks]
    drawn = set()
    for plot in (block for block in blocks if isinstance(block, Plot)):
        unused_name(safe_name(plot.name), drawn)
    assert {path.stem for path in (stored / name).glob("figures/*.png")} - drawn == set()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "said"),
    [
        ("first-network", "Three sensors, and every attacker"),
        ("first-audit", "41%"),
        ("first-compare", "Methods compared on trucks.csv"),
        ("first-reproduce", "Example 1"),
        ("search", "&lt;b&gt;worst&lt;/b&gt;"),
        ("readings", "stays at 150"),
        ("coverage", "computed from the reading"),
    ],
)
def test_the_command_draws_a_folder_again(stored, cli, name, said):
    cli("report", stored / name)
    page = (stored / name / "report.html").read_text("utf-8")
    assert said in page
    assert not re.search("<b>(x|worst)", page)
    assert all(path.stat().st_size for path in (stored / name).glob("figures/*"))


def test_an_early_audit_of_readings_keeps_its_reason(stored):
    summary = Audit.load(stored / "early-readings").summary
    assert "30% have no reading" not in " ".join(statement(summary))
    summary["readings"]["unread_share"] = 0.3
    assert "30% have no reading" in " ".join(statement(summary))


@pytest.mark.parametrize("name", IDENTIFIED)
def test_an_estimate_repeats_and_has_no_report(stored, again, cli, name):
    """The first release's fit had a weak prior, which moved it by a twentieth of its error."""
    then, now = (pd.read_csv(top / name / "estimate.csv").iloc[0] for top in (stored, again))
    for column in then.filter(regex="_se$").dropna().index:
        estimate, error = column.removesuffix("_se"), then[column]
        assert now[estimate] == pytest.approx(then[estimate], abs=0.1 * error)
        assert now[column] == pytest.approx(error, rel=0.05)
    assert "Open its tables" in cli("report", stored / name, status=2).stderr


@pytest.mark.parametrize("name", STUDIES)
def test_a_scenario_file_means_the_same(stored, again, name):
    then, now = (read_json(folder / name / "manifest.json") for folder in (stored, again))
    assert now.get("metrics", []) == then.get("metrics", [])
    for old, new in zip(then["cells"], now["cells"], strict=True):
        # What an optimiser finds depends on its version.
        parts = ["search"] if old.get("found") else ["scenario", "theta"]
        expected = {part: old[part] for part in ["settings", *parts]}
        assert narrowed(new, expected) == expected


@pytest.mark.slow
@pytest.mark.parametrize("name", STUDIES)
def test_a_stored_cell_runs_again_to_the_same_numbers(stored, name, monkeypatch):
    monkeypatch.chdir(INPUTS)
    result = cpssim.load_result(stored / name)
    for cell in result.manifest["cells"]:
        scenario = cell["scenario"]
        fresh = quietly(cpssim.Scenario(**scenario), trace=True, engine="events")
        runs, trace = (
            table[table.cell == cell["cell"]].drop(columns="cell").dropna(axis=1, how="all")
            for table in (result.runs, result.trace)
        )
        if scenario["estimator"]["kind"] in ("joint", "robust"):  # ours, and free to improve
            follows = scenario["sensor"].get("kind") == "adaptive"
            trace = trace.filter(regex="^(u|phi_|y|probe_)" + "|^(threshold|bit_)" * (not follows))
            runs = runs[["measurements", "probes", "input_rms"]]
        if scenario["estimator"]["kind"] == "filter":  # likewise, and the whole loop follows it
            trace, runs = trace.filter(like="probe_sent"), runs[["measurements", "probes"]]
        assert_same(fresh.trace, trace)
        assert_same(fresh.runs, runs)


def test_a_search_of_every_value_repeats(stored, again):
    then, now = (pd.read_csv(folder / "search" / "trials.csv") for folder in (stored, again))
    kept = ["insertion.period", "probes_per_measurement", "eligible"]
    assert_same(now[now.cell == 0], then.loc[then.cell == 0, kept])


def columns_in(folder):
    """With # for a number, as "run runs.csv theta_#"."""
    kind = read_json(folder / "manifest.json")["kind"]
    names = [(file, name) for file, table in tables_in(folder).items() for name in table]
    return {re.sub(r"\d+", "#", f"{kind} {file} {name}") for file, name in names}


def test_every_stored_file_and_column_has_a_sample_and_is_still_written(stored, again):
    files = {path.name for path in stored.glob("*/*")}
    assert set(_RESULT_NAMES) - files <= {"report.html", "parts"}, "add a sample with keep.py"
    then, now = ({name: columns_in(top / name) for name in ARCHIVES} for top in (stored, again))
    assert {name: lost for name in ARCHIVES if (lost := then[name] - now[name])} == {}
    unsampled = set().union(*now.values()) - set().union(*then.values())
    assert sorted(unsampled) == [], "add a sample with keep.py"


def keys_in(value, path=()):
    """Each table's path, kind and key. An axis of a sweep stands for the key that it names."""
    if isinstance(value, list):
        for item in value:
            yield from keys_in(item, path)
    elif isinstance(value, dict):
        for name, item in value.items():
            yield path, value.get("kind"), name
            yield from keys_in(item, (*path, name))
            yield from keys_in(item if name == "sweep" else None)


def test_every_scenario_key_has_a_sample():
    written = set()
    for file in INPUTS.glob("*.toml"):
        for path, kind, name in keys_in(tomllib.loads(file.read_text("utf-8"))):
            place = "keep" if path[-2:-1] == ("keep",) else path[-1] if path else "top"
            written |= {(place, None, name), (place, kind, name), ("signal", kind, name)}
    surface = (HERE / "surface.txt").read_text()
    promised = re.finditer(
        r"^key (?:\w+\.)?(\w+)(?:, with a state)?(?:\((.*)\))? (\w+)$", surface, re.M
    )
    assert [key[0] for key in promised if key.groups() not in written] == [], "use keep.py"
