"""The errors and the warning that users are meant to read, and phrases for them."""

import difflib
from collections.abc import Callable, Iterable
from typing import Any


class CpssimError(Exception):
    """A failure whose message is complete, so the command line prints it with no traceback."""


class InputError(CpssimError, ValueError):
    """Bad input. The message names the file, the key or row, and the fix.

    It is a `ValueError`.

    Examples
    --------
    >>> cpssim.load_scenario("quickstart").replace({"attacker.p": 1.5})
    Traceback (most recent call last):
    cpssim.errors.InputError: ...attacker.p: must be a number from 0 to 1, not 1.5.
    """


class RunError(CpssimError, RuntimeError):
    """A failure while running.

    It is a `RuntimeError`.

    Examples
    --------
    >>> class Broken(cpssim.Attacker):
    ...     def tamper(self, message, rng):
    ...         return 2  # which is no bit
    >>> scenario = cpssim.load_scenario("quickstart").replace(sweep={"attacker": ["flip", Broken]})
    >>> try:
    ...     cpssim.run(scenario, steps=500, runs=2, engine="events")
    ... except cpssim.RunError as error:
    ...     print(error.result.runs.cell.tolist())
    [0, 0]
    """

    result: Any = None
    """The runs that did finish, where a study got that far."""


class WorkerKilled(RunError):
    """A run ended the process that it was in."""

    def __init__(self, cell: int, run: int, what: str) -> None:
        super().__init__(cell, run, what)
        self.cell, self.run, self.what = cell, run, what

    def __str__(self) -> str:
        cell, run = self.cell, self.run
        return (
            f"Run {run} of cell {cell} {self.what} Repeat it with --only {cell}:{run}, or "
            f"only=({cell}, {run}) in Python."
        )


class CpssimWarning(UserWarning):
    """The work was done, but its result may not mean what the user hopes.

    It is a `UserWarning`, so Python's filters can silence it, or make it an error.

    Examples
    --------
    >>> import warnings
    >>> scenario = cpssim.load_scenario("quickstart").replace(attacker="replay")
    >>> with warnings.catch_warnings(action="error", category=cpssim.CpssimWarning):
    ...     cpssim.run(scenario, steps=500, runs=2, engine="events")
    Traceback (most recent call last):
    cpssim.errors.CpssimWarning: The replay attacker records 1,000 steps and the run has 500, ...
    """


class SettingError(InputError):
    """A bad value, raised by code that knows the key but not the file that holds it."""

    opening = ""
    """The words that every message of this type starts with, before its `problem`."""

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(key, problem)
        self.key = key
        self.problem = problem

    def __str__(self) -> str:
        return (f"{self.key}: " if self.key else "") + self.opening + self.problem

    def under(self, table: str) -> "SettingError":
        """The same error, with its key seen from outside `table`."""
        return type(self)(f"{table}.{self.key}" if self.key else table, self.problem)


class UnknownKey(SettingError):
    """A key that does not exist, whatever its value."""


class NotAKey(UnknownKey):
    """A name that its table does not have. Its `problem` holds just the hint."""

    opening = "is not a key here. "


class WrongValue(SettingError):
    """A value that its key never takes, whatever the other keys hold."""


class NotWhole(WrongValue):
    """A fraction for a key that is declared to take whole numbers."""


class KeysRefused(SettingError):
    """A user's class raised an exception when it was given its keys."""


def suggest(
    name: str, choices: Iterable[str], alike: Callable[[str, str], bool] = lambda *_: True
) -> str:
    """A hint for a name not among `choices`: the nearest one that is `alike`, and the list."""
    by_folded = {choice.casefold(): choice for choice in choices}
    near = [folded for folded, choice in by_folded.items() if alike(name, choice)]
    nearest = difflib.get_close_matches(name.casefold(), near, n=1, cutoff=0.6)
    names = list(by_folded.values())
    if not names:
        return "Remove it."
    listing = "Choose from: " + ", ".join(names[:30]) + (", …" if len(names) > 30 else ".")
    return f"Did you mean '{by_folded[nearest[0]]}'? {listing}" if nearest else listing


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def out_of_memory(error: MemoryError) -> RunError:
    detail = f" ({error})" if str(error) else ""
    return RunError(
        f"The memory ran out{detail}. Close other programs, use fewer workers, or ask for less."
    )


def missing_extra(extra: str, purpose: str) -> InputError:
    """The error for a feature whose optional dependency is not installed."""
    return InputError(
        f"{purpose} needs the '{extra}' extra. In the cpssim folder, and in the environment "
        f'that runs cpssim, install it with: python -m pip install ".[{extra}]"'
    )
