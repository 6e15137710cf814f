"""What a study's searches found, in words and rounded numbers."""

import math
from typing import Any

import pandas as pd

from cpssim.report.common.rounding import with_error
from cpssim.studies.results.study import Study, objective_of

CAVEAT = (
    "The figures are the winner's on fresh seeds. A search can miss the extreme, so the true one "
    "may lie further out."
)
_KEYS_IN_COLUMNS = 4


def searched_cells(study: Study) -> list[dict[str, Any]]:
    return [cell for cell in study.manifest["cells"] if "search" in cell]


def aim_of(cell: dict[str, Any]) -> str:
    search = cell["search"]
    return f"{'largest' if 'maximise' in search else 'least'} {objective_of(search)}"


def found_table(study: Study) -> pd.DataFrame:
    """A row for each searched cell: the columns that its search names, and the values found."""
    rows, summary = [], study.summary.set_index("cell").to_dict("index")
    cells = searched_cells(study)
    few = len({name for cell in cells for name in cell["found"]}) <= _KEYS_IN_COLUMNS
    for cell in cells:
        own, search, row = summary[cell["cell"]], cell["search"], dict(cell["labels"])
        for name in dict.fromkeys([objective_of(search), *search["keep"]]):
            heading = aim_of(cell) if name == objective_of(search) else name
            row[heading] = with_error(own.get(name, math.nan), own.get(f"{name}_se", math.nan))
        if few or len(cells) == 1:
            row |= {name: str(value) for name, value in cell["found"].items()}
        else:
            found = cell["found"].items()
            row["found"] = ", ".join(
                f"{name.partition('.')[2] or name} = {v:g}" for name, v in found
            )
        rows.append(row)
    return pd.DataFrame(rows).fillna("")
