"""What a release offered keeps working, and what it stored keeps opening."""

import inspect
import runpy
import shutil
from pathlib import Path

import gymnasium
import pandas as pd
import pytest

import cpssim
import cpssim.envs
from cpssim.keys.settings import keys_of

HERE = Path(__file__).parent


def python_names():
    for name in cpssim.__all__:
        public = getattr(cpssim, name)
        yield from signature_of(name, public)
        if inspect.ismodule(public):
            for kind in public.__all__:
                yield from signature_of(f"{name}.{kind}", getattr(public, kind))
        if inspect.isclass(public):
            own = [cls for cls in public.__mro__ if cls.__module__.startswith("cpssim")]
            members = {m for cls in own for m in (*vars(cls), *inspect.get_annotations(cls))}
            for member in members:
                if not member.startswith("_"):
                    yield from signature_of(f"{name}.{member}", getattr(public, member, None))


def learning_names():
    for name in cpssim.envs.__all__:
        yield from signature_of(f"envs.{name}", getattr(cpssim.envs, name))
    yield from (f"python envs.Turn.{field}" for field in cpssim.envs.Turn._fields)
    yield from (f"environment {name}" for name in gymnasium.registry if name.startswith("cpssim/"))


def signature_of(name, value):
    yield f"python {name}"
    function = value.__init__ if inspect.isclass(value) else value
    if inspect.isfunction(function) and function.__module__.startswith("cpssim"):
        parameters = inspect.signature(function).parameters.values()
        for place, parameter in enumerate(p for p in parameters if p.name != "self"):
            position = "" if parameter.kind == parameter.KEYWORD_ONLY else f"{place + 1}: "
            yield f"python {name}({position}{parameter.name})"


def surface():
    reference = runpy.run_path(HERE.parents[1] / "docs" / "reference.py")
    lines = {*python_names(), *learning_names()}
    for name, command in reference["commands"]().items():
        flags = [flag for parameter in command.params for flag in parameter.opts]
        lines |= {f"command {name}", *(f"command {name} {f}" for f in flags if f[0] == "-")}
    for place, kind, cls in reference["key_tables"]():
        table = f"key {place or 'top'}{f'({kind})' if kind else ''}"
        lines |= {table, *(f"{table} {name}" for name in keys_of(cls))}
    return lines | {f"scenario {path.stem}" for path in HERE.parents[1].glob("scenarios/*.toml")}


def test_the_public_surface():
    """Of a class's members, only those that the manual describes are promised."""
    promised, offered = set((HERE / "surface.txt").read_text().splitlines()), surface()
    assert sorted(promised - offered) == [], "these were released, and must keep working"
    new = [line for line in offered - promised if "." not in line or not line.startswith("python")]
    assert sorted(new) == [], "if these are meant to be public, add them"


@pytest.mark.slow
def test_a_result_of_format_1_opens_whole(tmp_path, cli):
    folder = shutil.copytree(HERE / "format1" / "result", tmp_path / "old")
    result = cpssim.load_result(folder)
    for name in ("runs", "trace"):
        stored = pd.read_csv(folder / f"{name}.csv")
        pd.testing.assert_frame_equal(getattr(result, name)[stored.columns], stored)
    stored = pd.read_parquet(folder / "curves.parquet")
    pd.testing.assert_frame_equal(result.curves[stored.columns], stored)
    assert result.summary.mse.tolist() == pytest.approx(pd.read_csv(folder / "summary.csv").mse)
    cli("report", "old")
    assert "Newton" in (folder / "report.html").read_text("utf-8")


def test_a_scenario_of_format_1_means_the_same():
    stored = cpssim.load_result(HERE / "format1" / "result")
    again = cpssim.run(HERE / "format1" / "scenario.toml", trace=True)
    columns = stored.trace.columns
    pd.testing.assert_frame_equal(again.trace[columns], stored.trace, rtol=1e-6, atol=1e-6)


def test_a_folder_of_the_first_release_is_resumed(tmp_path):
    folder = shutil.copytree(HERE / "format1" / "result", tmp_path / "old")
    resumed = cpssim.run(HERE / "format1" / "scenario.toml", out=folder, resume=True)
    assert resumed.manifest["versions"]["cpssim"] == "0.1.0"
