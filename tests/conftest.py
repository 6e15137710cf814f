import gc
import importlib
import os
import pkgutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import HealthCheck, is_hypothesis_test, settings

ROOT = Path(__file__).parent.parent
UNDER_JOINT = {
    "plant": {"theta": [3.0, -1.0]},
    "sensor": {"threshold": 1.0},
    "insertion": {"kind": "periodic"},
    "estimator": {"kind": "joint", "bounds": [-6.0, 6.0]},
    "controller": {"kind": "excite", "std": 2**0.5},
}

# Tests run side by side, where a library's own threads would only fight over the cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")
# Compiling makes millions of lasting objects, which the collector would keep going over.
gc.set_threshold(50_000, 20, 100)

settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


def pytest_collection_finish(session):
    """Load all of cpssim, since Hypothesis mixes the constants of loaded modules into its examples.

    They would otherwise depend on which tests a worker had happened to run.
    """
    import cpssim

    if any(is_hypothesis_test(getattr(item, "obj", None)) for item in session.items):
        for module in pkgutil.walk_packages(cpssim.__path__, "cpssim."):
            with suppress(ImportError):  # it needs an extra
                importlib.import_module(module.name)


def _unloading_plug_ins():
    """For the same reason, and since tests give their helper modules the same names."""
    from cpssim.scenario.helpers import is_users_module

    before = set(sys.modules)
    yield
    for name in sys.modules.keys() - before:
        if is_users_module(sys.modules[name]):
            del sys.modules[name]


plug_ins_of_a_test = pytest.fixture(_unloading_plug_ins, autouse=True)
plug_ins_of_a_file = pytest.fixture(_unloading_plug_ins, autouse=True, scope="module")


@pytest.fixture(scope="session")
def shared_data():
    """The folder of public logs, which are not ours to ship."""
    folder = Path(os.environ.get("CPSSIM_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the public logs are not here; set CPSSIM_DATA to the folder that holds them")
    return folder


@pytest.fixture
def cli(tmp_path):
    """Run the command in a scratch folder, as a user would, and check its exit status."""

    def run(*arguments, status=0):
        command = [sys.executable, "-m", "cpssim", *map(str, arguments)]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, encoding="utf-8")
        assert done.returncode == status, done.stderr
        assert "Traceback" not in done.stderr
        return done

    return run


@pytest.fixture
def alike(monkeypatch):
    """Check that a study runs compiled to its end, and gives what the events engine gives."""

    import pandas as pd
    from support import example, quietly

    import cpssim.engines.compiled  # after the threads are limited

    def repeated(*arguments):
        raise AssertionError("a run was repeated in Python")

    def check(changes=None, **tables):
        scenario = example(changes, **{"steps": 400, "runs": 2} | tables)
        with monkeypatch.context() as patch:
            patch.setattr(cpssim.engines.compiled, "run_events", repeated)
            fast = quietly(scenario, trace=True)
        plain = quietly(scenario, trace=True, engine="events")
        assert fast.summary.engine[0] == "compiled"
        for table in ("runs", "trace"):
            pd.testing.assert_frame_equal(
                getattr(fast, table), getattr(plain, table), rtol=1e-9, atol=1e-9
            )
        return fast

    return check


@pytest.fixture
def play():
    """Run the paper's Example 1 under `joint`, with some tables replaced."""
    from support import quietly

    import cpssim

    def run(steps, runs=1, engine="auto", trace=False, **tables):
        scenario = cpssim.Scenario(**UNDER_JOINT | tables, steps=steps, runs=runs)
        return quietly(scenario, engine=engine, trace=trace)

    return run


@pytest.fixture
def traced(play):
    """One run's trace, indexed by step."""
    return lambda steps, **tables: play(steps, trace=True, **tables).trace.set_index("step")
