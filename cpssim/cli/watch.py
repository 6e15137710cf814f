"""`cpssim watch`."""

import math
import time
from collections.abc import Iterator
from typing import Annotated, Any

import typer
from rich.live import Live

from cpssim.cli import garbage, terminal
from cpssim.cli.run import Assignments, ScenarioName, load
from cpssim.errors import InputError

_USUAL_SECONDS, _FRAMES_A_SECOND, _PLAIN_LINES = 30.0, 12, 20
_MOST_STEPS_A_FRAME = 2000  # so that the picture still moves if the engine cannot keep up


def watch(
    scenario: ScenarioName,
    assignments: Assignments = None,
    speed: Annotated[
        float | None,
        typer.Option(
            help="Steps a second. Default: the run takes 30 s, or without a terminal does not wait."
        ),
    ] = None,
    steps: Annotated[int | None, typer.Option(help="Steps in the run.")] = None,
    seed: Annotated[int | None, typer.Option(help="The seed of every random stream.")] = None,
    cell: Annotated[
        int | None, typer.Option(help="The cell of a sweep, from 0. Default: the first.")
    ] = None,
    run: Annotated[int, typer.Option(help="The run's number, from 0.")] = 0,
    engine: Annotated[
        str, typer.Option(metavar="events|compiled|auto", help="events starts soonest.")
    ] = "events",
) -> None:
    """Play one run live: the bits, the attack, the estimate or the state, and the alarms."""
    if speed is not None and not speed > 0:
        raise InputError(f"--speed {speed:g}: must be a number of steps a second, above 0.")
    with garbage.paused():
        from cpssim.cli.dashboard import Dashboard
        from cpssim.scenario.external import refuse_unplayed
        from cpssim.scenario.model import cell_numbered, cells_of
        from cpssim.simulation import Simulation

    loaded = load(scenario, assignments, steps=steps, seed=seed)
    cells = cells_of(loaded)
    chosen = cells[0] if cell is None else cell_numbered(loaded, cell, f"--cell {cell}")
    if chosen.search:
        raise InputError(
            f"{scenario}: has a search, which needs many runs. Add --set search=none, and set the "
            "values that it found."
        )
    refuse_unplayed(scenario, chosen)
    if cell is None and len(cells) > 1:
        terminal.note(f"This is the first of {len(cells):,} cells. Choose another with --cell.")
    with terminal.compilation_status():
        simulation = Simulation(loaded, run, cell=chosen.index, engine=engine, trace=True)
        for warning in chosen.system.warnings:
            terminal.warn(warning)
        simulation.step()  # it may compile, which is not to count as time played
    dashboard = Dashboard(
        simulation, ", ".join(filter(None, (loaded.name, chosen.label, f"run {run}")))
    )
    live = terminal.stdout.is_terminal and not terminal.stdout.is_dumb_terminal
    try:
        if live:
            _play_live(dashboard, speed or chosen.system.steps / _USUAL_SECONDS)
        else:
            _play_plainly(dashboard, speed or math.inf)
    except KeyboardInterrupt:
        terminal.note(f"Stopped at step {simulation.now:,}.")
        raise typer.Exit(130) from None


def _paced(simulation: Any, speed: float, stride: int) -> Iterator[None]:
    """Advance to the next multiple of `stride` again and again, at no more than `speed`."""
    due = time.monotonic()
    while not simulation.ended:
        steps = stride - simulation.now % stride
        due = max(due + steps / speed, time.monotonic())
        while (wait := due - time.monotonic()) > 0:
            time.sleep(min(wait, 1.0))
        simulation.step(steps)  # after the wait, so that Ctrl-C finds the picture up to date
        yield


def _play_live(dashboard: Any, speed: float) -> None:
    """On the terminal's other screen. The last picture is then printed, and so stays."""
    console = terminal.stdout
    stride = max(1, round(min(speed / _FRAMES_A_SECOND, _MOST_STEPS_A_FRAME)))
    picture = dashboard.picture(console)
    try:
        with Live(picture, console=console, screen=True, auto_refresh=False) as live:
            live.refresh()
            for _ in _paced(dashboard.simulation, speed, stride):
                live.update(picture := dashboard.picture(console), refresh=True)
    finally:
        console.print(picture)


def _play_plainly(dashboard: Any, speed: float) -> None:
    terminal.say(dashboard.title)
    stride, told = math.ceil(dashboard.steps / _PLAIN_LINES), set()
    for _ in [None] if dashboard.simulation.ended else _paced(dashboard.simulation, speed, stride):
        for event in dashboard.events():
            if event not in told:
                told.add(event)
                terminal.say(event)
        terminal.say(dashboard.line(stride))
