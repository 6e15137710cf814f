"""Saying where a key belongs that was given in the wrong table."""

from cpssim.errors import SettingError
from cpssim.keys.settings import UNKNOWN_KEY, keys_of
from cpssim.scenario.assembly import StudyKeys
from cpssim.scenario.roles import ROLES
from cpssim.scenario.sweep import SweepKeys


def with_home(error: SettingError) -> str:
    """The error's problem, and for an unknown key the tables that have one of that name."""
    if not error.problem.startswith(UNKNOWN_KEY):
        return error.problem
    *tables, name = error.key.split(".")
    owners = {table: [role.shared, *role.kinds.values()] for table, role in ROLES.items()}
    homes = [table for table, kinds in owners.items() if any(name in keys_of(k) for k in kinds)]
    if name in keys_of(StudyKeys):
        home = "It belongs at the top of the file, above the first [table]."
    elif name in keys_of(SweepKeys):
        home = "It belongs under [sweep]."
    elif homes and not set(homes) & set(tables):
        home = f"There is {' and '.join(f'{table}.{name}' for table in homes)}."
    else:
        return error.problem
    return error.problem.replace(UNKNOWN_KEY, f"{UNKNOWN_KEY} {home}")
