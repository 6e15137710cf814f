"""The Python code that some methods can reach: what it names, and a digest of all it depends on."""

import builtins
import dis
import enum
import functools
import hashlib
import inspect
import random
import sys
import types
import uuid
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from cpssim.compiler.jit import FORMULAS
from cpssim.compiler.refusals import PLAIN, Refusal
from cpssim.compiler.support import is_jitted

_KNOWN_TO_NUMBA = {"builtins", "cmath", "math", "numba", "numpy", "operator", "_operator", "scipy"}
_READS = ("LOAD_ATTR", "LOAD_METHOD", "LOAD_SUPER_ATTR")
_BY_NAME = (getattr, hasattr, setattr, vars)
_DATA = int | float | complex | str | bytes | tuple | enum.Enum | np.generic | np.ndarray | None
_THIS_PROCESS = uuid.uuid4().hex


class Outside(NamedTuple):
    """A name from outside a function, with the attributes read from it: ("np", "linalg", …)."""

    path: tuple[str, ...]
    line: int


class Scan(NamedTuple):
    names: frozenset[str]
    """Every attribute that is read or assigned, of whatever object."""
    foreign: frozenset[str]
    """Those that are not read straight from the first argument."""
    assigned: frozenset[str]
    rebound: frozenset[str]
    """Those assigned otherwise than by `+=` and its like, which leave an array the same array."""
    outside: tuple[Outside, ...]
    stored: frozenset[str]
    """The global, enclosed and class variables that are assigned, such as Shared.rate."""
    supers: frozenset[str]
    """The names of the classes that are given to `super`."""
    called: frozenset[str]
    """The attributes that are called as methods."""
    text: str
    """What the code does, whichever file and line it stands on."""


@functools.lru_cache(maxsize=1024)
def _scan(code: types.CodeType) -> Scan:
    own = code.co_varnames[: min(code.co_argcount, 1)]
    names, foreign, assigned, rebound, stored, supers, called = (set[str]() for _ in range(7))
    outside, texts = [], []
    for block in nested_code(code):
        constants = [_constant_text(constant) for constant in block.co_consts]
        arguments = block.co_argcount, block.co_kwonlyargcount, block.co_flags, block.co_varnames
        texts.append((block.co_code, block.co_exceptiontable, block.co_names, constants, arguments))
        steps = [step for step in dis.get_instructions(block) if step.opname != "EXTENDED_ARG"]
        for place, step in enumerate(steps):
            if step.opname in (*_READS, "STORE_ATTR"):
                names.add(step.argval)
                if (steps[place - 1].argval,) != own or step.is_jump_target:
                    foreign.add(step.argval)
                if step.opname == "LOAD_METHOD" or "NULL|self" in step.argrepr:  # 3.11, and later
                    called.add(step.argval)
                if step.opname == "STORE_ATTR":
                    assigned.add(step.argval)
                    if not _ends_update(steps[place - 2 : place + 1]):
                        rebound.add(step.argval)
            elif step.opname == "LOAD_GLOBAL" or (
                step.opname == "LOAD_DEREF" and step.argval in code.co_freevars
            ):
                end = next(i for i in range(place + 1, len(steps)) if steps[i].opname not in _READS)
                line = step.positions.lineno if step.positions else None
                outside.append(Outside(tuple(one.argval for one in steps[place:end]), line or 0))
                if steps[end].opname == "STORE_ATTR":
                    stored.add(".".join((*outside[-1].path, steps[end].argval)))
                if step.argval == "super" and steps[end].opname.startswith("LOAD"):
                    supers.add(steps[end].argval)
            elif step.opname == "STORE_GLOBAL" or (
                step.opname == "STORE_DEREF" and step.argval in code.co_freevars
            ):
                stored.add(step.argval)
    return Scan(
        names=frozenset(names),
        foreign=frozenset(foreign),
        assigned=frozenset(assigned),
        rebound=frozenset(rebound),
        outside=tuple(outside),
        stored=frozenset(stored),
        supers=frozenset(supers),
        called=frozenset(called),
        text=repr(texts),
    )


