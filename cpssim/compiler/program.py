"""Compiling the methods of ordinary objects into functions that are called by their address."""

import hashlib
import threading
import typing
from collections.abc import Sequence
from types import FunctionType
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.core import types
from numba.extending import intrinsic

import cpssim.compiler.optionals  # noqa: F401  (users' code indexes with reading.probe)
from cpssim.compiler.instances import INSTANCES, Instance, define, leaves
from cpssim.compiler.jit import FAILED, Constant, Entry, cached_entry, uncounted
from cpssim.compiler.memory import Memory
from cpssim.compiler.reach import Reach, is_ours
from cpssim.compiler.refusals import refusal_from
from cpssim.compiler.snapshot import Held, Snapshot, Unusable, forget_classes, holds_objects
from cpssim.compiler.translation import Translation

_NUMBERS = {int: types.int64, float: types.float64}


class Program(NamedTuple):
    """The compiled code for objects of certain classes, with attributes of certain types.

    Each root's class lists in `entries` the methods to compile. They take numbers, and return a
    whole number.
    """

    entries: list[list[Entry]]
    """For each root. Their first argument is the root's address."""
    memory: Memory
    names: frozenset[str]
    reach: Reach


_lock = threading.RLock()
_names: dict[Any, frozenset[str]] = {}
_programs: dict[Any, Program] = {}
_translations: dict[str, Translation] = {}
_entries: dict[tuple[Instance, str], Any] = {}


def forget_users_code() -> None:
    """Have users' code read again at its next use, since a notebook may change it in place."""
    with _lock:
        forget_classes()
        for key in [key for key, program in _programs.items() if not program.reach.trusted]:
            del _programs[key]


def program_for(roots: Sequence[Any]) -> tuple[Program, Snapshot]:
    """The program, and the objects' present state. Raises Refusal if there can be none."""
    family = tuple((type(root), type(getattr(root, "part", None))) for root in roots)
    names = _names.get(family, frozenset())
    snapshot = Snapshot(roots, names)
    if program := _programs.get((names, snapshot.shape)):
        return program, snapshot
    with _lock:
        reach, snapshot = survey(roots)
        program = _compile(reach, snapshot)
        _names[family] = program.names
        _programs[program.names, snapshot.shape] = program
        return program, snapshot


class Running(NamedTuple):
    """Objects whose state lies in compiled code's memory, until `finish` gives it back."""

    program: Program
    snapshot: Snapshot
    objects: list[Any]
    block: Any
    addresses: list[int]

    def entries(self) -> list[list[tuple[int, int]]]:
        """For each root and entry, the addresses of the function and the root, to `call`."""
        pairs = zip(self.program.entries, self.snapshot.roots, strict=True)
        return [[(one.address, self.addresses[root]) for one in entries] for entries, root in pairs]

    def run(self, argument: int) -> int:
        """From Python, call the one entry of the one root. Other threads run on meanwhile."""
        ((entry,),), (root,) = self.program.entries, self.snapshot.roots
        try:
            return entry.function(self.addresses[root], argument)
        except Exception:
            return FAILED

    def finish(self) -> None:
        self.program.memory.take(self.objects, self.addresses)


def start(roots: Sequence[Any], earlier: Running | None = None) -> Running:
    """Hand objects to their program. `earlier` ran their like.

    Trusted code keeps its types from run to run, so they need no second look.
    """
    if earlier and earlier.program.reach.trusted:
        program, snapshot = earlier[:2]
        if objects := snapshot.objects_like(roots):
            return Running(program, snapshot, objects, *program.memory.store(objects))
    program, snapshot = program_for(roots)
    return Running(program, snapshot, snapshot.objects, *program.memory.store(snapshot.stand_ins()))


def run_entry(root: Any, argument: int) -> int:
    running = start([root])
    try:
        return running.run(argument)
    finally:
        running.finish()


@intrinsic
def call(typing_context: Any, function: Any, arguments: Any) -> Any:
    """In compiled code, call an entry. `arguments` holds its object's address, then its own."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        passed = [
            context.cast(builder, builder.extract_value(values[1], place), kind, _widest(kind))
            for place, kind in enumerate(arguments)
        ]
        kinds = [*map(_widest, arguments)]
        pointer = context.call_conv.get_function_type(types.int64, kinds).as_pointer()
        callee = builder.inttoptr(values[0], pointer)
        status, answer = context.call_conv.call_function(
            builder, callee, types.int64, kinds, passed
        )
        return builder.select(status.is_ok, answer, answer.type(FAILED))

    return types.int64(types.intp, arguments), emit


def _widest(kind: Any) -> Any:
    return types.float64 if isinstance(kind, types.Float) else types.int64


def survey(roots: Sequence[Any], entries: Sequence[str] = ()) -> tuple[Reach, Snapshot]:
    """The code that the roots' entries reach, and the attributes that it names."""
    reach, known = Reach(), -1
    reach.add(map(type, roots), entries or [name for root in roots for name in root.entries])
    while True:
        snapshot = Snapshot(roots, frozenset(reach.names))
        if known == (known := len(reach.names)) and reach.members.keys() >= {
            *map(type, snapshot.objects)
        }:
            return reach, snapshot
        reach.add(map(type, snapshot.objects))


