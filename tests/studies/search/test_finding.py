import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import example, quietly

import cpssim
from cpssim.scenario.model import cells_of
from cpssim.studies.search.optimiser import Optimiser

RATES = {"attacker.p": [0.0, 0.4], "attacker.q": [0.0, 0.4]}
SMALL = {"maximise": "mse", "vary": RATES, "trials": 12, "runs": 2}


class Bowl(cpssim.Detector):
    """Its metrics are known functions of its keys."""

    def __init__(self, x: float = 0, n: int = 1, plain=1, ratio=0.5):
        assert isinstance(n, int) and x != 7
        self.x, self.n, self.plain = x, n, plain

    def alarm(self, reading, estimator):
        if self.x > 8:
            raise ValueError("too far")
        return False

    def metrics(self):
        return {"depth": (self.x - 2) ** 2 + (self.n - 7) ** 2, "cost": self.x + self.n}


def bowl(**search):
    vary = {"detectors.x": [0, 5], "detectors.n": [1.0, 50.0]}
    search = {"minimise": "depth", "vary": vary, "runs": 1} | search
    return example(detectors=[{"kind": Bowl}], steps=2, runs=2, search=search)


def test_a_metric_is_minimised_over_a_real_and_a_whole_key_within_a_limit():
    row = quietly(bowl(keep={"cost": {"at_most": 7.2}})).summary.iloc[0]
    assert row["detectors.n"] == 6 and row["detectors.x"] == pytest.approx(1.2, abs=0.05)
    assert row.cost <= 7.2


@pytest.mark.parametrize(
    ("name", "ends", "whole"),
    [
        ("attacker.p", [0, 1], False),
        ("attacker.start", [1.0, 1e2], True),
        ("insertion.period", [2, 9], True),
        ("steps", [10, 20], True),
        ("plant.theta.0", [1, 5], False),
        ("detectors.x", [0, 5], False),
        ("detectors.n", [1.0, 5.0], True),
        ("detectors.plain", [0, 5], True),
        ("detectors.plain", [0.0, 5.0], False),
        ("detectors.ratio", [0, 5], False),
    ],
)
def test_a_key_is_whole_if_its_owner_wants_that(name, ends, whole):
    scenario = example(detectors=[{"kind": Bowl}], search=SMALL | {"vary": {name: ends}})
    search = cells_of(scenario)[0].search
    assert search.whole == (whole,) and type(search.start[0]) is (int if whole else float)


def test_a_whole_key_is_known_by_its_type_and_not_by_the_words_of_its_error():
    scenario = example(attacker="stuck", search=SMALL | {"vary": {"attacker.value": [0, 1]}})
    assert cells_of(scenario)[0].search.whole == (True,)


@given(st.integers(1, 120), st.integers(0, 99), st.floats(-1, 1), st.integers(2, 300))
def test_the_optimiser_keeps_to_its_ranges_and_its_trials(trials, seed, slope, stop):
    vary = {"attacker.p": [0.1, 0.3], "attacker.stop": [1, stop]}
    search = cells_of(example(search=SMALL | {"vary": vary, "trials": trials}))[0].search
    proposals, tried = Optimiser(search).proposals(seed), []
    with pytest.raises(StopIteration):
        settings = next(proposals)
        while True:
            tried += settings
            settings = proposals.send([(slope * p + step / stop,) for p, step in settings])
    assert 0 < len(set(tried)) == len(tried) <= trials
    assert all(0.1 <= p <= 0.3 and step in range(1, stop + 1) for p, step in tried)


class Decades(Bowl):
    def __init__(self, x: float = 1.0, best=1.0):
        self.x, self.best = x, best

    def alarm(self, reading, estimator):
        return False

    def metrics(self):
        return {"depth": np.log(self.x / self.best) ** 2}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ends", "best"), [([1e-6, 100.0], 1e-4), ([1e-20, 1e20], 3e-17), ([-100.0, -1e-6], -1e-4)]
)
def test_a_range_of_decades_is_searched_on_a_log_scale(ends, best):
    scenario = bowl(vary={"detectors.x": ends})
    result = quietly(scenario.replace({"detectors.kind": Decades, "detectors.best": best}))
    assert result.summary["detectors.x"][0] == pytest.approx(best, rel=0.05, abs=0)
    assert result.plot("search-keys").axes[0].get_xscale() == ("log" if best > 0 else "linear")


def test_a_small_value_of_the_scenario_is_the_first_trial():
    scenario = example({"attacker.p": 2e-7}, search=SMALL | {"vary": {"attacker.p": [0.0, 1.0]}})
    assert cells_of(scenario)[0].search.start == (2e-7,)


