"""What links do to bits, and what the centre makes of them."""

import numpy as np
import pandas as pd
import pytest

import cpssim

pytestmark = pytest.mark.filterwarnings("ignore:With one run")

THETA = ["theta_1", "theta_2"]
FLIP = {"p": 0.2, "q": 0.3}


def run(scenario, **options):
    return cpssim.run(scenario, workers=1, **options)


def test_a_network_of_one_link_gives_the_numbers_of_a_plain_scenario(scenario, network):
    plain = run(scenario(attacker=FLIP)).runs
    linked = scenario(network("a", ("a", "centre", {"attacker": FLIP})))
    for engine in ("compiled", "events"):
        runs = run(linked, engine=engine).runs
        pd.testing.assert_frame_equal(runs[plain.columns], plain, rtol=1e-9)
    assert run(scenario(attacker=FLIP)).links is None


@pytest.mark.slow
def test_two_attacked_links_compose_as_their_transition_matrices_multiply(scenario, network):
    first, second = {"p": 0.1, "q": 0.35}, {"p": 0.3, "q": 0.05}
    table = network("a", ("a", "r", {"attacker": first}), ("r", "centre", {"attacker": second}))
    result = run(scenario(table, estimator={"kind": "gradient"}), steps=20_000, runs=1)

    def matrix(p, q):
        return np.array([[1 - q, q], [p, 1 - p]])

    both, probes = matrix(**first) @ matrix(**second), 5_000
    for name, rate in (("p_hat", both[1, 0]), ("q_hat", both[0, 1])):
        error = np.sqrt(rate * (1 - rate) / probes)
        assert result.runs[name][0] == pytest.approx(rate, abs=4 * error)
    assert result.links["p"].tolist() == pytest.approx([0.1, 0.3], abs=0.02)
    assert result.links["q"].tolist() == pytest.approx([0.35, 0.05], abs=0.02)
    assert result.links["group"].tolist() == [1, 1]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["gradient", "newton", "joint"])
@pytest.mark.parametrize("delay", [0.25, 7, 399])
def test_a_pure_delay_leaves_an_open_loop_estimate_as_it_was(scenario, network, kind, delay):
    def estimates(delay):
        table = network("a", ("a", "centre", {"attacker": FLIP, "delay": delay}))
        return run(scenario(table, estimator={"kind": kind}), engine="events").runs

    late, prompt = estimates(delay), estimates(0)
    assert (late["measurements_received"] == 400).all()
    np.testing.assert_array_equal(late[[*THETA, "p_hat"]], prompt[[*THETA, "p_hat"]])


def test_reordered_bits_come_with_the_regressor_of_their_own_step(scenario, network):
    heard = []

    class Listener(cpssim.Estimator):
        def prepare(self, setup):
            self.theta = np.zeros(setup.size)

        def update(self, reading):
            if reading.probe is None:
                heard.append((reading.step, reading.bit, *reading.regressor))

    table = network("a", ("a", "r", {"jitter": 9}), ("r", "centre", {"delay": 2, "jitter": 4}))
    trace = run(scenario(table, estimator=Listener), runs=1, trace=True).trace
    assert heard != sorted(heard)
    np.testing.assert_array_equal(sorted(heard), trace[["step", "bit_sent", "phi_1", "phi_2"]])


@pytest.mark.slow
def test_losses_multiply_along_a_route_and_blame_nobody(scenario, network):
    table = network("a", ("a", "r", {"loss": 0.2}), ("r", "centre", {"loss": 0.5}))
    runs = run(scenario(table), steps=4_000).runs
    assert runs["measurements_received"].mean() == pytest.approx(1_600, abs=4 * np.sqrt(960 / 2))
    assert runs["link_1_named"].tolist() == [0, 0]


def test_an_uplink_delay_makes_the_controller_act_on_older_bits(scenario):
    def inputs(delay, **tables):
        delayed = scenario({"uplink": {"delay": delay}}, attacker=FLIP, **tables)
        return run(delayed, runs=1, trace=True).trace["u"].to_numpy(float)

    class Counter(cpssim.Estimator):
        def prepare(self, setup):
            self.theta = np.zeros(setup.size)

        def update(self, reading):
            self.theta[0] += reading.probe is None

    class Echo(cpssim.Controller):
        def control(self, step, regressor, estimator, rng):
            return estimator.theta[0]

    np.testing.assert_array_equal(inputs(5), inputs(0))
    heard = inputs(5, estimator=Counter, controller=Echo)
    np.testing.assert_array_equal(heard, np.maximum(np.arange(400) - 5, 0))


def test_sensors_have_their_own_thresholds_and_independent_noise(scenario, network):
    sensors = [{"name": "a", "threshold": -2.0}, {"name": "b", "noise": {"std": 3.0}}]
    table = network(sensors, ("a", "centre"), ("b", "centre"))
    trace = run(scenario(table), steps=2_000, runs=1, trace=True).trace
    noises = []
    for (_, rows), threshold in zip(trace.groupby("sensor"), (-2.0, 1.0), strict=True):
        assert (rows["bit_sent"] == (rows["y"] <= threshold)).all()
        noises.append((rows["y"] - 3 * rows["phi_1"] + rows["phi_2"]).to_numpy(float))
    assert np.std(noises, axis=1) == pytest.approx([1, 3], rel=4 / np.sqrt(4_000))
    assert abs(np.corrcoef(noises)[0, 1]) < 4 / np.sqrt(2_000)


def test_a_blinded_route_gets_no_weight_and_its_link_is_named(scenario, network):
    honest = [(name, "centre") for name in "abcd"]
    blinded = ("e", "centre", {"attacker": {"p": 0.5, "q": 0.5}})
    five = run(scenario(network("abcde", *honest, blinded)), steps=1_000, runs=12)
    four = run(scenario(network("abcd", *honest)), steps=1_000, runs=12)
    # The four share their noise in both studies, so the fifth is all that differs.
    moved = ((five.runs[THETA] - four.runs[THETA]) ** 2).sum(axis=1).mean()
    assert moved < 0.1 * four.summary["mse_bound"][0]
    assert five.summary["mse_bound"][0] == pytest.approx(four.summary["mse_bound"][0], rel=1e-6)
    assert five.links["named"].tolist() == [0, 0, 0, 0, 1]
