"""Imports point one way, and each layer keeps to its job."""

import ast
from pathlib import Path

import pytest

import cpssim

PACKAGE = Path(cpssim.__file__).parent
ROLES = "plants sensors insertion attackers estimators detectors controllers network part"
LAYERS = [
    "__init__ __main__",
    "cli envs",
    "simulation",
    "api audit paper",
    "report",
    "studies",
    "engines",
    "model",
    "scenario",
    ROLES,
    "logs",
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names.split()}
GROUND = len(LAYERS)


@pytest.fixture(scope="module")
def nodes():
    """Every node of the package's syntax, with its file and that file's top-level part."""
    return [
        (path, path.relative_to(PACKAGE).parts[0].removesuffix(".py"), node)
        for path in PACKAGE.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_bytes()))
    ]


def imported(node):
    if isinstance(node, ast.ImportFrom):
        assert node.level == 0
        return [f"{node.module}.{alias.name}".split(".") for alias in node.names]
    return [alias.name.split(".") for alias in node.names] if isinstance(node, ast.Import) else []


@pytest.mark.slow
def test_imports_point_down(nodes):
    upward = [
        (path.name, name)
        for path, part, node in nodes
        for name in imported(node)
        if name[0] == "cpssim" and name[1:] and part != "compat"  # which serves every layer
        if DEPTH.get(name[1], GROUND) < DEPTH.get(part, GROUND)
    ]
    assert upward == []


@pytest.mark.parametrize(
    ("library", "users"),
    [("simpy", {"engines"}), ("rich", {"cli"}), ("typer", {"cli"}), ("gymnasium", {"envs"})],
)
def test_a_library_stays_in_its_layer(nodes, library, users):
    found = {part for _, part, node in nodes for name in imported(node) if name[0] == library}
    assert found == users


def test_only_reports_draw_and_they_share_only_what_is_common(nodes):
    for path, part, node in nodes:
        for name in imported(node):
            assert name[0] != "matplotlib" or "report" in path.relative_to(PACKAGE).parts
            if part in ("audit", "paper") and name[0] == "cpssim":
                assert name[1:3] != ["report", "study"] and {part, name[1]} != {"audit", "paper"}


def test_only_the_command_line_prints(nodes):
    printers = {part for _, part, node in nodes if getattr(node, "id", None) == "print"}
    assert printers <= {"cli"}
