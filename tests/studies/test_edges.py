"""At the edges, θ̂ is finite, what is undefined is empty, and a warning names the cause."""

import numpy as np
import pytest
from support import example

import cpssim

EDGES = {
    "input is zero": {"controller.std": 0.0, "steps": 20_000},
    "never crosses the threshold": {"sensor.threshold": 1000.0},
    "Every measurement was dropped": {"attacker": {"kind": "drop", "rate": 1.0}},
    "One step": {"steps": 1},
    "one run": {"runs": 1},
    "p = q = 1": {"attacker.p": 1.0, "attacker.q": 1.0},
    "p + q = 1": {"attacker.p": 0.7},
}


@pytest.mark.slow
@pytest.mark.parametrize("controller", ["excite", "track"])
@pytest.mark.parametrize("kind", ["gradient", "newton", "joint"])
@pytest.mark.parametrize("cause", EDGES)
def test_an_edge(cause, kind, controller):
    scenario = example(EDGES[cause], estimator={"kind": kind})
    if controller == "track" and cause != "input is zero":
        scenario = scenario.replace(controller={"kind": "track", "reference": 1.0})
    with pytest.warns(cpssim.CpssimWarning) as warnings:
        result = cpssim.run(scenario)
    assert any(cause in str(warning.message) for warning in warnings)
    assert np.isfinite(result.runs[["theta_1", "theta_2", "squared_error"]]).all(axis=None)
    endless = result.runs.columns[np.isinf(result.runs).any()].tolist()
    undetermined = (kind, cause) == ("joint", "never crosses the threshold")
    assert endless == (["theta_1_se", "theta_2_se"] if undetermined else [])
    assert np.isnan(result.summary.mse_se[0]) == (cause == "one run")
    assert np.isnan(result.summary.p_hat[0]) == ("dropped" in cause or cause == "One step")


def test_a_link_that_a_class_blinds_is_noticed_by_its_probes():
    class Coin(cpssim.Attacker):
        def tamper(self, message, rng):
            return rng.integers(2)

    with pytest.warns(cpssim.CpssimWarning, match=r"cannot tell p \+ q from 1"):
        cpssim.run(example(attacker=Coin, runs=8))
