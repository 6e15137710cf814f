"""A scenario: the tables as given, and the checked systems that they describe."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from cpssim import limits
from cpssim.errors import InputError, NotAKey, SettingError, UnknownKey
from cpssim.keys.settings import dotted, inside, keys_of, read
from cpssim.scenario import sweep
from cpssim.scenario.assembly import assemble
from cpssim.scenario.changes import changed_tables
from cpssim.scenario.defaults import shared_tables
from cpssim.scenario.dotted_keys import Place, duplicates_among, place_of, with_values
from cpssim.scenario.labels import read_labels
from cpssim.scenario.parts import is_absent
from cpssim.scenario.roles import FORMAT, ROLES, StudyKeys
from cpssim.scenario.search import Search, without_varied
from cpssim.scenario.sweep import SweepKeys
from cpssim.scenario.system import System

_TO_SKIP = "With skip_invalid = true under [sweep], such cells are passed over."


@dataclass(frozen=True, eq=False)
class Cell:
    """One combination of a sweep's values."""

    index: int
    settings: dict[str, Any]
    labels: dict[str, str]
    """A short name for the value on each axis."""
    system: System
    search: Search | None = None
    found: dict[str, float] = field(default_factory=dict)
    """The values that the search has put into `system`."""
    tables: Mapping[str, Any] = field(default_factory=dict)
    """The scenario's as they were given, with this cell's values in them."""

    @property
    def label(self) -> str:
        return sweep.cell_label(self.settings, self.labels, self.labels)

    @property
    def where(self) -> str:
        """The words that locate this cell, for the end of an error message."""
        return _in_the_sweep(self.index, self.label) if self.label else ""


class RefusedCell(NamedTuple):
    """A combination of a sweep's values that makes no valid system."""

    cell: int
    labels: dict[str, str]
    key: str
    problem: str

    @property
    def place(self) -> str:
        return ", ".join(f"{axis} = {label}" for axis, label in self.labels.items())

    def error(self) -> SettingError:
        return SettingError(self.key, self.problem)

    def in_sweep(self, advice: str) -> SettingError:
        return SettingError(self.key, self.problem + _in_the_sweep(self.cell, self.place, advice))


def _in_the_sweep(cell: int, place: str, advice: str = "") -> str:
    return f" (In the sweep, at cell {cell}: {place}.{advice and ' ' + advice})"


