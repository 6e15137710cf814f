"""A numba that lacks one of the names that the compiler uses costs only speed."""

import ast
import json
import pkgutil
import subprocess
import sys
import tomllib
from pathlib import Path

import numba
import numpy as np
import pandas as pd
import pytest
from packaging.requirements import Requirement
from support import EXAMPLE_FILE, quietly

import cpssim
from cpssim.compiler import support

PACKAGE = Path(cpssim.__file__).parent
LISTED = {(home, name) for home, names in support.LOW_LEVEL_NAMES.items() for name in names.split()}
# Code that can do without them uses these.
OPTIONAL = {"CPUTargetOptions", "Listener", "install_listener"}


def low_level_names(path):
    nodes, owners = [*ast.walk(ast.parse(path.read_bytes()))], {"context", "builder"}
    for node in nodes:
        if isinstance(node, ast.ImportFrom) and node.module.startswith(("numba", "llvmlite")):
            owners |= {alias.name for alias in node.names} & {"types", "models", "ir"}
            yield from {alias.name for alias in node.names} - {"types", "ir"}
    if path.parent.name in ("compiler", "compiled", "numerics"):
        for node in nodes:
            if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") in owners:
                yield node.attr


def test_every_low_level_name_in_the_source_is_looked_for():
    used = {name for path in PACKAGE.rglob("*.py") for name in low_level_names(path)}
    assert len(used) > 60
    assert used - OPTIONAL <= {name for _, name in LISTED}
    assert support.OBSTACLE is None


def test_the_lack_of_any_is_noticed():
    for home, name in LISTED:
        owner = pkgutil.resolve_name(home)
        with pytest.MonkeyPatch.context() as patch:
            for one in getattr(owner, "__mro__", [owner]):
                if name in vars(one):
                    patch.delattr(one, name)
            assert any(text.endswith(name) for text in support._missing_names())


def test_numba_is_bounded_by_a_version_that_is_tested():
    project = tomllib.loads((PACKAGE.parent / "pyproject.toml").read_text())["project"]
    usual, intel = (Requirement(one) for one in project["dependencies"] if one[:5] == "numba")
    assert numba.__version__ in usual.specifier and "1.0" not in usual.specifier
    assert intel.marker.evaluate({"sys_platform": "darwin", "platform_machine": "x86_64"})
    assert "0.62.1" in intel.specifier and "0.63" not in intel.specifier


OWN_CLASS = """
import cpssim

@cpssim.compiled
class Calm(cpssim.Detector):
    def alarm(self, reading, estimator):
        return False
"""
COMMANDS = """
import json, sys, numba
del {name}
import cpssim.cli
for words in json.loads(sys.argv[1]):
    sys.argv[1:] = words.split()
    try:
        cpssim.cli.main()
    except SystemExit as end:
        print("status", end.code)
"""


# Without the second, numba itself can compile nothing.
@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["numba.core.codegen.JITCodeLibrary", "numba.core.imputils.impl_ret_borrowed"]
)
def test_all_but_the_compiled_engine_works_without_a_name(tmp_path, name):
    (tmp_path / "study.toml").write_text(EXAMPLE_FILE + '[[detectors]]\nkind = "own.py:Calm"\n')
    (tmp_path / "own.py").write_text(OWN_CLASS)
    signal, noise = np.random.default_rng(0).normal(size=(2, 600))
    pd.DataFrame({"signal": signal, "flag": signal + noise > 1}).to_csv(tmp_path / "log.csv")
    commands = [
        "list",
        "check study.toml",
        "run study.toml --trace --no-report --out=study",
        "identify study/trace.csv --scenario=study.toml",
        "report study",
        "audit log.csv --flag=flag --features=raw --no-report",
        "run study.toml --engine=compiled",
    ]
    command = [sys.executable, "-c", COMMANDS.format(name=name), json.dumps(commands)]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, encoding="utf-8")
    statuses = [line[7:] for line in done.stdout.splitlines() if line.startswith("status")]
    assert statuses == ["0"] * 6 + ["2"], done.stderr
    assert done.stderr.count(f"lacks {name}") == 3
    result, usual = cpssim.load_result(tmp_path / "study"), quietly(tmp_path / "study.toml")
    assert result.summary.engine[0] == "events" and name in result.manifest["warnings"][0]
    assert result.runs.theta_1.tolist() == pytest.approx(usual.runs.theta_1.tolist(), rel=1e-9)
