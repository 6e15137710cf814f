"""What a user's class reads of a reading, as its own code shows."""

import dis
import functools
import inspect
import itertools
import types
from collections.abc import Iterator
from typing import Any

from cpssim.compiler.reach import is_ours, nested_code

_METHODS = ("update", "alarm", "listen")
_UNPACKED, _USED_WHOLE = "(unpacked)", "(used whole)"


def reads_attribute(part: object, name: str) -> bool:
    """Whether a part's class reads this attribute of a variable other than `self`, or leaves its
    readings to a built-in kind.
    """
    cls: type = type(part)
    return _reads(cls, name)


@functools.lru_cache(maxsize=256)
def _reads(cls: type, name: str) -> bool:
    defined: set[str] = set()
    blocks: list[types.CodeType] = []
    for one in (one for one in cls.__mro__[:-1] if not is_ours(one)):
        # An overridden method counts only if a subclass names it, as in super().update(…).
        hidden = defined.difference(*(block.co_names for block in blocks))
        for key, method in vars(one).items():
            if type(method) is types.FunctionType and key not in hidden:
                defined.add(key)
                blocks += nested_code(method.__code__)
    if not defined.intersection(_METHODS):
        return True
    uses = {use for block in blocks for variable, use in _uses(block) if variable != "self"}
    passes_on = any(one.co_name in _METHODS and one.co_name in one.co_names for one in blocks)
    return name in uses or (passes_on and not uses & {"bit", "level", "word", _UNPACKED})


def ignores_attribute(method: Any, name: str) -> bool:
    """Whether a method surely neither reads this attribute of its argument nor passes that on."""
    if not inspect.ismethod(method) or not inspect.isfunction(method.__func__):
        return False
    code = method.__func__.__code__
    if code.co_argcount < 2 or (argument := code.co_varnames[1]) in code.co_cellvars:
        return False
    return not any(
        variable == argument and use in (name, _USED_WHOLE) for variable, use in _uses(code)
    )


def _uses(code: types.CodeType) -> Iterator[tuple[Any, str]]:
    """Each variable that is loaded, with the attribute that is read of it or its other use.

    The attributes of an item or of a call's result come too, but not those of a member or a global.
    """
    for load, step in itertools.pairwise(dis.get_instructions(code)):
        is_local = "LOAD_FAST" in load.opname
        variable = load.argval
        if is_local and isinstance(variable, tuple):  # newer Pythons load two at once
            first, variable = variable
            yield first, _USED_WHOLE
        if step.opname == "LOAD_ATTR" and load.opname not in ("LOAD_ATTR", "LOAD_GLOBAL"):
            yield variable, step.argval
        elif is_local:
            yield variable, _UNPACKED if step.opname == "UNPACK_SEQUENCE" else _USED_WHOLE
