"""Whether a user's class knows of words, as its own code shows."""

import dis
import functools
import itertools
import types

from cpssim.compiler.reach import is_ours, nested_code

_METHODS = ("update", "alarm", "listen")


@functools.lru_cache(maxsize=256)
def reads_attribute(cls: type, name: str) -> bool:
    """Whether a class reads this attribute of anything but itself, or leaves its readings to a
    built-in kind.
    """
    own = (one for one in cls.__mro__[:-1] if not is_ours(one))
    methods = {n: m for one in own for n, m in vars(one).items() if type(m) is types.FunctionType}
    if not methods.keys() & _METHODS:
        return True
    blocks = [block for method in methods.values() for block in nested_code(method.__code__)]
    read, opened = set(), False
    for before, step in itertools.chain(
        *(itertools.pairwise(dis.get_instructions(b)) for b in blocks)
    ):
        last = (
            before.argval[-1]
            if isinstance(before.argval, tuple) and before.argval
            else before.argval
        )
        if step.opname == "LOAD_ATTR" and last != "self":
            read.add(step.argval)
        opened |= step.opname == "UNPACK_SEQUENCE" and "LOAD_FAST" in before.opname
    passes_on = "update" in read or any("super" in block.co_names for block in blocks)
    return name in read or (passes_on and not opened and not read & {"bit", "level", "word"})
