import numpy as np
import pytest
from report.drawn import legend, plots, study

import cpssim


class Meddler(cpssim.Attacker):
    def tamper(self, message, rng):
        return (message.bit, 1 - message.bit, None)[rng.integers(3)]


def marks(figure, wanted):
    lines = [one for axes in figure.axes for one in axes.lines if wanted(one)]
    return {tuple(point) for one in lines for point in one.get_xydata().tolist()}


def is_zero(line):
    """The glyph of a 0 has two outlines, and that of a 1 has one."""
    marker = line.get_marker()
    return not isinstance(marker, str) and np.sum(marker.codes == marker.MOVETO) == 2


@pytest.mark.filterwarnings("ignore:In every run the probes cannot tell")
def test_the_strip_shows_the_traced_bits():
    scenario = cpssim.load_scenario("example2").replace(attacker=Meddler())
    result = cpssim.run(scenario, steps=40, runs=2, workers=1, trace=True)
    expected = {name: set() for name in ("probe", "measurement", "flipped", "dropped", "zero")}
    for row in result.trace.itertuples():
        for kind, place, sent, received in (
            ("probe", row.step - 0.25, row.probe_sent, row.probe_received),
            ("measurement", row.step + 0.25, row.bit_sent, row.bit_received),
        ):
            for height, bit in ((1, sent), (0, received)):
                if not np.isnan(bit):
                    expected[kind].add((place, height))
                if bit == 0:
                    expected["zero"].add((place, height))
            if not np.isnan(sent) and np.isnan(received):
                expected["dropped"].add((place, 0))
            if sent + received == 1:
                expected["flipped"].add((place, 0.5))
    assert all(expected.values())
    strip = plots(result)["bits"]
    assert marks(strip.figure, is_zero) == expected.pop("zero")
    for label, places in expected.items():
        assert marks(strip.figure, lambda one, label=label: one.get_label() == label) == places
    assert f"60 sent, {len(expected['flipped'])} flipped" in strip.caption


@pytest.mark.parametrize(
    ("changes", "keys"),
    [
        ({"attacker": None}, ["measurement", "probe"]),
        ({"insertion": None, "estimator.rates": "known"}, ["measurement", "flipped"]),
    ],
)
def test_the_legend_names_only_what_is_there(changes, keys):
    assert legend(study(changes).plot("bits")) == keys
