import gc
import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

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
