"""The manual's examples run, its links lead somewhere, and its reference matches the code."""

import re
import runpy
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from support import quietly

import cpssim
from cpssim import limits
from cpssim.files import writing as files

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def script_of(page):
    """A page's examples as one program, so that its Python blocks share their names."""
    lines = []
    for language, code in re.findall(r"^```(\w*)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S):
        assert language in ("python", "sh", "toml", "text", "console"), language
        if named := re.match(r"# (\S+\.(?:toml|py))\n", code):
            lines.append(f"__import__('pathlib').Path({named[1]!r}).write_text({code!r}, 'utf-8')")
        elif language == "python":
            lines.append(code)
        elif language == "toml":
            lines.append(f"__import__('cpssim').Scenario(**{tomllib.loads(code)!r})")
        elif language == "sh":
            for line in code.replace("\\\n", " ").splitlines():
                program, *words = shlex.split(line, comments=True)
                start = {"python": [sys.executable], "cpssim": [sys.executable, "-m", "cpssim"]}
                command = [*start[program], *words]
                lines.append(f"__import__('subprocess').run({command!r}, check=True)")
    return "\n".join(lines)


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(script_of, PAGES)), ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path):
    if "stable_baselines3" in script_of(page):
        pytest.importorskip(
            "stable_baselines3", reason="this page trains with it, and so with torch"
        )
    (tmp_path / "page.py").write_text(script_of(page), "utf-8")
    done = subprocess.run([sys.executable, "page.py"], cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()


@pytest.mark.slow
def test_the_bundled_script_runs():
    result = runpy.run_path(ROOT / "scenarios" / "script.py")["result"]
    ignored, probed = result.summary.mse
    assert probed < ignored


@each_page
def test_the_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings]


def test_the_readme_files_every_page_in_one_group():
    index = PAGES[0].read_text("utf-8").split("\n## Manual\n")[1]
    groups = dict(re.findall(r"^\| (\w+) \| (\[.*)", index, re.M))
    assert list(groups) == ["Tutorial", "Guides", "Reference", "Background"]
    listed = re.findall(r"\(docs/(.*?)\)", " ".join(groups.values()))
    assert sorted(listed) == sorted(page.name for page in PAGES[1:])


@pytest.mark.parametrize("name", ["keys.md", "commands.md"])
def test_the_reference_is_current(name):
    fresh = runpy.run_path(ROOT / "docs" / "reference.py")["PAGES"][name]()
    assert (ROOT / "docs" / name).read_text("utf-8") == fresh, "run: python docs/reference.py"


def test_every_public_name_is_described():
    text = (ROOT / "docs" / "python.md").read_text("utf-8")
    assert [name for name in cpssim.__all__ if not re.search(rf"`{name}\b", text)] == []


def test_the_stated_limits_are_the_real_ones():
    text = (ROOT / "docs" / "studies.md").read_text("utf-8")
    real = {f"{value:,}" for value in vars(limits).values() if isinstance(value, int)}
    assert set(re.findall(r"\| ([\d,]+) \|", text)) == real


def test_every_stored_file_is_described():
    text = (ROOT / "docs" / "files.md").read_text("utf-8")
    assert [name for name in files._RESULT_NAMES if f"`{name}`" not in text] == []


@pytest.mark.slow
def test_the_stored_columns_are_those_described():
    attacker = {"p": 0.2, "when": {"above": 0.0}}
    links = [{"from": name, "to": "centre", "attacker": attacker} for name in "ab"]
    scenario = cpssim.Scenario(
        steps=200,
        runs=2,
        plant={"kind": "linear", "numerator": [[1.0], [2.0]], "denominator": [1.0, -0.1]},
        insertion={"kind": "periodic"},
        detectors=[{"kind": "change"}],
        sensor="adaptive",
        estimator={"noise": {"std": "fitted"}},
        network={"sensors": ["a", "b"], "links": links},
    )
    result = cpssim.run(scenario, trace=True, engine="events")
    inputs = ROOT / "tests/project/format1/inputs"
    studies = [result]
    for name in ("anytime", "roc", "state", "levels"):
        studies.append(quietly(inputs / f"{name}.toml", trace=True, engine="events"))
    tables = ("manifest", "runs", "summary", "curves", "roc", "trace")
    of_a_curve = "(?<!alarmed)(?<!unsafe)(?<!diverged)(?<!tampered)_(mean|q#|first)$|^(cell|step)$"
    sections = (ROOT / "docs" / "files.md").read_text("utf-8").split("\n## ")[1:]
    for section, table, ending in zip(
        sections,
        tables,
        ("", "", "_se$", of_a_curve, "_se$", ""),
        strict=True,
    ):
        found = [getattr(study, table) for study in studies]
        names = [name for one in found if one is not None for name in one]
        names = [name for name in names if not any(name in one.manifest["axes"] for one in studies)]
        stored = {re.sub(ending, "", re.sub(r"\d+", "#", name)) for name in names} - {""}
        first_cells = "".join(re.findall(r"^\| (.*?) \|", section, re.M))
        assert stored == set(re.findall(r"`(.*?)`", first_cells))