def _ends_update(steps: list[dis.Instruction]) -> bool:
    """Whether these are the last three instructions of `x.a += …` or its like."""
    return [one.opname for one in steps[:2]] == ["BINARY_OP", "SWAP"] and "=" in steps[0].argrepr


def nested_code(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from nested_code(constant)


def _place_of(name: str, code: types.CodeType) -> tuple[str, int]:
    steps = (step for block in nested_code(code) for step in dis.get_instructions(block))
    where = next(step for step in steps if step.argval == name).positions
    return code.co_filename, (where and where.lineno) or code.co_firstlineno


def _constant_text(constant: Any) -> str:
    if isinstance(constant, frozenset):
        return repr(sorted(map(repr, constant)))
    return "code" if isinstance(constant, types.CodeType) else repr(constant)


def _package_of(thing: Any) -> str:
    name = thing.__name__ if inspect.ismodule(thing) else getattr(thing, "__module__", None)
    return (name or "").partition(".")[0]


def is_ours(thing: Any) -> bool:
    return _package_of(thing) == "cpssim"


def manages(cls: type, name: str) -> bool:
    """Whether a class assigns an attribute, and also asks for it by name, as with `hasattr`."""
    codes = _codes_of(cls)
    asks = any(name in block.co_consts for code in codes for block in nested_code(code))
    return asks and any(name in _scan(code).assigned for code in codes)


def mentions(cls: type, name: str) -> bool:
    """Whether a class's methods use a name, as an attribute or as text."""
    blocks = (block for code in _codes_of(cls) for block in nested_code(code))
    return any(name in (*block.co_names, *block.co_consts) for block in blocks)


def may_change(cls: type, name: str) -> bool:
    """Whether an attribute is a property, or is assigned by a method other than `__init__`."""
    later = (code for code in _codes_of(cls) if code.co_name not in ("__init__", "__post_init__"))
    computed = isinstance(getattr(cls, name, None), property)
    return computed or any(name in _scan(code).assigned for code in later)


def outside_assignments(cls: type) -> set[str]:
    """The variables outside its instances that a class's methods, or their helpers, assign."""
    members = (member for one in cls.__mro__[:-1] for member in vars(one).values())
    waiting, seen = [*map(function_of, members)], set[types.FunctionType]()
    while waiting:
        function = waiting.pop()
        if function and function not in seen and not is_ours(function):
            seen.add(function)
            waiting += map(helper_in, surroundings(function).values())
    return {name for function in seen for name in _scan(function.__code__).stored}


def _codes_of(cls: type) -> list[types.CodeType]:
    members = (member for one in cls.__mro__[:-1] for member in vars(one).values())
    return [member.__code__ for member in members if type(member) is types.FunctionType]


def helper_in(value: Any) -> types.FunctionType | None:
    """The Python function behind a value, if it is for us to compile it."""
    if is_jitted(value):
        return None if is_ours(value.py_func) else value.py_func
    plain = inspect.isfunction(value) and value not in FORMULAS
    return value if plain and _package_of(value) not in _KNOWN_TO_NUMBA else None


def is_namespace(value: Any) -> bool:
    """Whether it is a module or class of which numba knows nothing, so only its members count."""
    if isinstance(value, type) and issubclass(value, tuple | enum.Enum | BaseException):
        return False
    return isinstance(value, type | types.ModuleType) and _package_of(value) not in _KNOWN_TO_NUMBA


def surroundings(function: types.FunctionType) -> dict[str, Any]:
    """The values of the global and enclosed names that a function uses."""
    enclosed = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            enclosed[name] = cell.cell_contents
        except ValueError:  # not yet assigned
            continue
    used = {use.path[0] for use in _scan(function.__code__).outside} | (enclosed.keys())
    scopes = vars(builtins), function.__globals__, enclosed
    return {name: scope[name] for scope in scopes for name in used if name in scope}


def above(owner: type, name: str) -> str:
    """The name under which `super().name` in a method of `owner` is compiled."""
    return f"{name}__above_{owner.__name__}_{len(owner.__mro__)}"


class Reach:
    """Grows, as classes are added, to all the code that their named methods can run."""

    def __init__(self) -> None:
        self.names: set[str] = set()
        self.assigned: set[str] = set()
        self.rebound: set[str] = set()
        self.foreign: set[str] = set()
        """The names that may be those of another object's attributes."""
        self.functions: dict[types.FunctionType, Scan] = {}
        self.members: dict[type, dict[str, Any]] = {}
        """Each class's methods and properties that are named anywhere."""
        self.repeatable = True
        """Whether the digest would mean the same in another process."""
        self._supers: dict[str, tuple[type, str]] = {}
        self._looked_up: dict[type, set[str]] = {}
        self._texts: list[str] = []

    @functools.cached_property
    def trusted(self) -> bool:
        """Whether it is all cpssim's own code, which keeps within its arrays and allocates none."""
        return all(map(is_ours, [*self.functions, *self.members]))

    @property
    def digest(self) -> str:
        return hashlib.sha256("\n".join(self._texts).encode()).hexdigest()[:20]

    @property
    def users_names(self) -> set[str]:
        """Those of `names` that a user's function has."""
        return {name for scan in self._users().values() for name in scan.names}

    @property
    def users_calls(self) -> set[str]:
        return {name for scan in self._users().values() for name in scan.called}

    def variables(self) -> dict[str, Any]:
        """By name, the present values of the outside variables that users' functions read."""
        found = (
            _resolved(use.path, values)
            for function, scan in self._users().items()
            for values in [surroundings(function)]
            for use in scan.outside
        )
        return {name: value for name, value in found if isinstance(value, _DATA)}

    def skipping_supers(self) -> Iterator[str]:
        """The names given to `super` that are not those of the method's own class."""
        for function, scan in self._users().items():
            values = surroundings(function)
            owner = values.get("__class__")
            yield from (one for one in scan.supers if values.get(one) is not owner)

    def _users(self) -> dict[types.FunctionType, Scan]:
        return {one: scan for one, scan in self.functions.items() if not is_ours(one)}

    def add(self, classes: Iterable[type], names: Iterable[str] = ()) -> None:
        self.names.update(names)
        for cls in classes:
            self.members.setdefault(cls, {})
        count = -1
        while count != (count := len(self.names) + len(self.functions)):
            for cls in self.members:
                self._add_members(cls)

    def _add_members(self, cls: type) -> None:
        new = sorted(self.names.difference(self._looked_up.get(cls, ())))
        self._looked_up[cls] = self.names.copy()
        for name in new:
            order, plain_name = cls.__mro__, name
            if name in self._supers and issubclass(cls, self._supers[name][0]):
                owner, plain_name = self._supers[name]
                order = order[order.index(owner) + 1 :]
            member = next((vars(one)[plain_name] for one in order if plain_name in vars(one)), None)
            if function := function_of(member):
                self.members[cls][name] = member
                place, scan = list(self.members).index(cls), _scan(function.__code__)
                self.foreign |= scan.names if isinstance(member, staticmethod) else scan.foreign
                self._texts.append(f"{place} {name} {type(member)} {self._visit(function)}")

    def _visit(self, function: types.FunctionType) -> int:
        """Take in a function and its helpers, and return its number."""
        if function not in self.functions:
            scan = self.functions[function] = _scan(function.__code__)
            if "flat" in scan.foreign and not is_ours(function):
                problem = "compiled code does not check an index into .flat", "Use .ravel()"
                raise Refusal(*problem, *_place_of("flat", function.__code__))
            self.names |= scan.names
            self.assigned |= scan.assigned
            self.rebound |= scan.rebound
            values = surroundings(function)
            if owner := values.get("__class__"):
                self._supers |= {above(owner, name): (owner, name) for name in scan.names}
                self.names |= {above(owner, name) for name in scan.names}
            defaults = function.__defaults__, tuple(sorted((function.__kwdefaults__ or {}).items()))
            uses = [self._use(function, use, values) for use in scan.outside]
            self._texts.append(f"{is_ours(function)} {scan.text} {self._text(defaults)} {uses}")
        return list(self.functions).index(function)

    def _use(self, function: types.FunctionType, use: Outside, values: dict[str, Any]) -> str:
        _, value = _resolved(use.path, values)
        if problem := _problem_with(value):
            if is_ours(function):  # only a built-in's prepare leads here
                self._refuse_prepare()
            raise Refusal(problem[0], problem[1], function.__code__.co_filename, use.line)
        return self._text(value)

    def _refuse_prepare(self) -> None:
        for function, scan in self.functions.items():
            if "prepare" in scan.names and not is_ours(function):
                problem = "a step calls a built-in's prepare", "Reset the attributes one by one"
                raise Refusal(*problem, *_place_of("prepare", function.__code__))

    def _text(self, value: Any) -> str:
        """What compiled code freezes of a value."""
        if helper := helper_in(value):
            self.foreign |= _scan(helper.__code__).names
            return f"function {self._visit(helper)}"
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            return f"{value.dtype} {value.shape} {hashlib.sha256(value.tobytes()).hexdigest()}"
        if isinstance(value, tuple):
            return f"{self._text(type(value))} {[self._text(item) for item in value]}"
        if isinstance(value, enum.Enum):
            return f"{self._text(type(value))} {value.name}"
        if value is None or isinstance(value, int | float | complex | str | bytes | np.generic):
            return repr(value)
        if isinstance(value, type):
            details = [getattr(value, name, None) for name in ("_fields", "_field_defaults")]
            members = getattr(value, "__members__", None)
            return f"{value.__module__}.{value.__qualname__} {details} {members}"
        if is_ours(value) or _package_of(value) in _KNOWN_TO_NUMBA or _is_numpys_own(value):
            return f"{_package_of(value)} {getattr(value, '__name__', type(value))}"
        self.repeatable = False
        return f"{_THIS_PROCESS} {uuid.uuid4()}"


def _resolved(path: tuple[str, ...], values: dict[str, Any]) -> tuple[str, Any]:
    """A path as far as it leads through modules and classes, and the value there."""
    value, length = values.get(path[0]), 1
    while length < len(path) and (is_namespace(value) or inspect.ismodule(value)):
        value, length = getattr(value, path[length], None), length + 1
    return ".".join(path[:length]), value


def _is_numpys_own(value: Any) -> bool:
    return isinstance(value, np.ufunc) and getattr(np, value.__name__, None) is value


def _problem_with(value: Any) -> tuple[str, str] | None:
    """What numba would accept, though it would not mean what it means in Python."""
    home = getattr(value, "__self__", None)
    if value is np.random or isinstance(home, random.Random | np.random.RandomState):
        return "it draws from a global generator", "Take all random numbers from rng"
    if any(value is function for function in _BY_NAME):
        return f"it uses {value.__name__}", "Set the attribute in prepare, and name it plainly"
    if helper_in(value) and _package_of(value) in sys.stdlib_module_names:
        return f"numba does not know {value.__module__}.{value.__name__}", PLAIN
    return None


def function_of(member: Any) -> types.FunctionType | None:
    """The function of a method or a property; None for any other member of a class."""
    if isinstance(member, property):
        member = member.fget
    elif isinstance(member, staticmethod | classmethod):
        member = member.__func__
    if callable(member) and not inspect.isfunction(member) and is_jitted(member):  # that is slow
        member = member.py_func
    return member if inspect.isfunction(member) else None
