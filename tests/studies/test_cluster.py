"""A real Dask scheduler and its workers, on loopback."""

import json
import os
import re
import socket
import subprocess
import sys

import pytest
from support import EXAMPLE_FILE, example, quietly

import cpssim

distributed = pytest.importorskip("distributed", reason="the extra 'cluster' is not installed")

# The first worker to run this kills itself, as the system would for want of memory.
PLUG_IN = """
import os, signal, cpssim
from neighbour import RATE

class Mine(cpssim.Attacker):
    runs_here = 0

    def prepare(self, setup):
        Mine.runs_here += 1
        if "DOOMED" in os.environ and Mine.runs_here == 2:
            os.kill(os.getpid(), signal.SIGTERM if os.name == "nt" else signal.SIGKILL)

    def tamper(self, message, rng):
        return message.bit ^ (rng.random() < RATE)
"""


@pytest.fixture
def cluster(tmp_path_factory, monkeypatch):
    """A client, and the processes of its scheduler and of workers that cannot see the study."""
    folder, processes = tmp_path_factory.mktemp("cluster"), []

    def start(*words):
        common = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        command = [sys.executable, "-m", "dask", *words, *common]
        processes.append(subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL))

    try:
        start("scheduler", "--port", "0", "--scheduler-file", "scheduler.json")
        worker = ["worker", "--scheduler-file", "scheduler.json", "--nthreads", "1", "--no-nanny"]
        start(*worker)
        with monkeypatch.context() as patch:
            patch.setenv("DOOMED", "1")
            start(*worker)
        with distributed.Client(scheduler_file=folder / "scheduler.json", timeout=120) as client:
            client.wait_for_workers(2, timeout=120)
            yield client, processes
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_same_bytes(cli, tmp_path, cluster):
    client, (*_, doomed) = cluster
    (tmp_path / "mine.py").write_text(PLUG_IN)
    (tmp_path / "neighbour.py").write_text("RATE = 0.2")
    attacker = 'kind = "flip"\np = 0.2\nq = 0.3'
    (tmp_path / "s.toml").write_text(EXAMPLE_FILE.replace(attacker, 'kind = "mine.py:Mine"'))
    command = "run", "s.toml", "--runs", 40, "--no-report", "--json"
    cli(*command, "--workers", 1, "--out", "here")
    done = cli(*command, "--cluster", client.scheduler.address, "--out", "there")
    assert doomed.poll() is not None
    assert json.loads(done.stdout)["cells"][0]["runs"] == 40
    cpssim.run(tmp_path / "s.toml", runs=40, cluster=client, out=tmp_path / "client")
    tables = {(tmp_path / out / "runs.csv").read_bytes() for out in ("here", "there", "client")}
    assert len(tables) == 1


@pytest.mark.slow
def test_an_unreachable_scheduler(cli, tmp_path):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        done = cli("run", "quickstart", "--cluster", address, status=2)
    assert f"{address}: no Dask scheduler answers" in done.stderr
    assert not (tmp_path / "results").exists()


@pytest.mark.slow
def test_a_compiled_class_runs_compiled_there(tmp_path, cluster):
    (tmp_path / "quick_rates.py").write_text("def rate(step):\n    return 0.4 / step**0.1\n")
    (tmp_path / "quick.py").write_text(
        "import cpssim, quick_rates\n"
        "@cpssim.compiled\n"
        "class Quick(cpssim.Attacker):\n"
        "    def tamper(self, message, rng):\n"
        "        return message.bit ^ (rng.random() < quick_rates.rate(message.step))\n"
    )

    def without_simpy():
        """The compiled engine would fall back on the events engine in silence."""
        import simpy

        simpy.Environment.run = simpy.Environment.step = None

    client, scenario = cluster[0], example(runs=16, attacker=f"{tmp_path / 'quick.py'}:Quick")
    here = quietly(scenario)
    client.run(without_simpy)
    there = quietly(scenario, cluster=client)
    assert there.summary.engine.tolist() == ["compiled"]
    assert there.runs.equals(here.runs) and there.runs.bits_flipped.all()
    with pytest.raises(cpssim.RunError):
        quietly(scenario, cluster=client, engine="events")


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["SIGKILL", "SIGTERM"])
@pytest.mark.skipif(os.name != "posix", reason="it sends POSIX signals")
def test_a_lost_scheduler_is_named(cli, tmp_path, cluster, ending):
    client, (scheduler, *_) = cluster
    (tmp_path / "cut.py").write_text(
        "import os, signal, threading, cpssim\n"
        "class Cut(cpssim.Attacker):\n"
        "    def tamper(self, message, rng):\n"
        f"        os.kill({scheduler.pid}, signal.{ending})\n"
        "        threading.Event().wait()\n"
    )
    (tmp_path / "s.toml").write_text(EXAMPLE_FILE)
    address = client.scheduler.address
    client.close()
    done = cli("run", "s.toml", "--set", "attacker=cut.py:Cut", "--cluster", address, status=1)
    assert f"Dask scheduler at {address}" in done.stderr.splitlines()[-1]
    assert "--resume" in done.stderr


@pytest.mark.slow
def test_a_worker_with_another_python_is_refused_before_any_work(cli, tmp_path, cluster):
    def claim_another():
        from distributed import versions

        host = versions.get_system_info() | {"python": "3.99.1.final.0"}
        versions.get_system_info = lambda: host

    client = cluster[0]
    worker = min(client.nthreads())
    client.run(claim_another, workers=[worker])
    done = cli("run", "quickstart", "--runs", 2, "--cluster", client.scheduler.address, status=2)
    assert f"The worker {worker} has Python 3.99" in done.stderr
    assert not (tmp_path / "results").exists()


@pytest.mark.slow
def test_a_run_that_kills_its_workers_is_named():
    def fatal(end):
        class Fatal(cpssim.Attacker):
            def tamper(self, message, rng):
                return end() if message.index == 0 and rng.random() < 0.1 else message.bit

        return example(runs=40, attacker=Fatal)

    with pytest.raises(cpssim.RunError) as raised:
        quietly(fatal(lambda: 1 / 0))
    guilty = [failure["run"] for failure in raised.value.result.manifest["failures"]]
    sizes = {"n_workers": 1, "threads_per_worker": 1, "scheduler_kwargs": {"allowed_failures": 0}}
    with (
        distributed.LocalCluster(host="127.0.0.1", dashboard_address=None, **sizes) as local,
        distributed.Client(local, set_as_default=False) as client,
        pytest.raises(cpssim.RunError, match="killed its worker") as raised,
    ):
        quietly(fatal(lambda: os._exit(7)), cluster=client)
    assert int(re.match(r"Run (\d+) of cell 0", str(raised.value))[1]) in guilty
