"""Whether a user's class knows of words, as its own code shows."""

import dis
import functools
import itertools
import types

from cpssim.compiler.reach import is_ours, nested_code

_METHODS = ("update", "alarm", "listen")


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
    read, opened = set(), False
    for before, step in itertools.chain(
        *(itertools.pairwise(dis.get_instructions(b)) for b in blocks)
    ):
        loaded = before.argval  # newer Pythons load two names at once
        last = loaded[-1] if isinstance(loaded, tuple) and loaded else loaded
        of_a_member = before.opname in ("LOAD_ATTR", "LOAD_GLOBAL")
        if step.opname == "LOAD_ATTR" and last != "self" and not of_a_member:
            read.add(step.argval)
        opened |= step.opname == "UNPACK_SEQUENCE" and "LOAD_FAST" in before.opname
    passes_on = any(one.co_name in _METHODS and one.co_name in one.co_names for one in blocks)
    return name in read or (passes_on and not opened and not read & {"bit", "level", "word"})
