"""Named tuples that have gained fields since a release, and still have the items that they had."""

import inspect
from typing import Any, ClassVar

from cpssim.compiler.support import OBSTACLE


class Extended:
    """Beside a named tuple as a base, it adds the later fields that the class's `__new__` takes.

    They are attributes but not items, as in os.stat_result. Each has the type of its default.
    """

    _later: ClassVar[tuple[str, ...]]

    def __init_subclass__(cls: Any) -> None:
        if Extended in cls.__bases__:
            cls._later = tuple(inspect.signature(cls).parameters)[len(cls._fields) :]
            if not OBSTACLE:
                from cpssim.compiler.records import expose

                expose(cls._later)

    def _replace(self: Any, /, **changes: Any) -> Any:
        return type(self)(**self._all_fields() | changes)

    def _all_fields(self: Any) -> dict[str, Any]:
        return {name: getattr(self, name) for name in (*self._fields, *self._later)}

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={value!r}" for name, value in self._all_fields().items())
        return f"{type(self).__name__}({fields})"
