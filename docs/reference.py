"""Write keys.md and commands.md from the code. A test fails when they are out of date.

Usage: python docs/reference.py
"""

import inspect
import json
import re
from pathlib import Path

import typer

from cpssim.attackers.constraints import Trigger
from cpssim.cli import app
from cpssim.keys import signals
from cpssim.keys.settings import REQUIRED, described, keys_of, written
from cpssim.network import keys as network
from cpssim.scenario.roles import ROLES, STATE_ROLES, ModelKeys, StudyKeys
from cpssim.scenario.search import Limit, SearchKeys
from cpssim.scenario.sweep import SweepKeys
from cpssim.sensors.noise import NoiseKeys

KEYS_PREFACE = """\
# Scenario keys

A scenario is a TOML file. Only the plant must be given. Kinds and choices may be written in any
case, and an unknown key is an error. `cpssim new` writes a starter, and `cpssim check` validates.

- `kind` names a built-in kind or [a class of your own](plug-ins.md). **A scenario that names a
  Python class runs that code**, even under `cpssim check`, so read one that a stranger sent you.
- `kind = "none"` leaves out the attacker, the insertion or a detector, as one value of a sweep may.
- Several `[[attacker]]` tables act in a row, and several `[[detectors]]` watch side by side.
- See [Studies](studies.md#sweeps) for `[sweep]`, and [Searches](search.md) for `[search]`."""

WITH_STATE = ", with a state"
OTHER_WITH_STATE = {("sensor", "adaptive"), ("controller", "external")}

COMMANDS_PREFACE = """\
# Commands

Results go to a new folder under `results/`, or to `--out`, and earlier results are replaced only
with `--overwrite`. With `--json`, standard output is one JSON object and nothing else. Progress,
warnings and errors go to standard error. `cpssim --version` prints the version.
Any path, here and in Python, may start with `~` for your home folder.

The exit status is 0, 2 for bad input, 1 for a failure while running, and 130 after Ctrl-C."""


def key_tables():
    """Each table of keys, as (place, kind or None, the class that declares them)."""
    yield "", None, StudyKeys
    for place, role in ROLES.items():
        yield place, None, role.shared
        yield from ((place, kind, cls) for kind, cls in role.kinds.items())
    yield from state_tables()
    yield "network", None, network.NetworkKeys
    yield "network.sensors", None, network.NetworkSensorKeys
    yield "network.links", None, network.LinkKeys
    yield "network.uplink", None, network.UplinkKeys
    yield "attacker.when", None, Trigger
    yield "sweep", None, SweepKeys
    yield "search", None, SearchKeys
    yield "search.keep", None, Limit
    yield "noise", None, NoiseKeys
    yield from (("signal", kind, cls) for kind, cls in signals.KINDS.items())


def state_tables():
    """What differs where the centre estimates a state."""
    for place, role in STATE_ROLES.items():
        changed = [(None, role.shared)] * (role.shared is not ROLES[place].shared)
        changed += [(k, cls) for k, cls in role.kinds.items() if (place, k) in OTHER_WITH_STATE]
        yield from ((f"{place}{WITH_STATE}", kind, cls) for kind, cls in changed)
    yield "estimator.model", None, ModelKeys
    yield f"network.sensors{WITH_STATE}", None, network.StateSensorKeys


def commands():
    return typer.main.get_command(app).commands


def table(headers, rows):
    lines = [headers, ["---"] * len(headers), *rows]
    cells = [[" ".join(cell.split()).replace("|", "\\|") for cell in line] for line in lines]
    return "\n".join(f"| {' | '.join(line)} |" for line in cells)


def summary(cls):
    text = re.split(r"\n\n\w+\n---", inspect.getdoc(cls) or "")[0]  # up to its first section
    return "" if text.startswith(f"{cls.__name__}(") else text


def default_of(key):
    if key.default is REQUIRED:
        return "required"
    value = written(key.default)
    return "" if value in (None, [], {}) else f"`{as_toml(value)}`"


def as_toml(value):
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{name} = {as_toml(item)}" for name, item in value.items()) + " }"
    return json.dumps(value)


def keys_page():
    headings = {"": "Top level", "noise": "A noise table", "signal": "A signal"}
    blocks, seen = [KEYS_PREFACE], set()
    for place, kind, cls in key_tables():
        if place not in seen:
            seen.add(place)
            name, state, _ = place.partition(WITH_STATE)
            blocks.append(f"## {headings.get(place, f'`[{name}]`{state}')}")
            if state and name in STATE_ROLES:
                default = STATE_ROLES[name].default
                blocks.append(f"For [a plant with a state](state.md), the default is `{default}`.")
            elif place in ROLES:
                blocks.append(f"The default kind is `{ROLES[place].default}`. Every kind has:")
            elif place == "signal":
                blocks.append('A value that varies with the step k, such as `{ kind = "sine" }`.')
        rows = [
            (f"`{key.name}`", described(key.annotation), default_of(key), key.meaning)
            for key in keys_of(cls).values()
            if WITH_STATE not in place or kind or key != keys_of(cls.__base__).get(key.name)
        ]
        blocks += [f"### {place} `{kind}`" if kind else "", summary(cls)]
        blocks.append(table(("Key", "Takes", "Default", "Meaning"), rows) if rows else "")
    return "\n\n".join(filter(None, blocks)) + "\n"


def commands_page():
    blocks = [COMMANDS_PREFACE]
    for name, command in commands().items():
        rows = []
        for parameter in command.params:
            is_option = parameter.param_type_name == "option"
            value = "" if getattr(parameter, "is_flag", False) else parameter.metavar
            if value is None:
                value = parameter.name.upper()
            words = [*parameter.opts, value] if is_option else [value]
            meaning = getattr(parameter, "help", None) or ""
            if parameter.default not in (None, False, (), []) and "Default" not in meaning:
                meaning += f" Default: {parameter.default}."
            rows.append((f"`{' '.join(words).strip()}`", meaning))
        blocks += [f"## `cpssim {name}`", inspect.cleandoc(command.help)]
        blocks.append(table(("Argument", "Meaning"), rows) if rows else "")
    return "\n\n".join(filter(None, blocks)) + "\n"


PAGES = {"keys.md": keys_page, "commands.md": commands_page}

if __name__ == "__main__":
    for name, page in PAGES.items():
        Path(__file__).with_name(name).write_text(page(), encoding="utf-8", newline="\n")
