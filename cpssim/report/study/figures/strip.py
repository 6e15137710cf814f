"""The first bits of a run, as sent and as received."""

import math
from functools import partial
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.path import Path
from matplotlib.textpath import TextPath
from matplotlib.transforms import Affine2D

from cpssim.report.common.page import Plot, Section
from cpssim.report.common.sheet import Sheet, requested_height, requested_width
from cpssim.report.study.cells import StoredCell, stored_cells
from cpssim.studies.results.study import Study

_STEP_INCHES, _LABEL_INCHES, _LEAST_ROW_INCHES = 0.33, 0.75, 0.85
_ABSENT = "."
_SENT, _RECEIVED = 1.0, 0.0
_MEASUREMENT: dict[str, Any] = {"marker": "s", "ms": 10, "mfc": "white", "mec": "#555555"}
_PROBE: dict[str, Any] = {"marker": "o", "ms": 11, "mfc": "#A9D6F2", "mec": "#0072B2"}


class Slot(NamedTuple):
    place: float
    """Its step; among probes, a quarter less for a probe and a quarter more for a measurement."""
    probe: bool
    sent: str
    received: str

    @property
    def dropped(self) -> bool:
        return self.received == _ABSENT

    @property
    def flipped(self) -> bool:
        return not (self.dropped or self.injected) and self.received != self.sent

    @property
    def injected(self) -> bool:
        return self.sent == _ABSENT


def slots_of(first_bits: dict[str, str]) -> list[Slot]:
    apart = 0.25 if first_bits["probe_sent"].strip(_ABSENT) else 0.0
    slots = [
        Slot(step + offset, kind == "probe", sent, received)
        for kind, offset in (("probe", -apart), ("bit", apart))
        for step, (sent, received) in enumerate(
            zip(first_bits[f"{kind}_sent"], first_bits[f"{kind}_received"], strict=True), start=1
        )
    ]
    return sorted(slot for slot in slots if not (slot.injected and slot.dropped))


def strip_section(study: Study) -> Section:
    recorded = [cell for cell in stored_cells(study) if cell.facts.get("first_bits")]
    if not recorded:
        return Section("Bits", [])
    # The first cell of a sweep is often the one with no attack.
    attacked = [cell for cell in recorded if any(s.sent != s.received for s in _slots(cell))]
    cell = attacked[(len(attacked) - 1) // 2] if attacked else recorded[0]
    return Section("Bits", [Plot("bits", partial(_strip_figure, _slots(cell)), _caption(cell))])


def _slots(cell: StoredCell) -> list[Slot]:
    return slots_of(cell.facts["first_bits"])


def _caption(cell: StoredCell) -> str:
    slots, steps = _slots(cell), len(cell.facts["first_bits"]["bit_sent"])
    where = f" in cell {cell.index} ({cell.facts['label']})" if cell.facts["label"] else ""
    whose = "sensor's first " if cell.facts["scenario"].get("network") else ""
    injected = sum(slot.injected for slot in slots)
    text = (
        f"The first {whose}bits in run {cell.runs['run'][0]}{where}: {len(slots) - injected} sent, "
        f"{sum(slot.flipped for slot in slots)} flipped and "
        f"{sum(slot.dropped for slot in slots)} dropped."
    )
    if injected:
        text += f" The attacker injected {injected} more."
    if width := cell.facts.get("word_bits"):
        text += f" Each stands for a word of {width} bits, and is its most significant."
    if cell.facts["disguised"]:
        text += (
            " They are shown unmasked and in logical order, probe first. On the link each pair "
            "is masked and may be swapped, so this is not what the attacker sees."
        )
    if (start := cell.facts["attack_start"] or 0) > steps:
        text += f" The attack starts later, at step {start:,}."
    return text


def _strip_figure(slots: list[Slot]) -> Figure:
    """The strip of bits, with as many steps as the figure has room for."""
    across = max(int((requested_width(7.4) - _LABEL_INCHES) / _STEP_INCHES), 1)
    rows = math.ceil(round(slots[-1].place) / across) if slots else 1
    rows = max(int(min(rows, (requested_height() - 0.5) / _LEAST_ROW_INCHES)), 1)
    sheet = Sheet(rows, 1, width=7.4, height=lambda *_: 0.5 + rows * min(0.7 + across / 60, 1))
    for row, axes in enumerate(sheet.panels):
        steps = range(row * across + 1, (row + 1) * across + 1)
        _draw_slots(axes, [slot for slot in slots if round(slot.place) in steps])
        axes.set(xlim=(steps[0] - 0.6, steps[-1] + 0.6), ylim=(-0.4, 1.4))
        axes.set_xticks([step for step in steps if step == steps[0] or step % 5 == 0])
        axes.set_yticks([_SENT, _RECEIVED], ["sent", "received"])
        axes.tick_params(axis="y", length=0)
        axes.spines["left"].set_visible(False)
        axes.grid(False)
    sheet.panels[-1].set_xlabel("step")
    return sheet.finished()


def _draw_slots(axes: Axes, slots: list[Slot]) -> None:
    def mark(points: list[tuple[float, float]], mew: float = 0.6, **style: Any) -> None:
        if points:
            axes.plot(*zip(*points, strict=True), linestyle="none", mew=mew, **style)

    bits = [(slot, _SENT, slot.sent) for slot in slots if not slot.injected]
    bits += [(slot, _RECEIVED, slot.received) for slot in slots if not slot.dropped]
    mark([(s.place, y) for s, y, _ in bits if not s.probe], label="measurement", **_MEASUREMENT)
    mark([(s.place, y) for s, y, _ in bits if s.probe], label="probe", **_PROBE)
    for digit in "01":
        places = [(slot.place, y) for slot, y, bit in bits if bit == digit]
        mark(places, marker=_glyph(digit), ms=6, mew=0, color="#111111")
    flips = [(slot.place, (_SENT + _RECEIVED) / 2) for slot in slots if slot.flipped]
    mark(flips, label="flipped", marker="v", ms=7, color="#D55E00")
    forged = [(slot.place, (_SENT + _RECEIVED) / 2) for slot in slots if slot.injected]
    mark(forged, label="injected", marker="P", ms=7, color="#D55E00")
    drops = [(slot.place, _RECEIVED) for slot in slots if slot.dropped]
    mark(drops, label="dropped", marker="x", ms=6, mew=1.4, color="#882255")


def _glyph(character: str) -> Path:
    """A character as a marker: a hundred of them draw as fast as one piece of text."""
    outline = TextPath((0, 0), character, size=1)
    box = outline.get_extents()
    return outline.transformed(Affine2D().translate(-(box.x0 + box.x1) / 2, -(box.y0 + box.y1) / 2))
