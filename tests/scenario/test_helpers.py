"""The modules beside a plug-in are as fresh as the plug-in, and travel with it."""

import os
import sys

import pytest
from support import EXAMPLE_FILE, example, quietly

import cpssim
from cpssim.compat.fingerprints import first_fingerprint
from cpssim.scenario.model import cells_of
from cpssim.studies.results import manifest as manifests

PLUG_IN = """
import cpssim
{imports}

@cpssim.compiled
class Mine(cpssim.Attacker):
    def tamper(self, message, rng):
        return message.bit ^ {flips}
"""

# How the plug-in gets at FLIPS, and the other files that it takes. The last one holds FLIPS.
LAYOUTS = {
    "module": ("import aid", "aid.FLIPS", {"aid.py": ""}),
    "indirect": ("from aid import FLIPS", "FLIPS", {"aid.py": "from deep import *", "deep.py": ""}),
    "package": (
        "import aid",
        "aid.deep.FLIPS",
        {"aid/__init__.py": "from . import deep", "aid/deep.py": ""},
    ),
    "folder": ("import aid.deep", "aid.deep.FLIPS", {"aid/deep.py": ""}),
}


@pytest.fixture(autouse=True)
def forgotten(monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", False)
    yield
    for name in [name for name in sys.modules if name.split(".")[0] in ("aid", "deep", "mine")]:
        del sys.modules[name]


def write(folder, flips, layout="module"):
    """Every version of a file has the same length and time, as after a quick edit."""
    imports, use, files = LAYOUTS[layout]
    files = files | {[*files][-1]: f"FLIPS = {flips}"}
    files |= {"mine.py": PLUG_IN.format(imports=imports, flips=use), "s.toml": EXAMPLE_FILE}
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
        os.utime(folder / name, (1e9, 1e9))


def load(folder, kind="mine.py:Mine"):
    return cpssim.load_scenario(folder / "s.toml").replace(attacker=kind)


def flipped(scenario, **options):
    return bool(quietly(scenario, **{"engine": "events"} | options).runs.bits_flipped.all())


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["mine.py:Mine", "mine:Mine"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_an_edit_counts_from_the_next_load(tmp_path, layout, kind):
    for flips in (0, 1, 0):
        write(tmp_path, flips, layout)
        assert flipped(load(tmp_path, kind)) == flips


@pytest.mark.slow
@pytest.mark.parametrize(
    ("layout", "options"),
    [("folder", {"workers": 2}), ("module", {"engine": "compiled"})],
)
def test_an_edit_reaches_workers_and_compiled_code(tmp_path, layout, options):
    for flips in (0, 1):
        write(tmp_path, flips, layout)
        assert flipped(load(tmp_path), **options) == flips


def test_an_edit_that_mends_a_failed_import_counts(tmp_path):
    write(tmp_path, 1, "indirect")
    (tmp_path / "deep.py").write_text("FLOPS = 1")
    with pytest.raises(cpssim.InputError, match="cannot be imported"):
        load(tmp_path)
    write(tmp_path, 1, "indirect")
    assert flipped(load(tmp_path))


@pytest.mark.slow
def test_namesakes_in_two_folders_stay_apart(tmp_path):
    for flips in (0, 1):
        write(tmp_path / str(flips), flips)
    sweep = {"attacker": [f"{tmp_path / name / 'mine.py'}:Mine" for name in "01"]}
    result = quietly(example(sweep=sweep), engine="events", workers=2)
    assert (result.summary.bits_flipped > 0).tolist() == [False, True]


def test_a_helper_that_was_not_edited_keeps_what_a_script_set(tmp_path):
    write(tmp_path, 0)
    load(tmp_path)
    sys.modules["aid"].FLIPS = 1
    (tmp_path / "mine.py").write_text((tmp_path / "mine.py").read_text() + "# edited")
    assert flipped(load(tmp_path))


@pytest.mark.slow
def test_an_edited_table_in_a_helper_is_not_resumed(cli, tmp_path):
    write(tmp_path, "[0]")
    (tmp_path / "mine.py").write_text(PLUG_IN.format(imports="import aid", flips="aid.FLIPS[0]"))
    command = "run", "s.toml", "--set", "attacker=mine.py:Mine", "--engine", "events", "--resume"
    cli(*command, "--out", "out", "--no-report")
    (tmp_path / "aid.py").write_text("FLIPS = [1]")
    assert "has changed" in cli(*command, "--out", "out", "--no-report", status=2).stderr


def test_a_folder_whose_fingerprint_knows_no_helpers_still_resumes(tmp_path):
    write(tmp_path, 1)
    scenario, manifest = load(tmp_path), tmp_path / "out" / "manifest.json"
    stored = quietly(scenario, engine="events", out=tmp_path / "out").manifest
    first = manifests.study_fingerprint(
        stored["cells"], cells_of(scenario), None, first_fingerprint, "0.1.0"
    )
    assert first != stored["fingerprint"]
    manifest.write_text(manifest.read_text("utf-8").replace(stored["fingerprint"], first), "utf-8")
    assert flipped(scenario, out=tmp_path / "out", resume=True)


@pytest.mark.slow
@pytest.mark.parametrize("place", ["my-packages", "site-packages/examples"])
def test_a_plug_in_reaches_the_workers_from_any_folder(tmp_path, place):
    write(tmp_path / place, 1)
    assert flipped(load(tmp_path / place), workers=2)
