import pandas as pd
import pytest
from support import example, quietly

import cpssim.engines.compiled


@pytest.fixture
def alike(monkeypatch):
    """Check that a study runs compiled to its end, and gives what the events engine gives."""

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
