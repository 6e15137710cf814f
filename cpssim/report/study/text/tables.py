"""A study's summary in words and rounded numbers, for the terminal, the page and notebooks."""

import math
from collections.abc import Mapping
from typing import Any

import pandas as pd

from cpssim.report.common.rounding import percent, with_error
from cpssim.report.study import standings
from cpssim.report.study.cells import sweep_axes
from cpssim.report.study.naming import briefly_labelled
from cpssim.report.study.text.search import found_table
from cpssim.studies.results.study import Study

ROWS_AT_A_GLANCE, ROWS_BESIDE_A_MATRIX = 60, 12
_PARAMETERS_SHOWN = 8


def detection_texts(summary: Mapping[Any, Any], suffix: str = "") -> dict[str, str]:
    """From a row of the summary: all detectors together, or the one that `suffix` numbers."""

    def measured(name: str) -> tuple[float, float]:
        return summary[f"{name}{suffix}"], summary[f"{name}{suffix}_se"]

    return {
        "detected": percent(*measured("detection_rate")),
        "delay": with_error(*measured("detection_delay")),
        "false alarms": percent(*measured("false_alarm_rate")),
    }


def upright_summary(study: Study) -> pd.DataFrame:
    """`summary_table`, or for a study of one cell, a row a quantity."""
    table = summary_table(study)
    if len(table) > 1:
        return table
    return pd.DataFrame({"quantity": table.columns, "value": table.iloc[0].to_numpy()})


def summary_text(study: Study) -> str:
    study, tables = briefly_labelled(study), []
    if contest := standings.contest_of(study):
        tables += [standings.matrix_table(contest), standings.standings_table(study, contest)]
    if not contest or len(study.summary) <= ROWS_BESIDE_A_MATRIX:
        tables += [found_table(study), upright_summary(study)]
    texts = (one.to_string(index=False, max_rows=ROWS_AT_A_GLANCE) for one in tables if len(one))
    return "\n\n".join(texts)


def summary_table(study: Study) -> pd.DataFrame:
    """A row a cell, as text. Columns that apply to no cell are left out."""
    summary, cells = study.summary, study.manifest["cells"]
    single = len(cells) == 1

    def measured(name: str) -> list[str]:
        return list(map(with_error, summary[name], summary[f"{name}_se"]))

    def counted(name: str) -> list[str]:
        return ["" if math.isnan(count) else f"{count:,.0f}" for count in summary[name]]

    table = {} if single else {"cell": counted("cell")}
    axes = study.manifest["axes"] if single else [axis.name for axis in sweep_axes(study)]
    table |= {axis: [cell["labels"][axis] for cell in cells] for axis in axes}
    table["mean squared error" if single else "MSE"] = measured("mse")
    if "coverage" not in study.metrics and (single or study.trials is not None):
        table["coverage of 95% intervals" if single else "coverage"] = [
            percent(*pair) for pair in zip(summary["coverage"], summary["coverage_se"], strict=True)
        ]
    table["failed runs"] = [
        f"{failed:,} of {failed + runs:,}" if failed else ""
        for failed, runs in zip(summary["failed_runs"], summary["runs"], strict=True)
    ]
    table["Cramér–Rao bound" if single else "bound"] = list(map(with_error, summary["mse_bound"]))
    if single and len(summary) and summary["runs"].iloc[0]:
        for number, truth in enumerate(cells[0]["theta"][:_PARAMETERS_SHOWN], start=1):
            table[f"θ{number} (true {truth:.4g})"] = measured(f"theta_{number}")
        table |= {"p estimated": measured("p_hat"), "q estimated": measured("q_hat")}
        table |= {"regret": measured("regret"), "tracking cost J": measured("tracking_cost")}
    if "noise_std_hat" in summary:
        table["noise deviation fitted" if single else "fitted σ"] = measured("noise_std_hat")
    table["median J"] = list(map(with_error, summary["tracking_median"]))
    table["worst J"] = list(map(with_error, summary["tracking_worst"]))
    table["diverged"] = counted("diverged")
    if any(cell["detectors"] for cell in cells):
        alarms = list(map(detection_texts, summary.to_dict("records")))
        table |= {name: [texts[name] for texts in alarms] for name in alarms[0]}
    table["bits flipped" if single else "flipped"] = counted("bits_flipped")
    if summary["bits_dropped"].any():
        table["bits dropped" if single else "dropped"] = counted("bits_dropped")
    probes = list(map(with_error, summary["probes_per_measurement"]))
    table["probes a measurement" if single else "probes/bit"] = probes
    for name in study.metrics:
        table[f"{name} (metric)" if name in table else name] = measured(name)
    table |= {"runs": counted("runs"), "engine": list(summary["engine"])}
    return pd.DataFrame({name: texts for name, texts in table.items() if any(texts)})
