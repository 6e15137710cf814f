import numpy as np
import pytest

from cpssim.logs.codes import codes_in

RNG = np.random.default_rng(0)
READINGS = RNG.normal(300, 40, 5000)


def with_codes(values, share, *codes):
    column = np.array(values, dtype=float)
    count = int(share * len(column))
    column[:count] = np.resize(codes, count)
    column[-50:] = np.nan
    return column


@pytest.mark.parametrize("share", [0.005, 0.02, 0.2])
@pytest.mark.parametrize("codes", [[3012.8], [-150.0], [65534, 65535], [-200, 1650]])
@pytest.mark.parametrize("readings", [READINGS, READINGS.round(-1)], ids=["fine", "coarse"])
def test_a_repeated_value_far_from_the_rest_is_a_code(readings, codes, share):
    assert codes_in(with_codes(readings, share, *codes)) == codes


@pytest.mark.parametrize(
    "column",
    [
        READINGS,
        np.full(9, np.nan),
        RNG.choice([0.0, 255.0], 5000, p=[0.9, 0.1]),
        RNG.choice([1.0, 2.0, 3.0, 100.0], 5000, p=[0.3, 0.3, 0.3, 0.1]),
        with_codes(RNG.uniform(800, 1200, 5000), 0.1, 0),
        with_codes(READINGS, 0.0002, 5000),
        np.minimum(READINGS, 350),
        RNG.lognormal(0, 1.5, 5000).round(),
        (READINGS + 3000 * (RNG.random(5000) < 0.1)).round(-1),
    ],
    ids=["plain", "empty", "switch", "gears", "rest", "spike", "clipped", "tail", "two ranges"],
)
def test_a_signal_is_no_code(column):
    assert codes_in(column) == []


def test_the_note_names_a_code_so_that_the_option_matches_it(read):
    text = "x\n" + "\n".join(map(str, with_codes(READINGS, 0.02, 3012.8)[:1000]))
    assert "--missing 3012.8." in read(text).notes[-1]
    assert np.isnan(read(text, missing=["3012.8"]).numbers("x")).sum() == 100
