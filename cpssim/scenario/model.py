"""A scenario: the tables as given, and the checked systems that they describe."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from cpssim import limits
from cpssim.errors import InputError, SettingError
from cpssim.keys.settings import UNKNOWN_KEY, inside, keys_of, read
from cpssim.scenario import groups, sweep
from cpssim.scenario.assembly import FORMAT, assemble
from cpssim.scenario.defaults import shared_tables
from cpssim.scenario.misplaced import with_home
from cpssim.scenario.parts import is_absent
from cpssim.scenario.roles import ROLES
from cpssim.scenario.search import Search, without_varied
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

    @property
    def label(self) -> str:
        """The cell in a few words. A table's label speaks for itself; other values get a key."""
        return ", ".join(
            label if isinstance(self.settings[axis], Mapping) else f"{axis} = {label}"
            for axis, label in self.labels.items()
        )

    @property
    def aside(self) -> str:
        """What an error about it ends with."""
        return f" (In the sweep, at cell {self.index}: {self.label}.)" if self.label else ""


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
        where = f"In the sweep, at cell {self.cell}: {self.place}."
        return SettingError(self.key, f"{self.problem} ({f'{where} {advice}'.strip()})")


class Scenario:
    """A validated study. Its keywords are the keys and tables of a scenario file.

    A role may also be given a class of your own, or an instance, which every run copies.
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
            self._cells = self._assemble_cells()
        except SettingError as error:
            raise InputError(f"{source or 'scenario'}: {error}") from None

    def _assemble_cells(self) -> list[Cell]:
        folder = self._source.parent if self._source else Path()
        names = {axis: sweep.labels_of(values) for axis, values in self._axes.items()}
        grouped = [axis for axis, values in self._axes.items() if groups.is_group(axis, values)]
        cells: list[Cell] = []
        runs = 0
        self._moving: dict[str, None] = {}  # the dotted keys that are swept or searched
        self._refused: list[RefusedCell] = []
        for index, positions in enumerate(sweep.combinations(self._axes)):
            values = {axis: self._axes[axis][at] for axis, at in positions.items()}
            labels = {axis: names[axis][at] for axis, at in positions.items()}
            changes = groups.spread(values, grouped)
            # A labelled value of a named axis may give a search its start. Other labels would lie.
            unlabelled = [axis for axis in grouped if "label" not in values[axis]]
            named = groups.spread(values, unlabelled)
            try:
                system, search = _settled(sweep.with_values(self._given, changes), named, folder)
            except SettingError as error:
                self._refused.append(RefusedCell(index, labels, error.key, with_home(error)))
                if self._sweep_keys.skip_invalid:
                    continue
                if not (cells or (labels and not _fails_alike(self._given, folder, error))):
                    raise self._refused[0].error() from None
                misspelt = not cells and len(labels) == 1 and error.problem.startswith(UNKNOWN_KEY)
                raise self._refused[0].in_sweep("" if misspelt else _TO_SKIP) from None
            cells.append(Cell(index, sweep.plain_setting(values), labels, system, search))
            self._moving |= dict.fromkeys([*changes, *(search.ranges if search else ())])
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
        """
        return Scenario._from_file(
            changed_tables(self._given, {**(changes or {}), **tables}, self._source), self._source
        )

    def to_dict(self) -> dict[str, Any]:
        """The scenario as plain data, with every default filled in that its cells share."""
        tables = {"format": FORMAT, "title": self._given.get("title")}
        systems = [cell.system for cell in self._cells]
        systems += [one for cell in self._cells if cell.search for one in cell.search.at_the_ends]
        tables |= shared_tables([one.to_table() for one in systems], self._given, self._moving)
        search = {"search": self._given["search"]} if "search" in self._given else {}
        swept = self._axes | sweep.own_keys(self._given.get("sweep", {}))
        return tables | sweep.plain_setting({"sweep": swept} | search)

    @property
    def name(self) -> str:
        return self._source.stem if self._source else "scenario"

    @property
    def steps(self) -> int:
        return self._cells[0].system.steps

    @property
    def runs(self) -> int:
        return self._cells[0].system.runs

    @property
    def seed(self) -> int:
        return self._cells[0].system.seed

    def __repr__(self) -> str:
        size = f"{len(self._cells)} × {self.runs:,} runs of {self.steps:,} steps"
        return f"<Scenario {self.name}: {size}>"