def test_the_challengers_of_a_play_off_are_distinct():
    trials = quietly(bowl(vary={"detectors.x": [0.0, 5.0]})).trials
    tried = np.sort(trials[trials.stage == "play-off"]["detectors.x"])
    assert len(tried) == 7 and np.diff(tried).min() >= 0.02 * 5
    assert np.abs(tried - 2).min() < 0.02


def test_the_best_probe_counts_are_those_of_a_grid_and_need_no_runs():
    scenario = example(insertion={"kind": "random", "period": 40}, steps=2000, runs=2)
    scenario = scenario.replace({"sensor.threshold": 0.0, "attacker.p": 0.1})
    pairs = [(zeros, ones) for zeros in range(1, 12) for ones in range(1, 13 - zeros)]
    axis = [{"insertion": {"zeros": zeros, "ones": ones}} for zeros, ones in pairs]
    grid = cpssim.cramer_rao_bound(scenario.replace(sweep={"counts": axis})).mse_bound
    search = {"minimise": "mse_bound", "keep": {"probes_per_measurement": {"at_most": 0.3}}}
    search["vary"] = {"insertion.zeros": [1, 39], "insertion.ones": [1, 39]}
    result = quietly(scenario.replace(search=search))
    assert result.summary.mse_bound[0] == pytest.approx(grid.min(), rel=1e-3)
    assert (result.trials.runs == 0).all() and result.trials.fault.str.contains("too short").any()


def test_the_worst_rates_are_those_of_a_grid():
    scenario = example(steps=2000, runs=2)
    axes = dict.fromkeys(RATES, np.linspace(0, 0.4, 5))
    grid = cpssim.cramer_rao_bound(scenario.replace(sweep=axes)).mse_bound
    result = quietly(scenario.replace(search={"maximise": "mse_bound", "vary": RATES}))
    assert result.summary.mse_bound[0] == pytest.approx(grid.max())


def test_the_winner_is_an_ordinary_cell_on_seeds_that_no_trial_had():
    result = quietly(example(search=SMALL))
    plain = quietly(example(result.manifest["cells"][0]["found"]))
    pd.testing.assert_frame_equal(result.runs, plain.runs)
    seeds = result.trials.groupby("stage").seed.unique()
    assert [len(some) for some in seeds] == [1, 1] and len({1, *np.concatenate([*seeds])}) == 3


def test_a_trial_can_be_repeated_from_its_row():
    trial = quietly(example(search=SMALL)).trials.iloc[5]
    again = quietly(example(trial[[*RATES]].to_dict()), runs=trial.runs, seed=trial.seed)
    assert again.summary.mse[0] == pytest.approx(trial.mse, rel=1e-12)


@pytest.mark.slow
def test_each_cell_of_a_sweep_has_its_own_search():
    search = SMALL | {"trials": 40, "maximise": "mse_bound"}
    sweep = {"search.keep.bits_flipped.at_most": [20, 80], "plant.noise.std": [1.0, 2.0]}
    scenario = example(search=search, sweep=sweep)
    result = quietly(scenario)
    limit = np.repeat([20, 80], 2)
    eligible = result.trials[result.trials.eligible == 1]
    assert (eligible.bits_flipped <= limit[eligible.cell]).all()
    assert result.summary.bits_flipped[:2].max() < result.summary.bits_flipped[2:].min()
    alone = quietly(scenario, only=(3, 2))
    assert alone.runs.squared_error[0] == result.runs.squared_error.iloc[-1]


@pytest.mark.slow
def test_an_attack_that_leaves_nothing_to_detect_counts_as_unnoticed():
    search = SMALL | {"keep": {"detection_rate": {"at_most": 0.0}}}
    result = quietly(example(search=search, detectors=["change"]))
    assert result.trials.eligible.all() and not result.manifest["warnings"]


def test_trials_that_fail_are_passed_over_with_a_warning():
    scenario = bowl(minimise=None, maximise="depth", vary={"detectors.x": [0.0, 10.0]}, trials=40)
    with pytest.warns(cpssim.CpssimWarning, match="Runs failed in .* trials.*too far"):
        assert 7 < cpssim.run(scenario, workers=1).summary["detectors.x"][0] <= 8


def test_a_limit_that_fresh_seeds_break_is_told():
    class Lucky(Bowl):
        def metrics(self):
            return super().metrics() | {"luck": self.rng.random()}

    def luck_of(seed, **search):
        scenario = bowl(trials=1, **search).replace({"detectors.kind": Lucky}, seed=seed, runs=1)
        return quietly(scenario)

    seed, first = next(
        (seed, result)
        for seed in range(20)
        if (result := luck_of(seed, keep={"luck": {"at_most": 1}})).trials.luck[0]
        < result.summary.luck[0]
    )
    warnings = luck_of(seed, keep={"luck": {"at_most": first.trials.luck[0]}}).manifest["warnings"]
    assert any("On fresh seeds the search's winner has luck" in text for text in warnings)


