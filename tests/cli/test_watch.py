"""`cpssim watch`."""

import io
import os
import re
import signal
import subprocess
import sys

import pytest
from rich.console import Console
from support import example, quietly
from typer.testing import CliRunner

import cpssim
from cpssim.cli import app
from cpssim.cli.dashboard import Dashboard

pytestmark = pytest.mark.filterwarnings("ignore::cpssim.CpssimWarning")


def watch(*arguments):
    return CliRunner().invoke(app, ["watch", *arguments], catch_exceptions=False).stdout


def drawn(scenario, steps, width=80, encoding="utf-8"):
    simulation = cpssim.Simulation(scenario, cell=0, trace=True)
    simulation.step(steps)
    file = io.TextIOWrapper(io.BytesIO(), encoding)
    console = Console(file=file, width=width, height=24)
    console.print(Dashboard(simulation, "[red]\x1b[2J").picture(console))
    file.seek(0)
    return file.read()


def test_without_a_terminal_it_prints_plain_lines_of_the_studys_run():
    lines = watch(
        "four_tanks", "--steps", "400", "--set", "attacker={kind=stuck,start=99}", "--run", "2"
    )
    scenario = cpssim.load_scenario("four_tanks").replace(attacker={"kind": "stuck", "start": 99})
    result = quietly(scenario, steps=400, only=(0, 2), trace=True, engine="events")
    sent = "".join(
        str(int(bit)) for bit in result.trace.query("sensor == sensor[0]").bit_sent[-16:]
    )
    assert f"\nstep 400: sent {sent}, received" in lines
    assert lines.count(f"At step {int(result.runs.alarm_step[0])}: alarm from residual") == 1
    assert lines.count("\nstep ") == 20 and "\x1b" not in lines


def test_the_picture_marks_what_became_of_each_bit():
    scenario = example(attacker=[{"p": 0.3, "q": 0.3}, {"kind": "drop", "rate": 0.2}])
    trace = quietly(scenario, runs=1, trace=True, engine="events").trace[:50]
    sent, received, marks = (line[23:73] for line in drawn(scenario, 50).splitlines()[3:6])
    assert sent == "".join(str(int(bit)) for bit in trace.bit_sent)
    assert received == "".join(".01"[int(bit) + 1] for bit in trace.bit_received.fillna(-1))
    pairs = zip(sent, received, strict=True)
    assert marks.ljust(50) == "".join("x" if b == "." else "^" if a != b else " " for a, b in pairs)


@pytest.mark.parametrize("width", [80, 160])
@pytest.mark.parametrize(
    ("name", "steps"), [("four_tanks", 200), ("five_sensors", 1), ("pendulum", 9)]
)
def test_the_picture_fits_and_keeps_text_as_text(name, steps, width):
    lines = drawn(name, steps, width).splitlines()
    assert len(lines) < 24 and max(map(len, lines)) == width
    assert "…" not in "".join(lines) and lines[0].startswith(r"[red]\x1b[2J")
    assert lines[-1].startswith("Alarms")


def test_a_state_that_runs_away_is_shown_so_in_ascii_too():
    plant = {"a": [[1.5]], "b": [[1.0]], "c": [[1.0]], "process_noise": 1.0, "safe": [[-9, 9]]}
    picture = drawn(
        cpssim.Scenario(plant=plant, attacker="stuck", steps=300), 300, encoding="ascii"
    )
    assert re.search(r"#{12} -?9 OUT", picture) and "the state diverged" in picture


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("quickstart --speed 0", "--speed 0: must be"),
        ("four_tanks --cell 7", "there is no cell 7"),
        ("worst_attack", "--set search=none"),
        ("quickstart --set attacker=external", "nothing gives any"),
    ],
)
def test_what_cannot_be_watched_is_refused(arguments, words):
    with pytest.raises(cpssim.InputError, match=words):
        watch(*arguments.split())


@pytest.mark.slow
def test_ctrl_c_gives_the_terminal_back():
    ours, theirs = pytest.importorskip("pty", reason="it needs a pseudo-terminal").openpty()
    command = [sys.executable, "-m", "cpssim", "watch", "quickstart", "--speed", "5"]
    with subprocess.Popen(
        command,
        stdout=theirs,
        stderr=theirs,
        env=os.environ | {"TERM": "xterm"},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        os.close(theirs)
        shown = b""
        while b"step 3 of" not in shown:
            shown += os.read(ours, 4096)
        process.send_signal(signal.SIGINT)
        while b"Stopped at step" not in shown:
            shown += os.read(ours, 4096)
    os.close(ours)
    assert process.returncode == 130
    assert shown.rindex(b"\x1b[?25h") > shown.rindex(b"\x1b[?25l")  # the cursor
    assert shown.rindex(b"\x1b[?1049l") > shown.rindex(b"\x1b[?1049h")  # the screen


def test_it_shows_words_silence_and_injection():
    words = example(sensor={"thresholds": [-3.0, 0.5, 2.0]}, attacker=None)
    sent = quietly(words, trace=True, engine="events").trace.word_sent[:40]
    assert "".join(map(str, sent)) in drawn(words, 40)
    sensor, attacker = {"event_trigger": "difference"}, {"kind": "inject", "rate": 1.0}
    trace = quietly(
        triggered := example(sensor=sensor, attacker=attacker), trace=True, engine="events"
    ).trace[:40]
    picture = drawn(triggered, 40)
    assert "".join(" " if one else "+" for one in trace.packet_sent).strip() in picture
    assert f"0% flipped, 0% lost; {40 - trace.packet_sent.sum()} packets injected" in picture
