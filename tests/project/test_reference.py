"""Every public Python name has a NumPy-style docstring, whose examples run."""

import doctest
import inspect
import re
import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import cpssim

SOURCE = Path(__file__).parents[2] / "docs" / "sphinx" / "docstrings.py"
reference = SimpleNamespace(**runpy.run_path(SOURCE))
NAMES = reference.public_names()
METHODS = [f"{name}.{method}" for name in NAMES for method in reference.methods(name)]


def described(name, *titles):
    found = reference.docstring(name)
    entries = (reference.entries(found.get(title, "")) for title in titles)
    return {entry for section in entries for entry in section}


@pytest.mark.parametrize("name", NAMES + METHODS)
def test_it_has_its_parameters_results_and_example(name):
    value, found = reference.named(name), reference.docstring(name)
    assert found.get(""), "it needs a summary"
    taken = set(reference.parameters(value))
    assert described(name, "Parameters") <= taken
    assert taken <= described(name, "Parameters", "Attributes")
    if inspect.isfunction(value) and inspect.signature(value).return_annotation is not None:
        assert "Returns" in found
    attributes = set(reference.members(name)) - set(reference.methods(name))
    assert attributes <= described(name, "Attributes")
    if name in METHODS and "Examples" not in found:
        cls, method = name.rsplit(".", 1)
        example = reference.docstring(cls).get("Examples", "")
        assert re.search(rf"(\.|def ){method}\(", example), "give it an example, or its class one"
    elif name != "envs":  # which only holds names
        assert ">>> " in found.get("Examples", "")


EXAMPLES = {reference.docstring(name).get("Examples"): name for name in NAMES + METHODS}


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for text, name in EXAMPLES.items() if text])
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {one.rpartition(".")[2]: reference.named(one) for one in NAMES}
    names |= {"cpssim": cpssim, "np": np, "__name__": "__main__"}
    text = reference.docstring(name)["Examples"]
    example = doctest.DocTestParser().get_doctest(text, names, name, None, 0)
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS)
    assert runner.run(example).failed == 0