def test_a_value_that_is_set_is_no_longer_searched():
    scenario = example(search=SMALL).replace({"attacker.p": 0.1})
    assert [*cells_of(scenario)[0].search.ranges] == ["attacker.q"]
    assert cells_of(scenario.replace({"attacker.q": 0.1}))[0].search is None
    assert cells_of(scenario.replace(attacker=None))[0].search is None


def test_a_default_that_follows_a_searched_key_is_not_written_out():
    scenario = example(search=SMALL | {"vary": {"insertion.period": [4, 40]}})
    assert scenario.to_dict()["insertion"]["zeros"] is None


@pytest.mark.parametrize(
    ("search", "message"),
    [
        ({"minimise": "mse"}, "search: needs maximise or minimise, not both"),
        ({"maximize": "mse"}, "Did you mean 'maximise'"),
        ({"maximise": "mes"}, "search.maximise: 'mes' is no number.*Did you mean 'mse'"),
        ({"maximise": "theta_7"}, "'theta_7' is no number"),
        ({"maximise": "tracking_cost"}, "tracking_cost is empty in all 12 trials"),
        ({"vary": {}}, "search.vary: must have 1 to"),
        ({"vary": {"attacker.pp": [0, 1]}}, "search.vary.attacker.pp: is not a key.*'p'"),
        ({"vary": {"attacker.p": [0, 2]}}, "search.vary.attacker.p: must be.*Narrow its range"),
        ({"vary": {"attacker.p": [1, 0]}}, "does not rise"),
        ({"vary": {"attacker.p": [0, 0.5, 1]}}, "must be two numbers"),
        ({"vary": {"attacker.p": ["a", "b"]}}, "search.vary.attacker.p: must be a finite number"),
        ({"vary": {"seed": [1, 9]}}, "cannot be searched"),
        ({"keep": {"bits_flipped": 50}}, "search.keep.bits_flipped: must be a table"),
        ({"keep": {"bits_flipped": {"most": 5}}}, "Did you mean 'at_most'"),
        ({"keep": {"mse": {"at_least": 2, "at_most": 1}}}, "nothing can meet both"),
        ({"keep": {"bits_flipped": {"at_least": 1e4}}}, "none of the 12 .* nearest had bits_fl"),
        ({"maximise": "mse_bound", "vary": {"attacker.start": [2, 9]}}, "There is no bound, as"),
        ({"trials": 10**9}, "search.trials: must be a whole number from 1 to 100,000"),
        ({"runs": 4 * 10**6}, "search.runs: come to 12,000,000 in the play-off.*Ask for fewer"),
    ],
)
def test_refusals(search, message):
    with pytest.raises(cpssim.InputError, match=message):
        quietly(example(search=SMALL | search))


def test_too_many_trials_over_all_cells_are_refused():
    scenario = example(search=SMALL | {"trials": 100_000}, sweep={"seed": range(101)})
    with pytest.raises(cpssim.InputError, match=r"search\.trials: come to 10,100,000 over all"):
        quietly(scenario)


def test_a_key_cannot_be_both_swept_and_searched():
    with pytest.raises(cpssim.InputError, match="is swept too"):
        example(search=SMALL, sweep={"attacker.p": [0.1, 0.2]})


def test_the_bound_of_an_open_search_is_refused():
    with pytest.raises(cpssim.InputError, match="has a search"):
        cpssim.cramer_rao_bound(example(search=SMALL))


def test_ending_a_search_ends_the_sweep_of_its_keys():
    sweep = {"search.keep.bits_flipped.at_most": [20, 80], "steps": [10, 20]}
    scenario = example(search=SMALL, sweep=sweep)
    for changes in (dict.fromkeys(RATES, 0.1), {"search": "none"}, {"search": None}):
        assert [cell.search for cell in cells_of(scenario.replace(changes))] == [None, None]


def test_a_part_that_is_absent_is_not_searched():
    cells = cells_of(example(search=SMALL, sweep={"attacker": ["none", "flip"]}))
    assert [bool(cell.search) for cell in cells] == [False, True]


def test_only_a_labelled_value_of_a_named_axis_may_set_a_searched_key():
    start = {"attacker": {"p": 0.35}}
    (cell,) = cells_of(example(search=SMALL, sweep={"from": [start | {"label": "high"}]}))
    assert cell.search.start[0] == 0.35
    with pytest.raises(cpssim.InputError, match="is swept too"):
        example(search=SMALL, sweep={"from": [start]})


def test_an_entry_of_a_list_needs_the_list():
    with pytest.raises(cpssim.InputError, match=r"Write attacker\.aim out in full"):
        example(attacker="flexible", search=SMALL | {"vary": {"attacker.aim.0": [-1.0, 1.0]}})
