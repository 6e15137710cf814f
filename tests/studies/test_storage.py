"""Result folders: whole when opened again, and never lost unasked."""

import errno
import json
import os
from pathlib import Path

import pandas as pd
import pytest
from support import EXAMPLE_FILE, example, quietly

import cpssim
from cpssim.files.writing import write_json


@pytest.fixture
def stored(tmp_path):
    return quietly(example()).save(tmp_path / "out", report=False)


def test_a_result_comes_back_whole(tmp_path):
    result = quietly(example(sweep={"estimator.kind": ["gradient", "joint"]}), trace=True)
    again = cpssim.load_result(result.save(tmp_path / "out", report=False))
    assert again.manifest == result.manifest
    for name in ("runs", "summary", "curves", "trace"):
        pd.testing.assert_frame_equal(getattr(again, name), getattr(result, name), check_exact=True)


def test_what_does_not_apply_is_an_empty_cell(stored):
    table = pd.read_csv(stored / "runs.csv", dtype=str, keep_default_na=False)
    assert set(table.tracking_cost) == set(table.alarm_step) == set(table.theta_1_se) == {""}


def test_the_manifests_scenario_repeats_the_study(stored):
    result = cpssim.load_result(stored)
    repeated = quietly(cpssim.Scenario(**result.manifest["scenario"]))
    pd.testing.assert_frame_equal(repeated.runs, result.runs, check_exact=True)


def test_overwriting_must_be_asked_for_and_spares_other_files(stored):
    (stored / "notes.txt").write_text("mine")
    other = quietly(example(runs=5))
    with pytest.raises(cpssim.InputError, match="already holds results"):
        other.save(stored)
    assert len(cpssim.load_result(stored).runs) == 3
    other.save(stored, overwrite=True, report=False)
    assert len(cpssim.load_result(stored).runs) == 5
    assert (stored / "notes.txt").read_text() == "mine"


def test_a_strangers_files_are_never_replaced(tmp_path):
    (tmp_path / "runs.csv").write_text("mine")
    with pytest.raises(cpssim.InputError, match="not a cpssim result folder"):
        quietly(example()).save(tmp_path, overwrite=True)
    (tmp_path / "manifest.json").write_text('{"name": "another program"}')
    with pytest.raises(cpssim.InputError, match="not a cpssim result folder"):
        quietly(example()).save(tmp_path, overwrite=True)
    assert (tmp_path / "runs.csv").read_text() == "mine"


@pytest.mark.parametrize("name", ["manifest.json", "runs.csv", "curves.parquet"])
def test_a_file_cut_short_is_named(stored, name):
    content = (stored / name).read_bytes()
    (stored / name).write_bytes(content[: len(content) // 2])
    with pytest.raises(cpssim.InputError, match=name):
        cpssim.load_result(stored)


def test_a_later_format_asks_for_an_upgrade(stored):
    manifest = json.loads((stored / "manifest.json").read_bytes())
    (stored / "manifest.json").write_text(json.dumps(manifest | {"format": 99}))
    with pytest.raises(cpssim.InputError, match="Upgrade"):
        cpssim.load_result(stored)


def test_opening_a_result_runs_no_plug_in(tmp_path):
    plug_in = tmp_path / "mine.py"
    plug_in.write_text(
        "import cpssim\nclass Zero(cpssim.Attacker):\n    def tamper(self, m, rng): return 0\n"
    )
    (tmp_path / "study.toml").write_text(EXAMPLE_FILE)
    scenario = cpssim.load_scenario(tmp_path / "study.toml").replace(attacker="mine.py:Zero")
    quietly(scenario, out=tmp_path / "out")
    plug_in.write_text("raise SystemExit")
    assert cpssim.load_result(tmp_path / "out").runs.p_hat.tolist() == [1, 1, 1]


def hold_open(monkeypatch, name):
    """Make a file behave as on Windows while a spreadsheet shows it."""

    def refusing(real):
        def call(*paths, **options):
            if any(Path(path).name == name for path in paths):
                error = PermissionError(errno.EACCES, "The process cannot access the file")
                error.winerror = 32
                raise error
            return real(*paths, **options)

        return call

    for action in ("replace", "unlink"):
        monkeypatch.setattr(os, action, refusing(getattr(os, action)))


def test_a_file_that_is_open_elsewhere_is_named_and_the_work_is_kept(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        hold_open(patch, "summary.csv")
        with pytest.raises(cpssim.RunError, match=r"summary\.csv.*Close the program"):
            quietly(example(), out=tmp_path)
    assert len(list(tmp_path.glob("parts/*.npz"))) == 3


def test_overwriting_removes_nothing_if_one_file_is_open_elsewhere(stored, monkeypatch):
    before = {path.name: path.read_bytes() for path in stored.iterdir()}
    hold_open(monkeypatch, "runs.csv")
    with pytest.raises(cpssim.InputError, match=r"runs\.csv.*were kept.*Close the program"):
        quietly(example()).save(stored, overwrite=True)
    assert {path.name: path.read_bytes() for path in stored.iterdir()} == before


def test_a_stored_file_that_is_locked_is_not_called_changed(stored, monkeypatch):
    def locked(path, **options):
        raise PermissionError(errno.EACCES, "Permission denied")

    monkeypatch.setattr(pd, "read_csv", locked)
    with pytest.raises(cpssim.InputError, match=r"runs\.csv: cannot be read.*Close any program"):
        cpssim.load_result(stored)


def test_only_a_full_disk_is_told_to_free_space(tmp_path):
    with pytest.raises(cpssim.RunError, match="shorter path"):
        write_json(tmp_path / ("long" * 100), {})
