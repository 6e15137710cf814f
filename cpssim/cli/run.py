"""`cpssim run`."""

import re
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from cpssim.cli import garbage, terminal
from cpssim.errors import InputError, RunError

if TYPE_CHECKING:
    from cpssim.scenario.model import Scenario

ScenarioName = Annotated[
    str, typer.Argument(metavar="SCENARIO", help="A scenario file, or a bundled scenario's name.")
]
Assignments = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="Change a key, as in attacker.p=0.3. Repeatable."
    ),
]
_FAILURES_SHOWN = 5
_ADVICE = "With that line above it, a class of numbers and arrays runs about 100 times as fast."


def run(
    scenario: ScenarioName,
    assignments: Assignments = None,
    steps: Annotated[int | None, typer.Option(help="Steps in a run.")] = None,
    runs: Annotated[int | None, typer.Option(help="Runs of each cell.")] = None,
    seed: Annotated[int | None, typer.Option(help="The seed of every random stream.")] = None,
    engine: Annotated[
        str,
        typer.Option(
            metavar="auto|events|compiled", help="auto is compiled wherever that can run."
        ),
    ] = "auto",
    workers: Annotated[
        int | None, typer.Option(help="Threads or processes. Default: all cores.")
    ] = None,
    cluster: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler.")
    ] = None,
    resume: Annotated[bool, typer.Option("--resume", help="Finish a broken study.")] = False,
    trace: Annotated[
        bool, typer.Option("--trace", help="Keep every step of each cell's first run.")
    ] = False,
    only: Annotated[
        str | None, typer.Option(metavar="CELL:RUN", help="Repeat one run of a study.")
    ] = None,
    out: terminal.Out = None,
    overwrite: terminal.Overwrite = False,
    no_report: terminal.NoReport = False,
    as_json: terminal.AsJson = False,
) -> None:
    """Run a scenario, and write its results and report."""
    with garbage.paused():
        from cpssim.api import check_labels
        from cpssim.cli.summary import print_summary, summary_json
        from cpssim.studies.running.runner import Options, Plan, run_study

    sizes = {"steps": steps, "runs": runs, "seed": seed}
    with terminal.prints_to_stderr(), terminal.compilation_status(), ExitStack() as stack:
        loaded = load(scenario, assignments, **sizes)
        plan = Plan(loaded, Options(engine, workers, cluster, trace, _one_run(only)))
        check_labels(loaded)
        announce(plan)
        pool = stack.enter_context(plan.pool())
        folder = plan.folder(out, resume, overwrite)
        try:
            with terminal.progress(loaded.name) as progress:
                study = run_study(plan, pool, folder, progress)
        except (KeyboardInterrupt, RunError) as error:
            again = f"add --resume --out {terminal.shell_words([str(folder)])}"
            terminal.note(f"Stopped. Finished work is kept: to go on, {again}")
            if isinstance(error, RunError):
                raise
            raise typer.Exit(130) from None

    for warning in study.manifest["warnings"][len(plan.warnings) :]:
        terminal.warn(warning)
    report = None if no_report or study.runs.empty else _report(study, folder)
    if as_json:
        terminal.print_json(summary_json(study) | {"out": folder, "report": report})
    elif not study.runs.empty:
        print_summary(study)
        terminal.say_where(folder, report)
    if failures := study.manifest["failures"]:
        command = ["cpssim", "run", scenario]
        command += [word for text in assignments or [] for word in ("--set", text)]
        for name, value in sizes.items():
            command += [] if value is None else [f"--{name}", str(value)]
        raise RunError(_failure_message(failures, command, len(study.runs), folder))


def load(scenario: str, assignments: list[str] | None, **sizes: int | None) -> "Scenario":
    """A scenario as --set changes it, and then options such as --steps where they are given."""
    from cpssim.scenario.loading import load_changed, read_assignments

    given = {name: value for name, value in sizes.items() if value is not None}
    return load_changed(scenario, read_assignments(assignments or []) | given)


def announce(plan: Any) -> None:
    """Say what is known before running: the warnings, and what rules out the compiled engine."""
    for warning in plan.warnings:
        terminal.warn(warning)
    if reason := plan.why_not_compiled():
        terminal.note(f"Using the events engine, since {reason}. {_ADVICE}")


def _one_run(only: str | None) -> tuple[int, int] | None:
    if only is None:
        return None
    if not (match := re.fullmatch(r"(\d+):(\d+)", only)):
        raise InputError(f"--only {only}: write the cell and the run as in --only 0:17.")
    return int(match[1]), int(match[2])


def _report(study: Any, folder: Path) -> Path:
    with terminal.drawing():
        from cpssim.report.study.page import write_study_report

        return write_study_report(study, folder)


def _failure_message(
    failures: list[dict[str, Any]], command: list[str], kept: int, folder: Path
) -> str:
    lines = [f"{len(failures):,} of {len(failures) + kept:,} runs failed."]
    for failure in failures[: _FAILURES_SHOWN if kept else 1]:
        repeat = terminal.shell_words([*command, "--only", f"{failure['cell']}:{failure['run']}"])
        lines += [failure["error"], f"  Repeat it with: {repeat}"]
    others = f"The other {kept:,} are in {folder}, and its" if kept else f"In {folder}, the"
    return "\n".join([*lines, f"{others} manifest.json lists every failure."])
