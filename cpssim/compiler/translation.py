"""Copies of Python functions that numba can compile.

They are made from bytecode, since a class from a notebook or on a worker has no source.
"""

import builtins
import sys
import types
from typing import Any

from bytecode import BinaryOp, Bytecode, CellVar, Instr
from numba.extending import register_jitable

from cpssim.compat.extended import Extended
from cpssim.compiler.jit import counting_for, inner
from cpssim.compiler.reach import Reach, above, helper_in, is_namespace, is_ours, surroundings
from cpssim.compiler.records import constructor_of
from cpssim.compiler.updates import DIVISOR, OPERAND

_AFTER_SUPER = ("LOAD_ATTR", "LOAD_METHOD", "LOAD_SUPER_ATTR")
_IN_PLACE = [operation for operation in BinaryOp if "INPLACE" in operation.name]
# From Python 3.14, taking an item is an operator like the others.
_ITEM = ("BINARY_OP", BinaryOp["SUBSCR"]) if sys.version_info >= (3, 14) else ("BINARY_SUBSCR",)


class Translation:
    """The copies of all functions within one reach."""

    def __init__(self, reach: Reach) -> None:
        self.reach, self._copies = reach, dict[types.FunctionType, types.FunctionType]()
        self._helpers: set[types.FunctionType] = set()

    def options(self, function: types.FunctionType) -> dict[str, Any]:
        """A user's code fails where Python would: on an index out of range, or a division by 0."""
        model = "numpy" if is_ours(function) else "python"
        options = {"error_model": model, "boundscheck": not self.reach.trusted}
        options["forceinline"] = not hasattr(function, "stays_apart")
        return options | counting_for(function) | (inner() if is_ours(function) else {})

    def copy(self, function: types.FunctionType) -> types.FunctionType:
        if function not in self._copies:
            values, code = surroundings(function), function.__code__
            # Cached code names its module, which must be there in every process.
            scope: dict[str, Any] = {"__name__": __name__, "__builtins__": builtins}
            cells = {name: types.CellType() for name in code.co_freevars}
            code = _rewritten(code, values.get("__class__"), not is_ours(function))
            twin = types.FunctionType(
                code, scope, None, function.__defaults__, tuple(cells.values())
            )
            twin.__kwdefaults__ = function.__kwdefaults__
            # Machine code is found by name, so no two meanings may share one.
            twin.__qualname__ = f"{function.__name__}_{len(self._copies)}_{self.reach.digest}"
            self._copies[function] = twin
            paths = [use.path for use in self.reach.functions[function].outside]
            for name, value in values.items():
                stand_in = self._stand_in(value, [path[1:] for path in paths if path[0] == name])
                if name in cells:
                    cells[name].cell_contents = stand_in
                else:
                    scope[name] = stand_in
        return self._copies[function]

    def helper(self, function: types.FunctionType) -> types.FunctionType:
        """A copy that other compiled code can call."""
        twin = self.copy(function)
        if function not in self._helpers:
            self._helpers.add(function)
            register_jitable(**self.options(function))(twin)
        return twin

    def _stand_in(self, value: Any, paths: list[tuple[str, ...]]) -> Any:
        if function := helper_in(value):
            return self.helper(function)
        if isinstance(value, type) and issubclass(value, Extended):
            return constructor_of(value)  # type: ignore[arg-type]
        if not (is_namespace(value) and any(paths)):
            return value
        module = types.ModuleType(value.__name__)
        for name in {path[0] for path in paths if path and hasattr(value, path[0])}:
            further = [path[1:] for path in paths if path[:1] == (name,)]
            setattr(module, name, self._stand_in(getattr(value, name), further))
        return module


def _rewritten(code: types.CodeType, owner: type | None, guarded: bool) -> types.CodeType:
    """With `x.a = v` as `x["a"] = v`, and `super().m` as a method of `self`; and if `guarded`,
    with the operand of `+=` and its like made safe.

    Numba cuts a value to an attribute's type unseen, but shows us the type of an item.
    """
    listing = Bytecode.from_code(code)
    steps, rewritten = iter(list(listing)), list[Any]()
    for step in steps:
        if not isinstance(step, Instr):
            rewritten.append(step)
        elif step.name == "STORE_ATTR":
            rewritten.append(Instr("LOAD_CONST", step.arg, location=step.location))
            rewritten.append(Instr("STORE_SUBSCR", location=step.location))
        elif guarded and step.name == "BINARY_OP" and step.arg in _IN_PLACE:
            key = DIVISOR if step.arg == BinaryOp.INPLACE_TRUE_DIVIDE else OPERAND
            guard: Any = ("COPY", 2), ("BUILD_TUPLE", 2), ("LOAD_CONST", key), _ITEM
            rewritten += [*(Instr(*one, location=step.location) for one in guard), step]
        elif owner and step.name == "LOAD_GLOBAL" and step.arg in ((0, "super"), (1, "super")):
            read = next(one for one in steps if getattr(one, "name", "") in _AFTER_SUPER)
            rewritten += _read_above(code, owner, read)
        elif step.name == "LOAD_CONST" and isinstance(step.arg, types.CodeType):
            inner = _rewritten(step.arg, None, guarded)
            rewritten.append(Instr("LOAD_CONST", inner, location=step.location))
        else:
            rewritten.append(step)
    listing[:] = rewritten
    return listing.to_code()


def _read_above(code: types.CodeType, owner: type, read: Any) -> list[Instr]:
    own, place = code.co_varnames[0], read.location
    load = ("LOAD_DEREF", CellVar(own)) if own in code.co_cellvars else ("LOAD_FAST", own)
    if isinstance(read.arg, str):  # Python 3.11
        attribute = Instr(read.name, above(owner, read.arg), location=place)
    else:
        attribute = Instr("LOAD_ATTR", (read.arg[0], above(owner, read.arg[-1])), location=place)
    return [Instr(*load, location=place), attribute]
