import sys

import numpy as np
import pytest
import synthetic_logs as logs

from cpssim import InputError
from cpssim.audit.comparing import CompareOptions, Study
from cpssim.audit.features import Signals
from cpssim.audit.learning import check_features


@pytest.mark.slow
def test_a_state_depends_only_on_earlier_rows_of_its_stretch():
    pytest.importorskip("torch")
    from cpssim.audit.transformer import Transformer

    values = np.random.default_rng(0).normal(size=(200, 2)).astype(np.float32)
    starts, changed = np.repeat([0, 70], [70, 130]), values.copy()
    changed[[66, 125]] += 1
    before, after = (
        Transformer(Signals(v, starts), 4, 0)(np.arange(200)) for v in (values, changed)
    )
    moved = np.flatnonzero(np.abs(before - after).max(axis=1) > 0)
    assert moved.tolist() == [*range(66, 70), *range(125, 125 + 2 * 4 + 1)]


@pytest.mark.slow
def test_it_learns_a_delay_from_falsified_flags():
    pytest.importorskip("torch")
    table = logs.value_table(logs.frame_of(logs.delayed, 5000))
    options = CompareOptions("value", 0.5, [0.4], 0.0, "transformer", 6, ["likelihood"])
    raw, learnt = Study(table, options).run().results.to_dict("records")
    assert learnt["balanced_accuracy"] > max(0.85, raw["balanced_accuracy"] + 0.15)
    assert learnt["p_hat"] == pytest.approx(0.4, abs=0.1)


def test_without_torch_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    with pytest.raises(InputError, match="'transformer' extra"):
        check_features("transformer", None, 3)
