"""The `[labels]` table: the words that figures and tables show in place of a name."""

from collections.abc import Mapping
from typing import Annotated, Any

from cpssim.keys.settings import dotted, parsed_by, wrong

_LONGEST = 200
_WORDS = "a table of names and their labels"


def read_labels(table: Any) -> dict[str, str]:
    """Only the form is checked. The report, which knows names and mathematics, checks those."""
    if not isinstance(table, Mapping):
        raise wrong(_WORDS, table)
    labels = dotted({f"{n:.6g}" if isinstance(n, float) else n: one for n, one in table.items()})
    for name, label in labels.items():
        if not isinstance(label, str) or len(label) > _LONGEST:
            raise wrong(f"text in quotes, of up to {_LONGEST} characters", label).under(name)
    return labels


Labels = Annotated[dict[str, str], parsed_by(read_labels), _WORDS]
