"""Plants of high order, against SciPy's chains of second-order sections."""

import itertools
import json

import control
import numpy as np
import pytest
from scipy import signal

import cpssim
from cpssim.errors import InputError
from cpssim.scenario.model import cells_of

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(cuts off|identified|one run|never|cannot reach|too few)"
)

FAMILIES = ["butter", "cheby1", "cheby2", "ellip", "bessel"]
BANDS = [
    ("lowpass", 0.01),
    ("lowpass", 0.05),
    ("highpass", 0.02),
    ("highpass", 0.9),
    ("bandpass", [0.05, 0.1]),
    ("bandstop", [0.3, 0.4]),
]
ORDER = 64


def design(family, order, band, output, analog=False):
    kind, edges = band
    return signal.iirfilter(order, edges, 1, 50, kind, analog, family, output)


def built(plant):
    return cells_of(cpssim.Scenario(plant=plant, estimator={"order": ORDER}))[0].system


def fraction(numerator, denominator):
    return {"numerator": numerator, "denominator": denominator}


def assert_same(system, sections, tolerance):
    # The small level keeps the filter off denormal numbers, which are slow.
    expected = signal.sosfilt(sections, signal.unit_impulse(100_000) + 1e-100)
    plant = system.plant.example
    assert (
        np.abs(plant.response(500)[0] - expected[:500]).max() < tolerance * np.abs(expected).max()
    )
    cut_off = np.sum(expected[ORDER:] ** 2) / np.sum(expected**2)
    assert plant.cut_off == pytest.approx(cut_off, abs=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_zeros_and_poles_hold_any_design(family):
    for order, band in itertools.product([1, 4, 7, 10], BANDS):
        system = built(signal.dlti(*design(family, order, band, "zpk")))
        assert_same(system, design(family, order, band, "sos"), 1e-7)


@pytest.mark.parametrize("family", FAMILIES)
def test_coefficients_are_right_or_said_not_to_hold_the_design(family):
    for order, band in itertools.product([3, 6, 7, 10], BANDS):
        try:
            system = built(fraction(*design(family, order, band, "ba")))
            said = " ".join(system.warnings)
        except InputError as error:
            said = str(error)
        if "double precision" in said:
            assert "zeros, poles and gain" in said
            assert order > 3
        else:
            assert_same(system, design(family, order, band, "sos"), 1e-3)


@pytest.mark.parametrize(("order", "edge"), [(6, 0.02), (7, 0.05)])
@pytest.mark.parametrize(
    "form",
    [
        fraction,
        signal.dlti,
        lambda *ba: signal.dlti(*ba).to_ss(),
        lambda *ba: control.tf(*ba, True),
        lambda *ba: control.ss(control.tf(*ba, True)),
    ],
)
def test_every_form_of_a_slow_filter_is_the_same_plant(form, order, edge):
    system = built(form(*signal.butter(order, edge)))
    assert_same(system, signal.butter(order, edge, output="sos"), 1e-6)
    assert "precision" not in " ".join(system.warnings)


def test_a_chain_of_sections_in_state_space_keeps_its_poles():
    sections = signal.butter(12, 0.01, output="sos")
    sections[:, :3] /= sections[:, :1] * 4000  # or SciPy drops the first numerator's terms
    stages = [control.ss(control.tf(row[:3], row[3:], True)) for row in sections]
    assert_same(built(control.series(*stages)), sections, 1e-7)


def test_coefficients_that_cannot_hold_a_design_are_refused_with_the_cure():
    with pytest.raises(InputError, match=r"denominator: cannot hold.*double precision.*zpk"):
        built(fraction(*signal.butter(10, 0.01)))
    assert "double precision" in " ".join(built(fraction(*signal.butter(8, 0.012))).warnings)


@pytest.mark.parametrize(
    ("family", "order", "band"),
    [
        ("butter", 20, ("lowpass", 1e-3)),
        ("bessel", 10, ("lowpass", 1e4)),
        ("ellip", 6, ("lowpass", 1e3)),
        ("cheby1", 7, ("highpass", 50.0)),
        ("cheby2", 9, ("bandpass", [0.02, 0.04])),
    ],
)
def test_an_analogue_design_has_its_step_response_in_any_units(family, order, band):
    zeros, poles, gain = design(family, order, band, "zpk", analog=True)
    step = 0.5 / np.max(band[1])
    # By partial fractions, H(s)/s = H(0)/s + Σ residue/(s − pole).
    others = poles[:, None] - poles + np.diag(poles)
    residues = gain * np.prod(poles[:, None] - zeros, axis=1) / np.prod(others, axis=1)
    level = gain * np.prod(-zeros) / np.prod(-poles)
    expected = (level + np.exp(step * np.outer(np.arange(200), poles)) @ residues).real
    coefficients = fraction(*design(family, order, band, "ba", analog=True))
    for plant in ({"system": signal.lti(zeros, poles, gain)}, coefficients):
        response = built(plant | {"sample_time": step}).plant.example.response(200)[0]
        np.testing.assert_allclose(np.cumsum(response), expected, atol=1e-7)


@pytest.mark.parametrize("engine", ["compiled", "events"])
def test_two_filtered_inputs_are_played_as_sosfilt_plays_them(engine):
    designs = [signal.butter(10, 0.01, output="zpk"), signal.ellip(7, 1, 50, 0.05, output="zpk")]
    plant = dict(
        zip(("zeros", "poles", "gain"), map(list, zip(*designs, strict=True)), strict=True)
    )
    scenario = cpssim.Scenario(
        plant=plant | {"noise": {"std": 1e-20}}, estimator={"kind": "gradient", "order": 1}
    )
    trace = cpssim.run(scenario, steps=1000, runs=1, engine=engine, workers=1, trace=True).trace
    expected = sum(
        signal.sosfilt(signal.zpk2sos(*one), trace[column].to_numpy(float))
        for one, column in zip(designs, ("phi_1", "phi_2"), strict=True)
    )
    np.testing.assert_allclose(trace["y"].astype(float), expected, atol=1e-10)


def test_a_result_stores_zeros_and_poles_whole(tmp_path):
    plants = [signal.dlti(*signal.butter(10, edge, output="zpk")) for edge in (0.01, 0.02)]
    for number, tables in enumerate([{"plant": plants[0]}, {"sweep": {"plant": plants}}]):
        scenario = cpssim.Scenario(estimator={"kind": "gradient"}, steps=50, runs=1, **tables)
        cpssim.run(scenario, workers=1).save(tmp_path / str(number), report=False)
    stored = json.loads((tmp_path / "0" / "manifest.json").read_text("utf-8"))["scenario"]
    assert_same(built(stored["plant"]), signal.butter(10, 0.01, output="sos"), 1e-7)
