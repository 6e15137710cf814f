"""A forgotten return is a valid answer, so it gets a warning."""

# ruff: noqa: RET503

import pytest
from support import example, quietly

import cpssim


class Forgetful(cpssim.Attacker):
    def tamper(self, message, rng):
        if rng.random() < 0.2:
            return 1 - message.bit


class Dropping(cpssim.Attacker):
    def tamper(self, message, rng):
        if rng.random() < 0.2:
            return None
        return message.bit


class Mute(cpssim.Detector):
    def alarm(self, reading, estimator):
        self.late = reading.step > 10


class Sparing(cpssim.Detector):
    def alarm(self, reading, estimator):
        if reading.step > 10:
            return True


@pytest.mark.parametrize(
    ("tables", "said"),
    [
        ({"attacker": Forgetful}, ["Forgetful.tamper"]),
        ({"detectors": [Mute, Sparing]}, ["Mute.alarm"]),
        ({"attacker": Dropping}, []),
    ],
)
def test_only_a_forgotten_return_is_warned_of(tables, said):
    warnings = quietly(example(steps=20, **tables)).manifest["warnings"]
    assert [text.split()[0] for text in warnings if "return" in text] == said
