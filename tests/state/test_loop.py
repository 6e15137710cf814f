"""The closed loop with a state: its equations, its scores, and the agreement of the engines."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, linalg, signal, stats
from state_plants import PENDULUM, REACTOR, TANKS, Bursts, scalar
from support import quietly

import cpssim
from cpssim.scenario.model import cells_of

NO_THETA = {"sensor": None, "estimator": None, "attacker": None, "insertion": None}


def run(plant, steps=300, runs=1, engine="events", **tables):
    scenario = cpssim.Scenario(plant=plant, steps=steps, runs=runs, **tables)
    return quietly(scenario, trace=True, engine=engine)


def states(trace, suffix="_true"):
    first = trace[trace.sensor == 1] if "sensor" in trace else trace
    return first.filter(regex=rf"^state_\d+{suffix}$").to_numpy()


def inputs(trace):
    return (trace[trace.sensor == 1] if "sensor" in trace else trace).filter(regex="^u").to_numpy()


def sampled(plant):
    matrices = (*(np.array(plant[name], float) for name in "abc"), 0)
    return signal.cont2discrete(matrices, plant["sample_time"])[:3]


@pytest.mark.parametrize("late", [0, 1], ids=["bare", "covert"])
def test_soi_and_lqr_follow_the_published_recursions(late):
    weights = {"state_weight": [1, 2, 3, 4], "input_weight": 0.5}
    result = run(REACTOR, estimator="soi", controller=weights, insertion="covert" if late else None)
    (a, b, c), trace = sampled(REACTOR), result.trace
    q, r, noise = np.diag([1.0, 2, 3, 4]), 0.5 * np.eye(2), 1e-4 * np.eye(4)
    cost = linalg.solve_discrete_are(a, b, q, r)
    gain = np.linalg.solve(r + b.T @ cost @ b, b.T @ cost @ a)
    bits, levels = (trace[name].to_numpy().reshape(-1, 2) for name in ("bit_received", "threshold"))
    estimates, applied = states(trace, ""), inputs(trace)
    mean, covariance = np.zeros(4), noise + 1e-4 * np.eye(4)
    for k in range(len(bits) - 1 - late):
        for row, bit, level in zip(c, bits[k], levels[k], strict=True):
            spread = np.sqrt(row @ covariance @ row + 1e-4)
            gap = (level - row @ mean) / spread
            part = stats.truncnorm(*((-np.inf, gap) if bit else (gap, np.inf)))
            towards = covariance @ row / spread
            mean = mean + towards * part.mean()
            covariance = covariance - np.outer(towards, towards) * (1 - part.var())
        mean, covariance = a @ mean + b @ applied[k], a @ covariance @ a.T + noise
        shown = a @ mean + b @ applied[k + 1] if late else mean
        assert estimates[k + 1 + late] == pytest.approx(shown, abs=1e-8)
    assert applied == pytest.approx(-estimates @ gain.T, abs=1e-9)
    assert levels == pytest.approx(estimates @ c.T, abs=1e-12)
    assert (bits == (trace.y <= trace.threshold).to_numpy().reshape(-1, 2)).all()
    true, row = states(trace), result.runs.iloc[0]
    assert row.state_mse == pytest.approx(np.sum((true - estimates) ** 2, axis=1).mean())
    costs = np.sum(true @ q * true, axis=1) + np.sum(applied @ r * applied, axis=1)
    assert row.control_cost == pytest.approx(costs.mean())


def test_the_noises_have_their_covariances():
    noise, steps = np.array([[2.0, -1.0], [-1.0, 0.5]]), 4000  # singular
    plant = {"a": [[0.5, 0.1], [0, 0.7]], "b": [0, 1], "c": [1, 2], "d": 3, "offset": 7.0}
    trace = run(plant | {"process_noise": noise, "initial": [4, 5]}, steps).trace
    true, applied = states(trace), inputs(trace)
    assert true[0].tolist() == [4, 5]
    disturbances = true[1:] - true[:-1] @ np.array(plant["a"]).T - applied[:-1] * [0, 1]
    assert np.cov(disturbances.T) == pytest.approx(noise, rel=4 * np.sqrt(2 / steps))
    errors = trace.y - true @ [1, 2] - 3 * applied[:, 0] - 7
    assert stats.kstest(errors, "norm").pvalue > 1e-3


def test_a_seed_keeps_its_noise_whatever_the_defence():
    def disturbances(**tables):
        trace = run(scalar(0.9), **tables).trace
        return states(trace)[1:] - 0.9 * states(trace)[:-1] - inputs(trace)[:-1]

    attacked = disturbances(estimator="soi", insertion="covert", attacker={"p": 0.2})
    assert disturbances() == pytest.approx(attacked, abs=1e-12)
    assert attacked[:2, 0] == pytest.approx([-0.32770869, 1.23175845])  # as released


@pytest.mark.parametrize("kind", ["pendulum", "four-tanks"])
def test_the_physics_against_another_integrator(kind):
    start = [0.1, 0, 0.3, 0] if kind == "pendulum" else [18, 5, 3, 1]
    scenario = cpssim.Scenario(plant={"kind": kind, "initial": start, "process_noise": 0})
    trace = quietly(scenario.replace(steps=100, runs=1), trace=True, engine="events").trace
    plant = cpssim.Simulation(scenario).plant
    for state, held, following in zip(
        states(trace), inputs(trace), states(trace)[1:], strict=False
    ):
        slope = lambda t, x: plant.derivative(1, x, held)  # noqa: E731, B023
        exact = integrate.solve_ivp(slope, (0, plant.sample_time), state, rtol=1e-10, atol=1e-12)
        assert following == pytest.approx(exact.y[:, -1], abs=1e-5)


def test_the_linearisations_are_the_textbooks():
    pendulum, tanks = (
        cells_of(cpssim.Scenario(plant=kind))[0].system.setup.model
        for kind in ("pendulum", "four-tanks")
    )
    for found, wanted in zip((pendulum.a, pendulum.b, pendulum.c), sampled(PENDULUM), strict=True):
        assert found == pytest.approx(wanted, abs=1e-6)
    assert tanks.operating_state == pytest.approx([12.26, 12.78, 1.63, 1.41], abs=0.005)
    assert np.abs(tanks.drift).max() < 1e-12
    assert tanks.a == pytest.approx(sampled(TANKS)[0], abs=0.002)
    assert tanks.b == pytest.approx(sampled(TANKS)[1], abs=0.001)


def test_lqr_reaches_a_reference_within_its_limits():
    rise = {"kind": "step", "before": 6.0, "after": 7.0, "start": 500}
    result = run("four-tanks", 2500, controller={"reference": [rise, 6.5], "limit": [0, 4.5]})
    applied, levels = inputs(result.trace), states(result.trace)[:, :2]
    assert applied.min() >= 0
    assert applied.max() == 4.5
    assert levels[300:500].mean(axis=0) == pytest.approx([12, 13], abs=0.15)
    assert levels[1000:].mean(axis=0) == pytest.approx([14, 13], abs=0.1)


def test_a_run_that_diverges_is_an_outcome():
    plant = scalar(1.1, safe=[-20, 20], divergence_limit=1e4)
    result = run(plant, 600, 3, attacker={"p": 1, "q": 1, "start": 200})
    row, true = result.runs.iloc[0], states(result.trace)[:, 0]
    assert result.summary.failed_runs[0] == 0
    assert result.summary.diverged[0] == 3
    assert 200 < row.first_unsafe_step < row.last_step == len(true) < 600
    assert 1e4 / 2 < np.abs(true).max() <= 1e4
    assert row.first_unsafe_step == 1 + np.argmax(np.abs(true) > 20)
    assert row.unsafe_share == pytest.approx((np.sum(np.abs(true) > 20) + 600 - len(true)) / 600)
    assert np.isfinite(result.summary[["state_mse", "control_cost"]]).all(axis=None)
    assert np.isinf(result.summary[["state_mse_median", "control_cost_median"]]).all(axis=None)
    assert result.curves.diverged_mean.iloc[[0, -1]].tolist() == [0, 1]
    assert any("diverged in every run" in text for text in result.manifest["warnings"])


def test_leaving_the_safe_set_is_no_divergence():
    row = run(scalar(0.9, safe=[-1, "inf"])).runs.iloc[0]
    assert (row.diverged, row.last_step) == (0, 300)
    assert 0.1 < row.unsafe_share < 0.5


def test_a_simulation_shows_the_state_and_ends_at_a_divergence():
    scenario = cpssim.Scenario(plant=scalar(1.1), steps=500, estimator="soi")
    for engine in ("events", "compiled"):
        simulation = cpssim.Simulation(scenario, engine=engine, trace=True)
        simulation.step(50)
        seen = simulation.plant.state.copy(), simulation.estimator.state.copy()
        simulation.step(1)
        simulation.plant.state[:] = 500.0  # a shove from which soi cannot recover
        simulation.step(449)
        assert simulation.ended
        assert simulation.now < 200
        with pytest.raises(cpssim.InputError, match="diverged"):
            simulation.step()
        with pytest.warns(cpssim.CpssimWarning, match="diverged"):
            trace = simulation.run().trace
        assert (states(trace)[50], states(trace, "")[50]) == seen


def network(delay, jitter, loss, lead):
    link = {"to": "centre", "delay": delay, "jitter": jitter, "loss": loss}
    return {
        "sensors": [{"name": "a", "output": 2}, {"name": "b", "output": 1, "watermark": 0.3}],
        "links": [link | {"from": "a", "attacker": {"p": 0.1}}, link | {"from": "b", "delay": 0}],
        "uplink": {"delay": lead},
    }


ATTACKERS = [
    {"p": 1.0, "q": 1.0, "start": 100},
    {
        "kind": "bias",
        "shift": [0.05, {"kind": "ramp", "before": 0, "after": 1, "start": 9, "stop": 90}],
    },
    {"kind": "replay", "steps": 50, "start": 100, "budget": 0.2},
    {"kind": "drop", "rate": 1.0, "when": {"above": 0.02}},
    Bursts("blind"),
]


@pytest.mark.slow
@pytest.mark.parametrize("attacker", ATTACKERS)
@pytest.mark.parametrize("insertion", ["covert", "periodic"])
def test_the_engines_agree(alike, attacker, insertion):
    plant = REACTOR | {"divergence_limit": 3.0}
    tables = {"plant": plant, "attacker": attacker, "insertion": insertion, "detectors": "residual"}
    alike(**NO_THETA | tables | {"steps": 1100, "sensor": {"watermark": 0.5}})


@pytest.mark.slow
@given(st.floats(0, 6), st.floats(0, 4), st.floats(0, 0.9), st.integers(0, 3), st.integers(0, 99))
def test_the_engines_agree_on_a_network(delay, jitter, loss, lead, seed):
    tables = {"network": network(delay + 0.1, jitter, loss, lead), "insertion": "covert"}
    plant = REACTOR | {"divergence_limit": 0.4}  # so that many end with bits in flight
    plain, fast = (run(plant, 80, 2, e, seed=seed, **tables) for e in ("events", "compiled"))
    for table in ("runs", "trace", "curves"):
        assert getattr(plain, table).equals(getattr(fast, table))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["pendulum", "four-tanks"])
def test_the_engines_agree_on_the_physics(alike, kind):
    alike(**NO_THETA | {"plant": kind, "insertion": "covert", "attacker": ATTACKERS[0]})


@pytest.mark.slow
def test_the_engines_agree_on_many_outputs(alike):
    """Their parts are handed to compiled code one by one."""
    plant = scalar(0.9, c=[[1.0 + 0.1 * i] for i in range(12)])
    alike(plant=plant, sensor=None, estimator=None, steps=60)
