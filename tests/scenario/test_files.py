"""Scenario files as people type and save them."""

import pytest
from support import EXAMPLE_FILE

import cpssim
from cpssim.scenario.loading import bundled_scenarios

TEXT = 'title = "Résumé à 20 °C"\n' + EXAMPLE_FILE


def loaded(folder, content):
    path = folder / "实验 один.toml"
    path.write_bytes(content)
    return cpssim.load_scenario(path).to_dict()


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_encodings_and_line_ends(tmp_path, encoding, line_end):
    saved = TEXT.replace("\n", line_end).encode(encoding)
    assert loaded(tmp_path, saved) == loaded(tmp_path, TEXT.encode())


@pytest.mark.parametrize(
    ("old", "new"),
    [('"flip"', '"Flip"'), ('"fir"', '" FIR "'), ("200", "2e2"), ("3.0, -1.0", "3,-1")],
)
def test_other_spellings(tmp_path, old, new):
    assert loaded(tmp_path, TEXT.replace(old, new).encode()) == loaded(tmp_path, TEXT.encode())


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("p = 0.2", "p = 0,2", "decimal comma"),
        ("[3.0, -1.0]", "[3,5, -1,5]", "decimal comma"),
        ('"flip"', "“flip”", "curly quotes"),
        ('"flip"', "flip", "needs quotes"),
        ('"flip"', '"C:\\Users\\a.py:A"', "backslash"),
        ("-1.0", "−1.0", "minus sign"),
        ("p = 0.2", "p = .2", "digit on both sides"),
        ("p = 0.2", "p = 20%", "without %"),
        ("p = 0.2", "p\u00a0= 0.2", "special space"),
        ("p = 0.2", "p: 0.2", "equals sign"),
        ("steps = 200", "steps = 20,000", "thousands"),
        ("q = 0.3", "p = 0.3", "already given"),
        ("steps = 200", "```toml", "backticks"),
    ],
)
def test_what_toml_forbids_gets_the_line_and_the_cause(tmp_path, old, new, cause):
    line = TEXT[: TEXT.index(old)].count("\n") + 1
    with pytest.raises(cpssim.InputError, match=rf"один.toml: line {line} [\s\S]*{cause}"):
        loaded(tmp_path, TEXT.replace(old, new).encode())


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("sweep.case = [{ attacker" + ".a" * 990 + " = 1 }]", "nested too deeply"),
        ('search = { maximise = "mse", vary."plant' + ".a" * 5000 + '" = [0, 1] }', "too deeply"),
        ("search.trials = " + "9" * 5000, "thousands of digits"),
    ],
    ids=["axis", "range", "digits"],
)
def test_what_is_beyond_pythons_own_limits_is_refused(tmp_path, line, cause):
    with pytest.raises(cpssim.InputError, match=f"один.toml: .*{cause}"):
        loaded(tmp_path, f"{line}\n{TEXT}".encode())


@pytest.mark.parametrize("name", bundled_scenarios())
def test_a_bundled_scenario_is_the_same_with_its_defaults_written_out(name, monkeypatch):
    monkeypatch.chdir(bundled_scenarios()[name].parent)
    tables = cpssim.load_scenario(name).to_dict()
    assert cpssim.Scenario(**tables).to_dict() == tables


def test_no_default_depends_on_the_true_theta():
    for kind in ("gradient", "newton", "joint"):
        small, large = (
            cpssim.Scenario(plant={"theta": theta}, estimator={"kind": kind}).to_dict()
            for theta in ([0.1, 0.2], [30.0, -50.0])
        )
        assert small["estimator"] == large["estimator"]


def test_a_misspelt_file_gets_its_neighbour_or_its_folder(tmp_path):
    (tmp_path / "study.toml").write_text(TEXT)
    with pytest.raises(cpssim.InputError, match=r"Did you mean '.*study\.toml'"):
        cpssim.load_scenario(tmp_path / "studyy.toml")
    with pytest.raises(cpssim.InputError, match=f"that it is in .*{tmp_path.name}"):
        cpssim.load_scenario(tmp_path / "zzz.toml")
