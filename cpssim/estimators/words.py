"""Whether a user's class knows of words, as its own code shows."""

import dis
import functools
import itertools
import types

from cpssim.compiler.reach import is_ours, nested_code

_METHODS = ("update", "alarm", "listen")


def reads_attribute(part: object, name: str) -> bool:
    """Whether a part's class reads this attribute of anything but itself, or leaves its readings
    to a built-in kind.
    """
    cls: type = type(part)
    return _reads(cls, name)


@functools.lru_cache(maxsize=256)
def _reads(cls: type, name: str) -> bool:
    own = (one for one in cls.__mro__[:-1] if not is_ours(one))
    methods = {n: m for one in own for n, m in vars(one).items() if type(m) is types.FunctionType}
    if not methods.keys() & _METHODS:
        return True
    blocks = [block for method in methods.values() for block in nested_code(method.__code__)]
    read, opened = set(), False
    for before, step in itertools.chain(
        *(itertools.pairwise(dis.get_instructions(b)) for b in blocks)
    ):
        loaded = before.argval  # newer Pythons load two names at once
        last = loaded[-1] if isinstance(loaded, tuple) and loaded else loaded
        if step.opname == "LOAD_ATTR" and last != "self":
            read.add(step.argval)
        opened |= step.opname == "UNPACK_SEQUENCE" and "LOAD_FAST" in before.opname
    passes_on = "update" in read or any("super" in block.co_names for block in blocks)
    return name in read or (passes_on and not opened and not read & {"bit", "level", "word"})