def _settled(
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
        _settled(tables, (), folder)
    except SettingError as other:
        return other.args == error.args
    return False


def cells_of(scenario: Scenario) -> list[Cell]:
    return scenario._cells


def refused_cells_of(scenario: Scenario) -> list[RefusedCell]:
    """Those that `skip_invalid` passes over. The others keep their numbers."""
    return scenario._refused


def cell_numbered(scenario: Scenario, number: int, asked: str) -> Cell:
    """`asked` is the option or the file that named it, for the error."""
    for cell in scenario._cells:
        if cell.index == number:
            return cell
    for one in scenario._refused:
        if one.cell == number:
            raise InputError(f"{asked}: the sweep passes over cell {number}. {one.error()}")
    last = len(scenario._cells) + len(scenario._refused) - 1
    raise InputError(f"{asked}: there is no cell {number}. The cells are 0 to {last}.")


def changed_tables(
    tables: dict[str, Any], changes: Mapping[str, Any], source: Path | None
) -> dict[str, Any]:
    """`tables` with dotted changes. A value that is set is no longer swept or searched."""
    changes = {str(name): value for name, value in sweep.normalised(changes).items()}
    inherited = "sweep" not in changes
    try:
        with inside("sweep"):
            axes = sweep.read_axes(table := changes.pop("sweep", tables.get("sweep")) or {})
        own = sweep.own_keys(table)
        if inherited:
            axes = {axis: values for axis, values in axes.items() if not _is_moot(axis, changes)}
        for name in [name for name in changes if name.startswith("sweep.")]:
            axes[name.removeprefix("sweep.").strip("\"'")] = changes.pop(name)
        own |= {name: axes.pop(name) for name in sweep.own_keys(axes)}
        for name, value in changes.items():
            axes = _without(axes, name, value)
        axes = {axis: values for axis, values in axes.items() if values is not None}
        if (given_search := tables.get("search")) and "search" not in changes:
            left = without_varied(given_search, _fixed_by(changes))
            if left is None and any(_adds_ranges(axis, one) for axis, one in axes.items()):
                left = {**given_search, "vary": {}}
            elif left is None:
                axes = _without(axes, "search", None)
                axes = {axis: one for axis, one in axes.items() if not axis.startswith("search.")}
            tables = tables | {"search": left}
        return sweep.with_values(tables, changes) | {"sweep": axes | own}
    except SettingError as error:
        raise InputError(f"{source or 'scenario'}: {error}") from None


def _adds_ranges(axis: str, values: list[Any]) -> bool:
    grouped = groups.is_group(axis, values)
    names = [name for one in values for name, _ in groups.members(one)] if grouped else [axis]
    return any(name.startswith("search.vary") for name in names)


def _fixed_by(changes: Mapping[str, Any]) -> Callable[[str], bool]:
    return lambda name: name in changes or _is_moot(name, changes)


def _is_moot(axis: str, changes: Mapping[str, Any]) -> bool:
    """Whether the changes remove the part that `axis` reaches into, or make it an instance."""
    for name, value in changes.items():
        table = name.removesuffix(".kind")
        if not axis.startswith(f"{table}.") or (value is None and table != name):
            continue
        if is_absent(value):
            return True
        kind = value.get("kind", "") if isinstance(value, dict) else value
        role = ROLES.get(table.rpartition(".")[2])
        if role and isinstance(kind, role.base):
            return axis.removeprefix(f"{table}.").partition(".")[0] not in keys_of(role.shared)
    return False


def _without(axes: dict[str, Any], name: str, value: Any) -> dict[str, Any]:
    """Drop the axis `name`, and set `name` within each value of an axis that encloses it."""
    kept: dict[str, Any] = {}
    for axis, values in axes.items():
        if values and groups.is_group(axis, values):
            kept[axis] = [_group_without(item, name, value) for item in values]
            if not groups.is_group(axis, kept[axis]):
                del kept[axis]
        elif name.startswith(f"{axis}.") and values:
            kept[axis] = [
                sweep.with_values({"": item}, {name.removeprefix(axis): value}).get("")
                for item in values
            ]
        elif axis != name:
            kept[axis] = values
    return kept


def _group_without(item: Mapping[str, Any], name: str, value: Any) -> dict[str, Any]:
    inner = {
        member: [setting]
        for member, setting in groups.members(item)
        if not member.startswith(f"{name}.") and member != f"search.vary.{name}"
    }
    kept = {member: settings[0] for member, settings in _without(inner, name, value).items()}
    return ({"label": item["label"]} if "label" in item else {}) | kept