class Scenario:
    """A validated study. Its keywords are the keys and tables of a scenario file.

    A role may also be given a class of your own, or an instance, which every run copies.

    Parameters
    ----------
    **tables
        Each top-level key as a value, and each table as a dictionary. A kind's name may stand for
        a table with no other keys. Only `plant` must be given.

    Raises
    ------
    InputError
        If a key is unknown, or its value cannot be used.

    Examples
    --------
    >>> cpssim.Scenario(
    ...     steps=5000,
    ...     runs=20,
    ...     plant={"theta": [3.0, -1.0], "noise": {"kind": "logistic", "std": 1.0}},
    ...     attacker={"kind": "flip", "p": 0.2, "q": 0.3},
    ...     insertion="periodic",
    ...     sweep={"estimator": ["joint", "gradient"]},
    ... )
    <Scenario scenario: 2 × 20 runs of 5,000 steps>
    """

    def __init__(self, **tables: Any) -> None:
        self._build(tables, None)

    @classmethod
    def _from_file(cls, tables: Mapping[str, Any], source: Path | None) -> "Scenario":
        scenario = cls.__new__(cls)
        scenario._build(tables, source)
        return scenario

    def _build(self, tables: Mapping[str, Any], source: Path | None) -> None:
        self._source = source
        given = sweep.normalised(tables)
        self._given = {name: value for name, value in given.items() if value is not None}
        try:
            with inside("sweep"):
                self._axes = sweep.read_axes(table := self._given.get("sweep", {}))
                self._sweep_keys = read(sweep.SweepKeys, sweep.own_keys(table))
            with inside("labels"):
                self._labels = read_labels(self._given.get("labels", {}))
            self._cells = self._assemble_cells()
        except SettingError as error:
            raise InputError(f"{source or 'scenario'}: {error}") from None

    def _assemble_cells(self) -> list[Cell]:
        folder = self._source.parent if self._source else Path()
        names = {axis: sweep.labels_of(values) for axis, values in self._axes.items()}
        grouped = [axis for axis, values in self._axes.items() if sweep.is_group(axis, values)]
        cells: list[Cell] = []
        runs = 0
        self._moving: set[Place] = set()  # the keys that are swept or searched
        self._refused: list[RefusedCell] = []
        for index, positions in enumerate(sweep.combinations(self._axes)):
            values = {axis: self._axes[axis][at] for axis, at in positions.items()}
            labels = {axis: names[axis][at] for axis, at in positions.items()}
            changes = sweep.spread(values, grouped)
            # A search may vary a key that a labelled group sets, since the label still holds.
            unlabelled = [axis for axis in grouped if "label" not in values[axis]]
            named = sweep.spread(values, unlabelled)
            if same := duplicates_among(self._given, changes):
                raise SettingError("sweep", f"{' and '.join(same)} are one key. Keep one.")
            try:
                tables = with_values(self._given, changes)
                system, search = _system_and_search(tables, named, folder)
            except SettingError as error:
                self._refused.append(
                    RefusedCell(index, labels, error.key, _with_right_table(error))
                )
                if self._sweep_keys.skip_invalid:
                    continue
                if not (cells or (labels and not _fails_alike(self._given, folder, error))):
                    raise self._refused[0].error() from None
                misspelt = not cells and len(labels) == 1 and isinstance(error, UnknownKey)
                raise self._refused[0].in_sweep("" if misspelt else _TO_SKIP) from None
            cells.append(
                Cell(index, sweep.plain_setting(values), labels, system, search, {}, tables)
            )
            moving = [*changes, *(search.ranges if search else ())]
            self._moving |= {place_of(tables, name) for name in moving}
            runs += system.runs
            if runs > limits.RUNS:
                raise SettingError(
                    "runs", f"come to more than {limits.RUNS:,} over all cells. Ask for fewer."
                )
        if not cells:
            first = self._refused[0]
            raise first.in_sweep("No other cell is valid.") if first.labels else first.error()
        return cells

    def replace(self, changes: Mapping[str, Any] | None = None, /, **tables: Any) -> "Scenario":
        """A changed copy. A role's name replaces its table, and a dotted key one value:
        `replace(steps=500)`, `replace({"attacker.p": 0.1})`. None removes a key.

        A key that is set is no longer swept or searched, unless this call sweeps or searches it.

        Parameters
        ----------
        changes : dict, optional
            New values by their keys, which may be dotted.
        **tables
            The same, for keys that have no dot.

        Returns
        -------
        Scenario
            The copy, validated. The original stays as it was.

        Examples
        --------
        >>> scenario = cpssim.load_scenario("quickstart")
        >>> scenario.replace({"attacker.p": 0.1}, insertion=None, steps=500)
        <Scenario quickstart: 1 × 200 runs of 500 steps>
        """
        changed = Scenario._from_file(
            changed_tables(self._given, {**(changes or {}), **tables}, self._source), self._source
        )
        if self._labels:  # those of what the change has removed go with it
            gone = (self._labelled_names() - changed._labelled_names()) & self._labels.keys()
            kept = {name: label for name, label in changed._labels.items() if name not in gone}
            changed._labels = changed._given["labels"] = kept
        return changed

    def _labelled_names(self) -> set[str]:
        pairs = {pair for cell in self._cells for pair in cell.labels.items()}
        names = {name for pair in pairs for name in (*pair, "=".join(pair))}
        return names | {name for cell in self._cells for name in dotted(cell.system.to_table())}

    def to_dict(self) -> dict[str, Any]:
        """The scenario as plain data, with every default filled in that its cells share.

        Returns
        -------
        dict
            The keys and tables of a scenario file. A default that differs between cells is None.

        Examples
        --------
        >>> cpssim.Scenario(plant={"theta": [3.0, -1.0]}).to_dict()["estimator"]["kind"]
        'joint'
        """
        tables = {"format": FORMAT, "title": self._given.get("title")}
        systems = [cell.system for cell in self._cells]
        systems += [one for cell in self._cells if cell.search for one in cell.search.at_the_ends]
        tables |= shared_tables([one.to_table() for one in systems], self._given, self._moving)
        search = {"search": self._given["search"]} if "search" in self._given else {}
        swept = self._axes | sweep.own_keys(self._given.get("sweep", {}))
        tables |= {"labels": dict(self._labels)} if self._labels else {}
        return tables | sweep.plain_setting({"sweep": swept} | search)

    @property
    def name(self) -> str:
        """The name of its file without the ending, or "scenario" if it has no file."""
        return self._source.stem if self._source else "scenario"

    @property
    def steps(self) -> int:
        """The number of steps in a run of the first cell."""
        return self._cells[0].system.steps

    @property
    def runs(self) -> int:
        """The number of runs of the first cell."""
        return self._cells[0].system.runs

    @property
    def seed(self) -> int:
        """The first cell's seed. With a run's number, it fixes every random draw."""
        return self._cells[0].system.seed

    def __repr__(self) -> str:
        size = f"{len(self._cells)} × {self.runs:,} runs of {self.steps:,} steps"
        return f"<Scenario {self.name}: {size}>"


