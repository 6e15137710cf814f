"""Warnings for a forgotten `return`, whose None is a valid answer and so raises no error."""

import ast
import functools
import inspect
import textwrap
from collections.abc import Iterator, Sequence
from typing import Any

from cpssim.scenario.parts import Part


def about_returns(attackers: Sequence[Part], detectors: Sequence[Part]) -> Iterator[str]:
    for cls in (type(part.example) for part in attackers if not part.built_in):
        if (tamper := _definition(cls.tamper)) and _may_run_out(tamper.body):
            yield (
                f"{cls.__name__}.tamper can end without a return, which drops the bit. End it with "
                "`return message.bit`, or with `return None` if that is meant."
            )
    for cls in (type(part.example) for part in detectors if not part.built_in):
        alarm = _definition(cls.alarm)
        if alarm and not any(isinstance(node, ast.Return | ast.Raise) for node in ast.walk(alarm)):
            yield f"{cls.__name__}.alarm has no return, so it never alarms. Return True or False."


@functools.lru_cache(maxsize=256)
def _definition(method: Any) -> ast.FunctionDef | None:
    """None where there is no source to read, as for a class typed at the prompt."""
    try:
        node = ast.parse(textwrap.dedent(inspect.getsource(method))).body[0]
    except (OSError, TypeError, SyntaxError, IndexError):
        return None
    # A decorator may give the answer.
    return node if isinstance(node, ast.FunctionDef) and not node.decorator_list else None


def _may_run_out(body: list[ast.stmt]) -> bool:
    """Loops and other compound statements get the benefit of the doubt."""
    if not body:
        return True
    if isinstance(last := body[-1], ast.If):
        return _may_run_out(last.body) or _may_run_out(last.orelse)
    return isinstance(last, ast.Expr | ast.Assign | ast.AugAssign | ast.Pass)
