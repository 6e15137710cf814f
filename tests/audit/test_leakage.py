"""Nothing may see a true flag, a later row, or another file's or vehicle's rows."""

import numpy as np
import pandas as pd
import pytest
import synthetic_logs as logs
from hypothesis import given
from hypothesis import strategies as st

from cpssim.audit.comparing import CompareOptions, Study
from cpssim.audit.features import Lags, Signals, signals_of
from cpssim.audit.learning import Learner, cross_fit
from cpssim.audit.scanning import neighbour_sums, sequence_of
from cpssim.audit.table import Roles, table_of
from cpssim.logs import Log

SOURCES = st.lists(st.integers(0, 3), min_size=2, max_size=40).map(np.array)


@given(SOURCES, st.integers(1, 6))
def test_lags_hold_only_earlier_rows_of_the_same_source(sources, lags):
    order, starts = sequence_of(sources, None, [])
    history = Lags(Signals(order[:, None], starts), lags)(np.arange(len(order)))
    for row, seen in zip(order, history, strict=True):
        own = [r for r in range(row + 1) if sources[r] == sources[row]]
        assert seen.tolist() == ([own[0]] * lags + own)[-lags - 1 :]


@given(SOURCES, st.integers(1, 6))
def test_neighbours_leave_out_the_row_itself_and_other_sources(sources, reach):
    order, starts = sequence_of(sources, None, [])
    values, sources, places = 2.0 ** np.arange(len(order)), sources[order], np.arange(len(order))
    distance = np.abs(places[:, None] - places)
    near = (distance > 0) & (distance <= reach) & (sources[:, None] == sources)
    np.testing.assert_array_equal(neighbour_sums(values, starts, reach), near @ values)


def test_stretches_end_with_the_file_the_vehicle_and_a_pause():
    first = {"truck": list("ababaaaaa"), "t": [0, 0, 1, 1, 2, 3, 4, 5, 900]}
    second = {"truck": list("aa"), "t": [901, 902]}
    frames = [
        pd.DataFrame(columns).assign(flag=0.0, x=lambda f: f["t"]) for columns in (first, second)
    ]
    files = [logs.log_of(frame, f"{n}.csv") for n, frame in enumerate(frames)]
    table = table_of(files, Roles("flag", "truck", "t"), Log.flags)
    stretches = [table.places[table.starts == start].tolist() for start in np.unique(table.starts)]
    assert stretches == [[0, 2, 4, 5, 6, 7], [8], [1, 3], [9, 10]]
    assert table.names == ["x"]


def test_a_gap_is_not_filled_from_another_vehicle():
    values = np.array([[1.0], [2.0], [9.0], [np.nan], [np.nan], [2.0]])
    filled = signals_of(values, np.array([0, 0, 0, 0, 4, 4]), np.arange(6)).values[:, 0]
    assert filled[3] == filled[2] and filled[4] == filled[1]


@pytest.mark.parametrize("kind", ["lags", "kernel"])
def test_a_rows_score_does_not_depend_on_its_flag(kind):
    table = logs.flag_table(logs.frame_of(logs.delayed, 600, p=0.3))
    signals = signals_of(table.values, table.starts, np.arange(600))

    def fitted(flags):
        return cross_fit(Learner(signals, flags), kind, table.usable(), lambda _: None)

    before, changed = fitted(table.target), table.target.copy()
    held = before.folds[2].held
    changed[held] = 1 - changed[held]
    same = fitted(changed).scores == before.scores
    assert np.flatnonzero(same).tolist() == held.tolist()


@pytest.mark.slow
def test_a_comparison_learns_from_reported_flags_alone():
    frame = logs.frame_of(logs.linear, 1200)
    options = CompareOptions("value", 1.0, p=[0.5], methods=["tree", "newton", "likelihood"])
    study = Study(logs.value_table(frame), options)
    # Every true value changes, and many true flags, but no flag that is reported for training.
    other = np.where(study.reported(0.5), 7.0, -7.0)
    other[study.scored] = -frame["value"][study.scored]
    first, second = study.run(), Study(logs.value_table(frame.assign(value=other)), options).run()
    pd.testing.assert_frame_equal(first.rows.filter(like=" on "), second.rows.filter(like=" on "))
    assert first.rows.filter(like=" on ").shape[1] == 6
    assert (first.results["accuracy"] > second.results["accuracy"]).all()
