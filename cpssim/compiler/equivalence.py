"""Whether compiled code does what the same class does in Python: what to compare, what to doubt."""

import hashlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from cpssim.compiler.reach import Reach, is_ours, mentions, outside_assignments
from cpssim.compiler.snapshot import Snapshot, Unusable, holds_objects

CHECKED_STEPS = 50_000
"""The most steps that are repeated in Python."""
ROUNDING = 1e-5
"""Numbers that differ by less than this share of their size count as equal."""
USUAL_CAUSES = (
    "The usual causes are randomness that is not taken from rng, state outside the instance, whole "
    "numbers beyond 64 bits or raised to a negative power, and sums of NumPy's truth values"
)
_NEGLIGIBLE = 1e-12
_OTHER_STREAMS = {"poisson", "negative_binomial", "noncentral_chisquare", "noncentral_f", "wald"}
"""Draws that numba sometimes makes otherwise than NumPy. All but the last rest on Poisson's."""

State = dict[tuple[int, str], Any]
"""Values by a number that sets objects of one class apart, and a name such as Echo.count."""


def state_of(parts: Sequence[Any], reaches: Sequence[Reach]) -> State:
    """All the data that users' steps name: attributes, and global and class variables."""
    names = frozenset(name for reach in reaches for name in reach.users_names)
    snapshot = Snapshot(parts, names)
    state = {
        (number, f"{type(owner).__name__}.{name}"): value
        for number, owner in enumerate(snapshot.objects)
        for name, value in snapshot.attributes[number].items()
        if type(value) is not Unusable and not holds_objects(value)
        if not (is_ours(type(owner)) and name.startswith("_"))
        if not (isinstance(value, np.ndarray) and _leaves_arrays_unset(type(owner)))
    }
    for number, reach in enumerate(reaches):
        state |= {(~number, name): value for name, value in reach.variables().items()}
    return state


def _leaves_arrays_unset(cls: type) -> bool:
    """The unwritten entries of an `np.empty` differ by chance, so only their effects can count."""
    return not is_ours(cls) and (mentions(cls, "empty") or mentions(cls, "empty_like"))


def digests_of(state: State) -> State:
    """A record of a state that later changes in place do not reach. Generators are left out."""

    def digest(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return value.shape, hashlib.sha256(value.tobytes()).hexdigest()
        if isinstance(value, tuple):
            return tuple(map(digest, value))
        return None if isinstance(value, np.random.Generator) else repr(value)

    return {key: digest(value) for key, value in state.items()}


def first_unequal(compiled: State, plain: State) -> str | None:
    """In words, the first value that differs by more than rounding."""
    for key, value in plain.items():
        if key in compiled and not are_close(compiled[key], value):
            if isinstance(value, np.random.Generator):
                return f"{key[1]} has made other draws"
            if isinstance(value, np.ndarray | tuple):
                return f"{key[1]} ends with other values"
            return f"{key[1]} ends as {compiled[key]}, and in Python as {value}"
    return None


def are_close(one: Any, other: Any) -> bool:
    if isinstance(one, tuple) and isinstance(other, tuple):
        return len(one) == len(other) and all(map(are_close, one, other))
    if isinstance(one, np.random.Generator) and isinstance(other, np.random.Generator):
        return repr(one.bit_generator.state) == repr(other.bit_generator.state)
    left, right = np.asarray(one), np.asarray(other)
    kinds = {left.dtype.kind, right.dtype.kind}
    if left.shape != right.shape:
        return False
    if not (kinds & {*"fc"} and kinds <= {*"biufc"}):
        return left.tobytes() == right.tobytes() or bool(np.all(left == right))
    return bool(np.all(relative_gaps(left.ravel(), right.ravel()) <= ROUNDING))


def relative_gaps(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """|a − b| / (|b| + a thousandth of the mean |b| along the first axis). NaN equals NaN."""
    with np.errstate(all="ignore"):
        sizes = np.nan_to_num(np.abs(other * 1.0), posinf=0.0)
        scale = sizes + 1e-3 * sizes.sum(axis=0) / max(len(sizes), 1) + _NEGLIGIBLE / ROUNDING
        gaps = np.nan_to_num(np.abs(one * 1.0 - other) / scale, nan=np.inf)
    return np.where((one == other) | (np.isnan(one) & np.isnan(other)), 0.0, gaps)


def doubts(parts: Sequence[Any], reaches: Sequence[Reach]) -> Iterator[str]:
    """Why compiled code may differ from Python in runs or branches that were not tried."""
    assigned = {name for part in parts for name in outside_assignments(type(part))}
    for reach in reaches:
        for name in sorted(assigned & reach.variables().keys()):
            yield shared_variable(name)
        for name in sorted(reach.users_calls & _OTHER_STREAMS):
            yield f"numba's rng.{name} does not always draw what NumPy's does"
        for name in reach.skipping_supers():
            yield f"compiled code takes super({name}, …) for super(). Write it without arguments"
    changing = {name for reach in reaches for name in reach.assigned}
    for (_, name), value in state_of(parts, reaches).items():
        small = isinstance(value, np.integer) and value.dtype != np.int64
        if small and name.rpartition(".")[2] in changing:
            yield f"{name} is a {value.dtype}, which compiled code widens. Make it a plain int"


def shared_variable(name: str) -> str:
    return (
        f"its steps read {name}, which lies outside the instance and changes from run to run. "
        "Keep that value on self"
    )
