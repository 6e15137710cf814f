"""Scenarios with external parts: who must play them, and how one is made from any other."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from cpssim.attackers.external import ExternalAttacker
from cpssim.controllers.external import ExternalController
from cpssim.errors import CpssimWarning, InputError
from cpssim.keys.settings import keys_of, written
from cpssim.network.keys import NetworkSensorKeys, StateSensorKeys, read_name
from cpssim.scenario.dotted_keys import with_values
from cpssim.scenario.graphs import network_table
from cpssim.scenario.model import Cell, Scenario
from cpssim.scenario.parts import Part
from cpssim.scenario.system import Link, System

_KINDS = {"attacker": ExternalAttacker, "controller": ExternalController}


def unplayed(system: System, role: str) -> list[Part]:
    """A role's external parts that have no policy, and so wait for a program."""
    external = [part for part in system.parts() if isinstance(part.example, _KINDS[role])]
    return [part for part in external if part.example.policy is None]


def refuse_unplayed(source: str, cell: Cell, but: str | None = None) -> None:
    for role in _KINDS:
        if role != but and unplayed(cell.system, role):
            raise InputError(
                f'{source}: {role}.kind: "external" waits for the actions of your own program, and '
                "here nothing gives any. Play it with cpssim.Simulation or cpssim.envs, or choose "
                f"another kind.{cell.where}"
            )


def terms_of(part: Part) -> dict[str, Any]:
    """The keys that bind or score a part, whoever plays it."""
    names = keys_of(type(part.shared)).keys() - {"label"}
    table = {name: written(getattr(part.shared, name)) for name in names} | part.to_table()
    return {name: table[name] for name in sorted(names) if table[name] is not None}


def handed_over(scenario: Scenario, cell: Cell, role: str) -> Scenario:
    """One cell alone, with an external part in a role, on the terms of the part that had it."""
    source, system = scenario._source, cell.system
    refuse_unplayed(str(source or "scenario"), cell, but=role)
    tables = {name: table for name, table in cell.tables.items() if name not in ("sweep", "search")}
    if unplayed(system, role):
        return Scenario._from_file(tables, source)
    if role == "controller":
        return Scenario._from_file(tables | {role: _controller(system)}, source)
    if system.downlink.listed_links:
        tables["network"] = _network(system, tables["network"], source.parent if source else Path())
    else:
        tables["attacker"] = _attacker(system.downlink.links[0])
    return Scenario._from_file(_without_known_rates(system, tables), source)


def _controller(system: System) -> dict[str, Any]:
    part = system.controller
    table = {"kind": "external", **terms_of(part)}
    if isinstance(part.example, ExternalController) or part.built_in:
        own = ("limit",) if system.dynamics else ("limit", "reference")
        table |= {name: written(getattr(part.example, name, None)) for name in own}
    return table if system.dynamics else table | {"input_scale": float(part.example.input_scale)}


def _attacker(link: Link) -> dict[str, Any]:
    terms, *others = [*map(terms_of, link.attackers)] or [{}]
    if any(one != terms for one in others):
        warnings.warn(
            "The agent replaces all of a link's attackers, and keeps only the first one's budget "
            'and window. To choose, name the kind "external" in the scenario.',
            CpssimWarning,
            stacklevel=2,
        )
    return {"kind": "external", **terms}


def _network(system: System, given: Any, folder: Path) -> dict[str, Any]:
    """It takes the links that are attacked, or else those into the centre."""
    links = [link for link in system.downlink.links if link.attackers]
    links = links or [sensor.route[-1] for sensor in system.sensors]
    taken = {(link.source, link.target): link for link in links}
    table = network_table(given, folder, StateSensorKeys if system.dynamics else NetworkSensorKeys)[
        0
    ]

    def changed(listed: Mapping[str, Any]) -> Mapping[str, Any]:
        ends = read_name(listed["from"]), read_name(listed["to"])
        link = taken.get(ends) or (None if table.get("directed", True) else taken.get(ends[::-1]))
        return {**listed, "attacker": _attacker(link)} if link else listed

    return {**table, "file": None, "links": [*map(changed, table["links"])]}


def _without_known_rates(system: System, tables: dict[str, Any]) -> dict[str, Any]:
    """No centre can know a player's rates, so a built-in one keeps to what it was told at first."""
    if system.rates_source != "known" or not system.estimator.built_in:
        return tables
    told = {sensor.rates for sensor in system.setup.sensors}
    rates: Any = "probes" if all(one.probed for one in system.setup.sensors) else "ignored"
    if len(told) == 1 and (steady := told.pop()):
        rates = {"p": float(steady[0]), "q": float(steady[1])}
    warnings.warn(
        f'estimator.rates is "known", but nobody knows those of a player. It becomes {rates!r}.',
        CpssimWarning,
        stacklevel=2,
    )
    return with_values(tables, {"estimator.rates": rates})
