"""`cpssim list`, `new` and `check`."""

from importlib import resources
from typing import Annotated

import typer

from cpssim.cli import terminal
from cpssim.cli.run import Assignments, ScenarioName, announce, load
from cpssim.errors import InputError
from cpssim.files.hints import cannot_be
from cpssim.files.paths import user_path


def list_kinds() -> None:
    """List the bundled scenarios, and the kinds of each role."""
    from cpssim.scenario.loading import bundled_scenarios, read_tables
    from cpssim.scenario.plugins import entry_points
    from cpssim.scenario.roles import ROLES

    titles = [(name, read_tables(path)["title"]) for name, path in bundled_scenarios().items()]
    terminal.print_table(["scenario", "what it shows"], titles)
    kinds = []
    for table, role in ROLES.items():
        for name, cls in role.kinds.items():
            kinds.append((table, name, " ".join((cls.__doc__ or "").split("\n\n")[0].split())))
        for name, point in entry_points(role.group).items():
            kinds.append((table, name, f"Installed plug-in: {point.value}"))
    terminal.say("")
    terminal.print_table(["table", "kind", "what it is"], kinds)


def new(
    name: Annotated[str, typer.Argument(help="The file to write, with or without .toml.")],
) -> None:
    """Write a commented scenario to start from."""
    path = user_path(name if name.casefold().endswith(".toml") else f"{name}.toml")
    starter = resources.files("cpssim.scenario").joinpath("starter.toml").read_bytes()
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("xb") as file:
            file.write(starter)
    except OSError as error:
        raise InputError(f"{path}: {cannot_be('made', error, 'Choose another name.')}") from None
    terminal.say(f"Wrote {path}. Edit it, then: cpssim run {terminal.shell_words([str(path)])}")


def check(scenario: ScenarioName, assignments: Assignments = None) -> None:
    """Validate a scenario without running it."""
    from cpssim.api import check_labels
    from cpssim.studies.results.rows import is_of_the_summary
    from cpssim.studies.running.runner import Options, Plan

    with terminal.prints_to_stderr():
        loaded = load(scenario, assignments)
    if loaded.to_dict()["estimator"]["kind"] == "likelihood":
        terminal.say(f"{scenario} is valid, for `cpssim identify`.")
        return
    plan = Plan(loaded, Options(played=True))
    check_labels(loaded)
    announce(plan)
    engines = " and ".join(sorted({engine for engine, _ in plan.engines.values()}))
    cells = f"{len(plan.cells):,} cells, each " if len(plan.cells) > 1 else ""
    runs = _span({cell.system.runs for cell in plan.cells})
    steps = _span({cell.system.steps for cell in plan.cells})
    searches = [cell.search for cell in plan.cells if cell.search]
    trials = sum(search.trials for search in searches)
    size = f"{cells}{runs} run{'s' * (runs != '1')} of {steps} steps"
    size += f", after {trials:,} trials" * bool(trials)
    terminal.say(f"{scenario} is valid: {size}; engine: {engines}.")
    named = {name for one in searches for name in one.columns if name not in one.ranges}
    if metrics := sorted(name for name in named if not is_of_the_summary(name)):
        terminal.say(f"Only a run can show whether your classes give {' and '.join(metrics)}.")


def _span(counts: set[int]) -> str:
    return f"{min(counts):,}" + (f" to {max(counts):,}" if len(counts) > 1 else "")
