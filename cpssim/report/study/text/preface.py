"""The report's words and tables: what went wrong, the summary, and the scenario."""

import json
import re
from typing import Any

import pandas as pd

from cpssim.errors import counted
from cpssim.report.common.page import Block, Code, Paragraph, Section, Table
from cpssim.report.study.cells import label_of, sweep_axes
from cpssim.report.study.text.tables import ABOUT_HARM, upright_summary
from cpssim.studies.results.study import Study

_WARNINGS_SHOWN = 12
_FAILURES_SHOWN = 20


def title(study: Study) -> str:
    return str(study.manifest["scenario"].get("title") or study.manifest["name"])


def lead(study: Study) -> str:
    """The study's size in one line."""
    cells = study.manifest["cells"]

    def shared(key: str, noun: str) -> str:
        values = [cell["scenario"][key] for cell in cells]
        least = f"{min(values):,} to " if min(values) < max(values) else ""
        return least + counted(max(values), noun)

    size = f"{counted(len(study.runs), 'run')} of {shared('steps', 'step')}"
    if len(cells) > 1:
        swept = [axis.name for axis in sweep_axes(study)]
        held = [
            f"{label_of(study, axis)} = {one}"
            for axis, one in cells[0]["labels"].items()
            if axis not in swept
        ]
        swept = [label_of(study, axis) for axis in swept]
        where = f", at {', '.join(held)}" if held else ""
        return f"{size}, in {len(cells):,} cells that sweep {', '.join(swept)}{where}."
    run = f" (run {study.runs['run'].iloc[0]})" if len(study.runs) == 1 else ""
    cell = f", in cell {cells[0]['cell']}: {cells[0]['label']}" if cells[0]["label"] else ""
    return f"{size}{run}{cell}."


def warnings_section(study: Study) -> Section:
    warnings, failures = study.manifest["warnings"], study.manifest["failures"]
    blocks: list[Block] = []
    if failures:
        text = (
            f"{len(failures):,} of {counted(len(failures) + len(study.runs), 'run')} failed. "
            "Failed runs are in none of the numbers and figures here, which may bias them."
        )
        table = pd.DataFrame(failures, columns=["cell", "run", "error"])
        caption = "To repeat one, add --only CELL:RUN to the command. manifest.json lists them all."
        blocks += [Paragraph(text, "warning"), Table(table, caption, _FAILURES_SHOWN)]
    blocks += [Paragraph(text, "warning") for text in warnings[:_WARNINGS_SHOWN]]
    if rest := warnings[_WARNINGS_SHOWN:]:
        blocks.append(Code("\n".join(rest), counted(len(rest), "more warning")))
    return Section("Warnings", blocks)


def summary_section(study: Study) -> Section:
    caption = "At the last step: the mean over runs ± its standard error. summary.csv has more."
    if any(states := ["state" in cell for cell in study.manifest["cells"]]):
        caption = ABOUT_HARM + (" summary.csv has more." if all(states) else f" Of θ: {caption}")
    return Section(
        "Summary", [Table(upright_summary(study), caption, keys=1 + len(sweep_axes(study)))]
    )


def scenario_section(study: Study) -> Section:
    manifest = study.manifest
    heading = "The scenario, with every default filled in"
    if manifest["axes"]:
        heading += " that its cells share"
    versions = ", ".join(f"{name} {version}" for name, version in manifest["versions"].items())
    text = scenario_text(manifest["scenario"])
    return Section("Scenario", [Code(text, heading), Paragraph(f"Simulated with {versions}.")])


def scenario_text(scenario: dict[str, Any]) -> str:
    """A scenario as TOML. Keys that are not set are left out, since TOML has no null."""
    loose, tables = {}, []
    for name, value in scenario.items():
        if isinstance(value, dict):
            tables += [[f"[{_key(name)}]", *_pairs(value)]] if value else []
        elif isinstance(value, list) and all(isinstance(item, dict) for item in value):
            tables += [[f"[[{_key(name)}]]", *_pairs(item)] for item in value]
        else:
            loose[name] = value
    return "\n\n".join("\n".join(lines) for lines in [_pairs(loose), *tables]) + "\n"


def _pairs(table: dict[str, Any]) -> list[str]:
    return [f"{_key(name)} = {_value(value)}" for name, value in table.items() if value is not None]


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _value(name)


def _value(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(_pairs(value))} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_value, value))}]"
    return json.dumps("none" if value is None else value, ensure_ascii=False)
