import tracemalloc

import pytest
from support import EXAMPLE_FILE, example, quietly

import cpssim
from cpssim.studies.running import memory, runner
from cpssim.studies.running.runner import Options, Plan


def network(sensors, chained=False, **link):
    names = [f"s{number}" for number in range(sensors)]
    targets = [*names[1:], "centre"] if chained else ["centre"] * sensors
    links = [{"from": a, "to": b, **link} for a, b in zip(names, targets, strict=True)]
    return {"attacker": None, "network": {"sensors": names, "links": links}}


def order(size):
    return {"plant": {"theta": [1.0] * size}}


@pytest.fixture
def laptop(monkeypatch):
    monkeypatch.setattr(memory, "machine_memory", lambda: 4 * 10**9)


@pytest.mark.parametrize(
    ("tables", "engine", "cause"),
    [
        (network(2000, delay=100_000) | {"steps": 200_000}, "auto", "bits in flight"),
        (network(500, jitter=100_000) | {"steps": 20_000}, "events", "bits in flight"),
        (network(10, True, delay=100_000) | order(512) | {"steps": 10**6}, "auto", "in flight"),
        (network(1400, True, delay=0.01, loss=0.1, attacker={"p": 0.1}), "events", "the routes"),
        (
            network(9, attacker={"kind": "delay", "steps": 10**8}) | {"steps": 10**9},
            "auto",
            "parts",
        ),
        (order(512) | {"runs": 10**6}, "auto", "table of runs"),
        (network(100) | {"runs": 10**6}, "auto", "table of runs"),
    ],
)
def test_a_study_that_cannot_fit_is_refused_at_once(laptop, tables, engine, cause):
    with pytest.raises(cpssim.InputError, match=f"GB of memory, and there are 4.0 GB.*{cause}"):
        Plan(example(**tables), Options(engine))


def test_the_cell_or_the_end_of_a_range_that_cannot_fit_is_found(laptop):
    scenario = example(**network(1000, delay=100_000))
    with pytest.raises(cpssim.InputError, match="at cell 1: steps = 100"):
        Plan(scenario.replace(sweep={"steps": [10, 100_000]}), Options())
    search = {"minimise": "mse", "vary": {"steps": [10, 100_000]}}
    with pytest.raises(cpssim.InputError, match="bits in flight"):
        Plan(scenario.replace(search=search), Options())


def test_runs_that_fit_only_alone_get_one_worker(laptop):
    scenario = example(**network(200, delay=100_000), steps=60_000)
    with Plan(scenario, Options(workers=3)).pool() as pool:
        assert pool.workers() == 1
    with Plan(scenario.replace(steps=600), Options(workers=3)).pool() as pool:
        assert pool.workers() == 3


def test_one_slow_sensor_costs_no_room_for_the_others(alike):
    tables = network(3)
    tables["network"]["links"][1] |= {"delay": 150, "jitter": 40}
    alike(**tables, insertion="covert")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("tables", "engine"),
    [
        (network(20, delay=100_000) | {"steps": 20_000}, "compiled"),
        (network(1, delay=100_000) | order(100) | {"steps": 20_000}, "compiled"),
        (network(4, delay=100_000) | {"steps": 2000}, "events"),
        (network(30, True, delay=1, loss=0.1, attacker={"p": 0.1}) | {"steps": 70}, "events"),
        (order(200) | {"steps": 5, "runs": 1200}, "compiled"),
    ],
)
def test_the_estimate_is_near_the_real_peak(tables, engine):
    scenario = example(**{"runs": 1} | tables)
    quietly(scenario, engine=engine, steps=5, runs=1)  # compiling is not counted
    plan = Plan(scenario, Options(engine))
    needs = memory.run_needs(plan.cells[0].system, engine)
    needs += memory.results_needs(plan.cells, plan.engines, False, False)
    tracemalloc.start()
    try:
        quietly(scenario, engine=engine)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert 0.5 < needs.total() / peak < 2


@pytest.mark.slow
def test_check_refuses_it_too(cli, tmp_path):
    (tmp_path / "big.toml").write_text(EXAMPLE_FILE.split("[attacker]")[0])
    tables = network(2000, delay=100_000)["network"]
    links = ", ".join(f'{{ from = "{name}", to = "centre" }}' for name in tables["sensors"])
    with (tmp_path / "big.toml").open("a") as file:
        file.write(f"[network]\nsensors = {tables['sensors']}\nlinks = [{links}]\n")
    error = cli("check", "big.toml", "--set", "runs=10000000", status=2).stderr
    assert "big.toml: needs about" in error


def test_memory_that_runs_out_all_the_same_is_an_error_of_the_run(monkeypatch):
    def exhausted(*arguments):
        raise MemoryError

    monkeypatch.setattr(runner, "_finished", exhausted)
    with pytest.raises(cpssim.RunError, match="The memory ran out"):
        quietly(example())