def _system_and_search(
    tables: Mapping[str, Any], swept: Collection[str], folder: Path
) -> tuple[System, Search | None]:
    absent = [role for role in ROLES if tables.get(role) is not None and is_absent(tables[role])]
    wanted = without_varied(tables.get("search"), lambda name: name.partition(".")[0] in absent)
    if is_absent(wanted):
        return assemble(tables, folder), None
    search = Search({**tables, "search": wanted}, swept, folder)
    return search.system, search


def _fails_alike(tables: Mapping[str, Any], folder: Path, error: SettingError) -> bool:
    """Whether the tables have this very fault without their sweep."""
    try:
        _system_and_search(tables, (), folder)
    except SettingError as other:
        return other.args == error.args
    return False


def cells_of(scenario: Scenario) -> list[Cell]:
    return scenario._cells


def refused_cells_of(scenario: Scenario) -> list[RefusedCell]:
    """The cells that `skip_invalid` passes over. The others keep their numbers."""
    return scenario._refused


def cell_numbered(scenario: Scenario, number: int, asked: str) -> Cell:
    """The cell of this number. An error names `asked`, the option or file that gave the number."""
    for cell in scenario._cells:
        if cell.index == number:
            return cell
    for one in scenario._refused:
        if one.cell == number:
            raise InputError(f"{asked}: the sweep passes over cell {number}. {one.error()}")
    last = len(scenario._cells) + len(scenario._refused) - 1
    raise InputError(f"{asked}: there is no cell {number}. The cells are 0 to {last}.")


def _with_right_table(error: SettingError) -> str:
    """The error's problem, and for an unknown key the tables that have one of that name."""
    if not isinstance(error, NotAKey):
        return error.problem
    *tables, name = error.key.split(".")
    owners = {table: [role.shared, *role.kinds.values()] for table, role in ROLES.items()}
    found = [table for table, kinds in owners.items() if any(name in keys_of(k) for k in kinds)]
    if name in keys_of(StudyKeys):
        where = "It belongs at the top of the file, above the first [table]."
    elif name in keys_of(SweepKeys):
        where = "It belongs under [sweep]."
    elif found and not set(found) & set(tables):
        where = f"There is {' and '.join(f'{table}.{name}' for table in found)}."
    else:
        return error.opening + error.problem
    return f"{error.opening}{where} {error.problem}"