def _compile(reach: Reach, snapshot: Snapshot) -> Program:
    """Try until every field is wide enough for what is assigned to it, as a 0 for a 0.25."""
    translation = _translations.get(reach.digest)
    if translation is None or translation.reach.functions.keys() != reach.functions.keys():
        translation = _translations[reach.digest] = Translation(reach)
    widened: dict[tuple[type, str], Any] = {}
    while True:
        instances = _instances(reach, translation, snapshot, widened)
        entries, errors = list[list[Entry]](), list[Exception]()
        if not any(one.too_narrow for one in instances):
            for root in snapshot.roots:
                entries.append([])
                for name in snapshot.objects[root].entries:
                    try:
                        entries[-1].append(_entry(instances[root], name, translation))
                    except Exception as error:  # a later entry may widen what this one reads
                        errors.append(error)
        if not any(one.too_narrow for one in instances):
            break
        for owner, one in zip(snapshot.objects, instances, strict=True):
            widened |= {(type(owner), name): kind for name, kind in one.too_narrow.items()}
    for failure in errors:
        if theirs := [one.__code__ for one in reach.functions if not is_ours(one)]:
            raise refusal_from(failure, theirs) from failure
        raise failure
    return Program(entries, Memory(instances, snapshot), frozenset(reach.names), reach)


def _instances(
    reach: Reach, translation: Translation, snapshot: Snapshot, widened: dict[Any, Any]
) -> list[Instance]:
    instances: list[Instance] = []

    def type_of(value: Any) -> Any:
        if type(value) is Held:
            return instances[value.number]
        if type(value) is Constant:
            return types.IntegerLiteral(int(value))
        return types.Tuple([*map(type_of, value)]) if holds_objects(value) else numba.typeof(value)

    def may_change(name: str, value: Any) -> bool:
        in_place = type(value) is np.ndarray and value.flags.writeable
        is_data = type(value) is not Unusable and not holds_objects(value)
        return is_data and name in (reach.rebound if in_place else reach.assigned)

    changing = [
        {
            name: widened.get((type(owner), name), numba.typeof(value))
            for name, value in attributes.items()
            if may_change(name, value)
        }
        for owner, attributes in zip(snapshot.objects, snapshot.attributes, strict=True)
    ]
    kept = [leaf for fields in changing for kind in fields.values() for leaf in leaves(kind)]
    manner = reach.trusted, any(isinstance(leaf, types.Array) for leaf in kept)
    for owner, attributes, own in zip(snapshot.objects, snapshot.attributes, changing, strict=True):
        cls, rest = type(owner), {k: v for k, v in attributes.items() if k not in own}
        unusable = {name: value.what for name, value in rest.items() if type(value) is Unusable}
        usable = sorted(rest.keys() - unusable, key=lambda name: (holds_objects(rest[name]), name))
        fixed = {name: type_of(rest[name]) for name in usable}
        text = f"{reach.digest} {list(reach.members).index(cls)} {own} {fixed} {unusable} {manner}"
        text += str([_field_names(kind) for kind in (own | fixed).values()])
        name = f"{cls.__name__}_{hashlib.sha256(text.encode()).hexdigest()[:20]}"
        description = name, cls, own, fixed, unusable, *manner
        instances.append(
            INSTANCES.get(name) or define(reach.members[cls], translation, *description)
        )
    return instances


def _field_names(kind: Any) -> Any:
    """Those of the named tuples within a type, which its own name leaves out."""
    if not isinstance(kind, types.BaseTuple):
        return None
    return getattr(kind, "fields", None), [*map(_field_names, kind)]


def _entry(instance: Instance, name: str, translation: Translation) -> Any:
    if (instance, name) not in _entries:
        method, reach = getattr(instance.cls, name), translation.reach
        hints = [hint for key, hint in typing.get_type_hints(method).items() if key != "return"]
        signature = types.int64(instance, *(_NUMBERS[hint] for hint in hints))
        options = translation.options(method) | (uncounted() if reach.trusted else {})
        twin = translation.copy(method)
        function = FunctionType(twin.__code__, twin.__globals__, closure=twin.__closure__)
        function.__qualname__ = f"{name}_{instance.name[-12:]}"  # short, as it names a file
        _entries[instance, name] = cached_entry(function, signature, reach.repeatable, **options)
    return _entries[instance, name]
