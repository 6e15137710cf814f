"""The report page: one HTML file that works offline, with each figure beside it as PNG and PDF."""

import base64
import functools
import io
import math
import numbers
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import jinja2
import matplotlib
import numpy as np
import pandas as pd
from jinja2.filters import do_mark_safe
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.image import imsave

from cpssim import __version__
from cpssim.files.writing import atomic_path, safe_name
from cpssim.report.common.columns import column_groups, least_width
from cpssim.report.common.formulas import MARKED, as_html, written
from cpssim.report.common.style import lacks_glyphs, paper_style

_PIXELS_AN_INCH = 120
_SIGNIFICANT_DIGITS = 4
_PAGE_CHARACTERS, _GAP, _UNWRAPPED = 120, 2, 20


@dataclass(frozen=True)
class Paragraph:
    text: str
    tone: Literal["plain", "warning", "verdict"] = "plain"


@dataclass(frozen=True)
class Table:
    """The columns of `frame`, without its index. Rows past `max_rows` are left out, and counted."""

    frame: pd.DataFrame
    caption: str = ""
    max_rows: int = 200
    keys: int = 1
    """The columns that name a row. A table too wide for the page is split, and repeats them."""


@dataclass(frozen=True)
class Plot:
    """A figure, which is also saved as `figures/<name>.png` and `.pdf`."""

    name: str
    drawing: Figure | Callable[[], Figure]
    """The figure, or what draws it once it is wanted."""
    caption: str = ""

    @functools.cached_property
    def figure(self) -> Figure:
        with paper_style():
            return self.drawing() if callable(self.drawing) else self.drawing


@dataclass(frozen=True)
class Code:
    """Text in a fixed-width font, folded away under `title`."""

    text: str
    title: str = "Details"


Block = Paragraph | Table | Plot | Code


@dataclass(frozen=True)
class Section:
    title: str
    blocks: Sequence[Block]


def write_page(folder: Path, title: str, lead: str, sections: Sequence[Section]) -> Path:
    """Write `report.html` and `figures/` in `folder`. Sections with no blocks are left out."""
    folder = Path(folder)
    names: set[str] = set()
    shown = [
        {"title": section.title, "blocks": [_view(one, folder, names) for one in section.blocks]}
        for section in sections
        if section.blocks
    ]
    html = render("page.html", title=title, lead=lead, sections=shown, version=__version__)
    # A file name that is not valid Unicode can reach the page as lone surrogates.
    _write(folder / "report.html", html.encode("utf-8", errors="replace"))
    return folder / "report.html"


def render(template: str, **values: Any) -> str:
    """One of `templates/`, filled in. Every value is escaped."""

    def with_formulas(value: Any) -> Any:
        has_some = isinstance(value, str) and MARKED.search(value)
        return do_mark_safe(as_html(value)) if has_some else value

    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("cpssim.report.common"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=with_formulas,
    )
    templates.filters["in_dollars"] = written  # for an attribute, which can hold no outline
    return templates.get_template(template).render(**values)


def _write(path: Path, content: bytes) -> None:
    with atomic_path(path) as scratch:
        scratch.write_bytes(content)


def _view(block: Block, folder: Path, names: set[str]) -> dict[str, Any]:
    """What the template needs to show one block. A plot is saved under a name not in `names`."""
    if isinstance(block, Plot):
        return _saved_plot(block, folder, unused_name(safe_name(block.name), names))
    if isinstance(block, Table):
        return _table_view(block)
    return {"kind": type(block).__name__.lower(), **vars(block)}


def unused_name(wanted: str, taken: set[str]) -> str:
    """`wanted`, numbered from 2 if it is in `taken`. The name returned is added to `taken`."""
    name, number = wanted, 1
    while name.casefold() in taken:
        number += 1
        name = f"{wanted}-{number}"
    taken.add(name.casefold())
    return name


@paper_style()
def png_and_pdf(figure: Figure) -> tuple[bytes, bytes]:
    """The layout is solved once for both, since each `savefig` would solve it again."""
    canvas, png, pdf = FigureCanvasAgg(figure), io.BytesIO(), io.BytesIO()
    figure.set_dpi(matplotlib.rcParams["savefig.dpi"])
    if engine := figure.get_layout_engine():
        engine.execute(figure)
    figure.set_layout_engine(None)
    canvas.draw()
    with ThreadPoolExecutor(1) as thread:  # compressing releases the interpreter's lock
        pixels = np.array(canvas.buffer_rgba())
        saved = thread.submit(imsave, png, pixels, dpi=round(figure.dpi), format="png")
        figure.savefig(pdf, format="pdf", metadata={"CreationDate": None})
    saved.result()
    figure.set_layout_engine(engine)
    return png.getvalue(), pdf.getvalue()


def _saved_plot(plot: Plot, folder: Path, name: str) -> dict[str, Any]:
    png, pdf = png_and_pdf(plot.figure)
    _write(folder / "figures" / f"{name}.png", png)
    _write(folder / "figures" / f"{name}.pdf", pdf)
    width, height = (round(inches * _PIXELS_AN_INCH) for inches in plot.figure.get_size_inches())
    return {
        "kind": "plot",
        "name": name,
        "caption": plot.caption,
        "png": base64.b64encode(png).decode("ascii"),
        "width": width,
        "height": height,
        "lacks_glyphs": lacks_glyphs(plot.figure),
    }


def _table_view(table: Table) -> dict[str, Any]:
    shown = table.frame.head(table.max_rows)
    columns = [column.tolist() for _, column in shown.items()]
    headers, texts = [*map(str, shown.columns)], [[*map(_cell, column)] for column in columns]
    numeric = [all(_is_number(v) or _is_missing(v) for v in column) for column in columns]
    widths = [
        max(least_width([header, *column]), min(max(map(len, column), default=0), _UNWRAPPED))
        for header, column in zip(headers, texts, strict=True)
    ]
    parts = [
        {
            "headers": [headers[index] for index in group],
            "numeric": [numeric[index] for index in group],
            "rows": list(zip(*(texts[index] for index in group), strict=True)),
        }
        for group in column_groups(widths, _PAGE_CHARACTERS, _GAP, table.keys)
    ]
    counts = {"shown": len(shown), "total": len(table.frame), "unwrapped": _UNWRAPPED}
    return {"kind": "table", "caption": table.caption, "parts": parts, **counts}


def _is_missing(value: Any) -> bool:
    return pd.isna(value) is True


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _cell(value: Any) -> str:
    if _is_missing(value):
        return ""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if not _is_number(value) or isinstance(value, numbers.Integral):
        return str(value)
    if math.isinf(value):
        return "∞" if value > 0 else "-∞"
    if 10 ** (_SIGNIFICANT_DIGITS - 1) <= abs(value) < 1e15:
        return f"{value:.0f}"
    return f"{value + 0.0:.{_SIGNIFICANT_DIGITS}g}"
