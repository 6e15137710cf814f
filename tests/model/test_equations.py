"""The simulated system against the model's own equations."""

import numpy as np
import pytest
from scipy import signal, stats
from support import example, quietly

import cpssim

STEPS = 20_000


def long_trace(changes=None):
    return quietly(example(changes, steps=STEPS, runs=1), trace=True).trace


def test_the_output_is_the_filtered_input_plus_noise():
    theta = [0.5, 2.0, -1.0]
    trace = long_trace({"plant.theta": theta, "plant.noise.std": 0.5})
    noise = trace.y - signal.lfilter(theta, 1, trace.u)
    assert stats.kstest(noise, stats.norm(scale=0.5).cdf).pvalue > 1e-4
    assert abs(np.corrcoef(noise, trace.u)[0, 1]) < 4 / STEPS**0.5
    assert (trace.bit_sent == (trace.y <= 1)).all()
    assert trace.phi_3.tolist() == [0, 0, *trace.u[:-2]]


def test_any_scipy_noise_with_a_scale_that_varies():
    scale = {"kind": "power", "value": 3.0, "decay": 0.25}
    trace = long_trace({"plant.noise": {"kind": "t", "df": 4, "scale": scale}})
    noise = (trace.y - 3 * trace.phi_1 + trace.phi_2) / (3 * trace.step**-0.25)
    assert stats.kstest(noise, stats.t(4).cdf).pvalue > 1e-4


def test_the_excitation_decays():
    trace = long_trace({"controller.std": 2.0, "controller.decay": 0.125})
    assert stats.kstest(trace.u / (2 * trace.step**-0.125), "norm").pvalue > 1e-4


@pytest.mark.parametrize("kind", ["bit", "probe"])
@pytest.mark.parametrize(("sent", "rate"), [(1, 0.2), (0, 0.3)])
def test_flips_come_at_their_rates(kind, sent, rate):
    trace = long_trace()
    flipped = trace[f"{kind}_received"][trace[f"{kind}_sent"] == sent] != sent
    assert abs(flipped.mean() - rate) < 4 * (rate * (1 - rate) / len(flipped)) ** 0.5


def test_the_order_of_events():
    """Step k: u_k, then its probe at k + ½, then its measurement at k + 1, then u_{k+1}."""
    log = []

    class Input(cpssim.Controller):
        def control(self, step, regressor, estimator, rng):
            log.append(("input", step))
            return step

    class Listener(cpssim.Attacker):
        def tamper(self, message, rng):
            log.append((*message[1:5], message.regressor.tolist()))
            return message.bit

    class Centre(cpssim.Estimator):
        def prepare(self, setup):
            self.theta = np.zeros(setup.size)

        def update(self, reading):
            log.append(("measurement" if reading.probe is None else "probe", reading.step))

    insertion = {"period": 3, "zeros": [1], "ones": [3]}
    roles = {"controller": Input, "attacker": Listener, "estimator": Centre}
    quietly(example(steps=2, runs=1, insertion=insertion, **roles))
    assert log == [
        ("input", 1),
        (1, 1.5, 0, True, [1, 0]),
        ("probe", 1),
        (1, 2.0, 1, False, [1, 0]),
        ("measurement", 1),
        ("input", 2),
        (2, 3.0, 2, False, [2, 1]),
        ("measurement", 2),
    ]


def test_regret_and_error_follow_from_the_trace():
    result = quietly(example({"estimator.initial": [1.0, 1.0]}, runs=1), trace=True)
    errors = np.vstack([[1, 1], result.trace[["theta_1", "theta_2"]]]) - [3, -1]
    misses = (errors[:-1] * result.trace[["phi_1", "phi_2"]]).sum(axis=1)
    assert result.runs.regret[0] == pytest.approx((misses**2).sum())
    assert result.runs.squared_error[0] == pytest.approx(errors[-1] @ errors[-1])
