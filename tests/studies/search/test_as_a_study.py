import json
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import pandas as pd
import pytest
from support import EXAMPLE_FILE, example, quietly

import cpssim
from cpssim.studies.running import dispatcher

SEARCH = {"maximise": "mse", "vary": {"attacker.p": [0.0, 0.4], "attacker.start": [1, 90]}}
SEARCH |= {"trials": 20, "runs": 3}
SCENARIO = example(search=SEARCH, sweep={"attacker.q": [0.0, 0.3]})


@pytest.fixture(scope="module")
def whole():
    return quietly(SCENARIO)


def assert_same(result, whole):
    for table in ("runs", "trials", "summary"):
        pd.testing.assert_frame_equal(getattr(result, table), getattr(whole, table))


@pytest.mark.slow
def test_workers_do_not_change_it(whole):
    assert_same(quietly(SCENARIO, workers=3), whole)
    with ProcessPoolExecutor(1, get_context("spawn")) as executor:
        assert_same(quietly(SCENARIO, executor=executor), whole)


@pytest.mark.slow
def test_the_engines_find_the_same(whole):
    found = [cell["found"] for cell in quietly(SCENARIO, engine="events").manifest["cells"]]
    assert found == [cell["found"] for cell in whole.manifest["cells"]]


@pytest.mark.slow
@pytest.mark.parametrize("left", [40, 2])
def test_a_broken_search_resumes_where_it_was(whole, tmp_path, monkeypatch, left):
    run_batch, made, allowed = dispatcher.run_batch, [], [10**6]

    def counted(system, batch, *rest):
        if len(made) == allowed[0]:
            raise KeyboardInterrupt
        made.append(batch.runs)
        return run_batch(system, batch, *rest)

    monkeypatch.setattr(dispatcher, "run_batch", counted)
    quietly(SCENARIO)
    runs, allowed[0] = sum(made), len(made) - left
    made.clear()
    with pytest.raises(KeyboardInterrupt):
        quietly(SCENARIO, out=tmp_path)
    with (tmp_path / "parts/trials.jsonl").open("a") as journal:
        journal.write('\n[[0, "search", [0.1')
    allowed[0] = 10**6
    assert_same(quietly(SCENARIO, out=tmp_path, resume=True), whole)
    assert sum(made) <= runs + 9 and not (tmp_path / "parts").exists()
    with pytest.raises(cpssim.InputError, match="differs in search"):
        quietly(SCENARIO.replace({"search.trials": 21}), out=tmp_path, resume=True)


@pytest.mark.slow
def test_it_is_stored_and_drawn(whole, tmp_path):
    folder = whole.save(tmp_path / "out")
    assert_same(cpssim.load_result(folder), whole)
    assert {"search.png", "search-keys.png"} < {path.name for path in folder.glob("figures/*")}
    assert "largest mse" in (folder / "report.html").read_text("utf-8")
    (folder / "trials.csv").write_text("cell\n0\n")
    with pytest.raises(cpssim.InputError, match=r"trials\.csv: is missing or was changed"):
        cpssim.load_result(folder)


def test_the_stored_scenario_searches_alike(whole):
    assert_same(quietly(cpssim.Scenario(**whole.manifest["scenario"])), whole)


@pytest.mark.slow
def test_the_command_gives_what_it_found(cli, tmp_path):
    (tmp_path / "s.toml").write_text(
        EXAMPLE_FILE + '[search]\nmaximise = "mse"\ntrials = 8\nvary.attacker.p = [0, 0.5]\n'
        "vary.attacker.stop = [5, 200]\nkeep.bits_flipped.at_most = 60\n"
    )
    assert "after 8 trials" in cli("check", "s.toml").stdout
    (cell,) = json.loads(cli("run", "s.toml", "--json", "--no-report").stdout)["cells"]
    assert [type(value) for value in cell["found"].values()] == [float, int]
    assert str(cell["found"]["attacker.p"]) in cli("run", "s.toml", "--no-report").stdout
    unmet = cli("run", "s.toml", "--set", "search.keep.bits_flipped.at_most=-1", status=2)
    assert "s.toml: search.keep: none of the 8 trials" in " ".join(unmet.stderr.split())


@pytest.mark.slow
def test_the_bundled_searches_run():
    counts = quietly("best_insertion", steps=500, runs=2).summary
    assert counts.mse_bound.is_monotonic_decreasing
    scenario = cpssim.load_scenario("worst_attack")
    changes = {"attacker.budget": 0.3, "search.trials": 4, "runs": 4}
    worst = quietly(scenario.replace(changes)).summary.groupby("defence").coverage.min()
    assert worst.drop("covert + robust").max() < 0.3 < worst["covert + robust"]
