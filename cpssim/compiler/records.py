"""Named tuples that have gained fields since a release, and still unpack as they did then."""

import collections
import functools
import inspect
import math
import operator
from collections.abc import Callable
from typing import Any, ClassVar

from numba.core import types
from numba.extending import overload

from cpssim.compiler.jit import formula

UNPACKED = "«unpacked»"
"""Users' code is rewritten to `a, b, … = (x,)[UNPACKED]`, which leaves out x's later fields."""


class Extended:
    """Beside a named tuple as a base, it adds the later fields that the class's `__new__` takes.

    In Python they are attributes and not items, as in os.stat_result. Numba knows no such thing, so
    compiled code gets a `Whole`: a named tuple of all the fields.
    """

    Whole: ClassVar[Any]
    _later: ClassVar[tuple[str, ...]]

    def __init_subclass__(cls: Any) -> None:
        if Extended in cls.__bases__:
            names = tuple(inspect.signature(cls).parameters)
            cls._later = names[len(cls._fields) :]
            make: Any = collections.namedtuple
            cls.Whole = make(cls.__name__, names, module=cls.__module__)
            cls.Whole.__qualname__, cls.Whole._items = f"{cls.__name__}.Whole", len(cls._fields)

    def _replace(self: Any, /, **changes: Any) -> Any:
        return type(self)(**self._whole()._asdict() | changes)

    def _whole(self: Any) -> Any:
        return self.Whole(*self, *(getattr(self, name) for name in self._later))

    def __repr__(self) -> str:
        return repr(self._whole())


@functools.cache
def constructor_of(cls: Any) -> Callable[..., Any]:
    """What compiled code calls in the class's place. Numba's own constructor knows no defaults."""
    names = cls.Whole._fields
    parameters = ", ".join(f"{name}=nan" if name in cls._later else name for name in names)
    source = f"def new_{cls.__name__}({parameters}): return Whole({', '.join(names)})"
    scope: dict[str, Any] = {"__name__": __name__, "Whole": cls.Whole, "nan": math.nan}
    exec(compile(source, __file__, "exec"), scope)
    return formula(scope[f"new_{cls.__name__}"])


@overload(operator.getitem, strict=False, prefer_literal=True, jit_options={"forceinline": True})
def _unpacked(held: Any, key: Any) -> Any:
    if not (isinstance(key, types.StringLiteral) and key.literal_value == UNPACKED):
        return None
    if count := getattr(getattr(held[0], "instance_class", None), "_items", 0):
        return lambda held, key: held[0][:count]
    return lambda held, key: held[0]
