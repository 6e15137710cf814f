"""The rows that a comparison keeps back for scoring."""

import numpy as np

from cpssim.audit.table import Table
from cpssim.errors import InputError, suggest
from cpssim.numerics.arrays import Flags

HOLDOUTS = ("blocks", "end", "groups")

_SHARE = 0.3
_USUAL_BLOCK = 168  # a week of hourly rows
_LEAST_BLOCKS = 16


def held_out(table: Table, how: str, block_rows: int | None, seed: int) -> tuple[Flags, str]:
    """Which rows are held out, and a phrase that says so."""
    if how not in HOLDOUTS:
        raise InputError(f"--holdout: '{how}' is no way to hold rows out. {suggest(how, HOLDOUTS)}")
    if block_rows is not None and how != "blocks":
        raise InputError("--block-rows: goes with --holdout blocks. Give both, or leave it out.")
    count = len(table.target)
    if how == "groups":
        return _groups(table, seed)
    if how == "end":
        rank = np.arange(count) if table.times is None else _rank_in_time(table.times)
        return rank >= (1 - _SHARE) * count, f"the last {_SHARE:.0%} of the rows"
    length = block_rows or int(np.clip(count // _LEAST_BLOCKS, 1, _USUAL_BLOCK))
    if 4 * length > count:
        raise InputError(
            f"--block-rows: {table.title} has {count:,} rows, too few for four blocks of "
            f"{length:,}. Give a smaller number, or a longer log."
        )
    return np.arange(count) // length % 4 == 3, f"every fourth block of {length:,} rows"


def _rank_in_time(times: np.ndarray) -> np.ndarray:
    """A row with no time counts as the earliest."""
    return np.argsort(np.argsort(np.nan_to_num(times, nan=-np.inf), kind="stable"))


def _groups(table: Table, seed: int) -> tuple[Flags, str]:
    count = len(table.group_names)
    if count < 2:
        raise InputError(
            f"--holdout groups: {table.title} holds only one vehicle. Name their column with "
            "--group, give several files, or use --holdout blocks."
        )
    chosen = np.random.default_rng(seed).choice(count, max(round(_SHARE * count), 1), replace=False)
    unit = "vehicles" if "group" in table.origin else "files"
    return np.isin(table.groups, chosen), f"{len(chosen):,} of the {count:,} {unit}"
