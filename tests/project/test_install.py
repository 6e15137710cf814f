"""The package as it is installed."""

import os
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from hatchling.builders.wheel import WheelBuilder

import cpssim

ROOT = Path(__file__).parents[2]
CACHE_HITS = """
import numpy, cpssim.numerics.linalg
assert cpssim.numerics.linalg.dot(numpy.ones(3), numpy.ones(3)) == 3
print(sum(cpssim.numerics.linalg.dot.func.stats.cache_hits.values()))
"""


@pytest.fixture
def installed(tmp_path):
    """The folder into which a wheel has been unpacked."""
    with zipfile.ZipFile(next(WheelBuilder(str(ROOT)).build(directory=str(tmp_path)))) as wheel:
        wheel.extractall(tmp_path / "site")
    return tmp_path / "site"


def python_in(folder, *arguments, **variables):
    environment = os.environ | {name: str(value) for name, value in variables.items()}
    command = [sys.executable, *arguments]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.slow
def test_the_wheel_holds_the_scenarios_and_all_that_is_not_code(installed):
    wanted = [*(ROOT / "scenarios").glob("*.*"), *(ROOT / "cpssim").rglob("*.*")]
    names = {path.name for path in wanted if "__pycache__" not in path.parts}
    assert names <= {path.name for path in installed.rglob("*")}
    assert "is valid" in python_in(installed, "-m", "cpssim", "check", "custom_attacker")


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it sets Linux's cache variables")
@pytest.mark.parametrize("writable", ["XDG_CACHE_HOME", "TMPDIR"])
def test_a_read_only_install_compiles_once(installed, tmp_path, writable):
    blocked = installed / "cpssim" / "__pycache__"
    blocked.write_text("A file in the folder's place stops even root.")
    (tmp_path / "cache").mkdir()
    variables = {"NUMBA_CACHE_DIR": "", "XDG_CACHE_HOME": blocked, writable: tmp_path / "cache"}
    assert [int(python_in(installed, "-c", CACHE_HITS, **variables)) for _ in range(2)] == [0, 1]
    assert list((tmp_path / "cache").rglob("*.nbc"))


def test_a_missing_extra_gives_the_command_that_installs_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(cpssim.InputError, match=r"pip install .*\[cluster\]"):
        cpssim.run("quickstart", cluster="tcp://127.0.0.1:1")


def test_the_citation_has_the_version():
    assert re.findall(r"^version: (.*)", (ROOT / "CITATION.cff").read_text(), re.M) == [
        cpssim.__version__
    ]
