"""The named numbers that users' parts give at the end of a run."""

import inspect
import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cpssim.model.faults import USER_FAULTS, BadAnswer, blame


def metrics_of(parts: Sequence[Any], run: int, step: int) -> dict[str, float]:
    """By the part's place and the name, as "0 count". Parts of one class give the same names."""
    answers = []
    for part in filter(_has_metrics, parts):
        try:
            answers.append((type(part), _checked(part.metrics())))
        except USER_FAULTS as error:
            raise blame(part, run, step, error) from error
    names = dict.fromkeys((cls, name) for cls, given in answers for name in given)
    return {
        f"{place} {name}": given.get(name, math.nan)
        for owner, name in names
        for place, (cls, given) in enumerate(answers)
        if cls is owner
    }


def _has_metrics(part: Any) -> bool:
    """A `metrics` that is data, or needs arguments, is the class's own affair."""
    method = getattr(type(part), "metrics", None)
    if not inspect.isroutine(method) or "metrics" in vars(part):
        return False
    try:
        inspect.signature(part.metrics).bind()
    except TypeError:
        return False
    return True


def _checked(answer: Any) -> dict[str, float]:
    if answer is not None and not isinstance(answer, Mapping):
        raise BadAnswer(f'metrics must return a dictionary, as {{"count": 3}}, not {answer!r:.60}')
    checked = {}
    for name, value in (answer or {}).items():
        if not (isinstance(name, str) and name[:1].isalpha() and name.isprintable()):
            raise BadAnswer(f"a metric's name must be text that starts with a letter, not {name!r}")
        number = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
        number = math.nan if number is None else number
        if not isinstance(number, numbers.Real | np.bool_) or math.isinf(number):
            raise BadAnswer(
                f"its metric {name!r} must be one finite number, or None if it has no value, not "
                f"{value!r:.60}"
            )
        checked[str(name)] = float(number)
    return checked
