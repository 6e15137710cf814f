"""A study's summary in words and rounded numbers, for the terminal, the page and notebooks."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from cpssim.report.common.rounding import fine_percent, percent, with_error
from cpssim.report.study import standings
from cpssim.report.study.cells import label_of, sweep_axes
from cpssim.report.study.headings import HEADINGS
from cpssim.report.study.naming import briefly_labelled
from cpssim.studies.results.rows import TRAFFIC
from cpssim.studies.results.study import Study, objective_of

ROWS_AT_A_GLANCE, ROWS_BESIDE_A_MATRIX = 60, 12
_PARAMETERS_SHOWN = 8
ABOUT_DETECTION = (
    "An alarm is a detection from the onset on, and false before it. The built-in detectors are "
    "meant to stay silent while all bits are flipped alike at constant rates, so such an attack "
    "has no onset unless it blinds. A detector of your own is counted from the attack's first "
    "change, and an onset key overrides either. An attack that the plant triggers has its onset "
    "run by run, and a run that never triggers it is not in the detection rate. The delay is the "
    "mean, in steps, over the runs that detect."
)
ABOUT_HARM = (
    "Each figure is over the runs, ± its standard error. A run's error and cost are means over its "
    "steps, and count as infinite in a median if it diverged. It is unsafe while the state is "
    "outside the safe set, and from a divergence on. The first unsafe step is the mean over the "
    "runs that have one."
)
ABOUT_SEARCH = (
    "The figures are the winner's on fresh seeds. A search can miss the extreme, so the true one "
    "may lie further out."
)
_KEYS_IN_COLUMNS = 4


def detection_texts(summary: Mapping[Any, Any], suffix: str = "") -> dict[str, str]:
    """A summary row's detection figures as text: of all detectors, or of the one with `suffix`."""

    def measured(name: str) -> tuple[float, float]:
        return summary[f"{name}{suffix}"], summary[f"{name}{suffix}_se"]

    return {
        HEADINGS["detection_rate"].full: percent(*measured("detection_rate")),
        HEADINGS["detection_delay"].full: with_error(*measured("detection_delay")),
        HEADINGS["false_alarm_rate"].full: percent(*measured("false_alarm_rate")),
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

    steered = ["state" in cell for cell in cells]

    def put(name: str, texts: Iterable[str]) -> None:
        table[HEADINGS[name].full if single else HEADINGS[name].brief] = [*texts]

    def measured(name: str) -> list[str]:
        return list(map(with_error, summary[name], summary[f"{name}_se"]))

    def of_theta(texts: list[str]) -> list[str]:
        return ["" if state else text for state, text in zip(steered, texts, strict=True)]

    def shares(name: str) -> list[str]:
        ours = name in summary and name not in study.metrics
        return list(map(percent, summary[name], summary[f"{name}_se"])) if ours else []

    def counted(name: str) -> list[str]:
        return ["" if math.isnan(count) else f"{count:,.0f}" for count in summary[name]]

    table = {} if single else {"cell": counted("cell")}
    axes = study.manifest["axes"] if single else [axis.name for axis in sweep_axes(study)]
    table |= {axis: [cell["labels"][axis] for cell in cells] for axis in axes}
    put("mse", of_theta(measured("mse")))
    if any(steered) and "state_mse_median" in summary:
        put("state_mse_median", measured("state_mse_median"))
        put("control_cost_median", measured("control_cost_median"))
        put("unsafe_share", map(fine_percent, summary["unsafe_share"], summary["unsafe_share_se"]))
        put("unsafe_rate", shares("unsafe_rate"))
        put("first_unsafe_step", measured("first_unsafe_step"))
    if single or study.trials is not None:
        put("coverage", shares("coverage"))
    if single:
        size = len(cells[0]["theta"])
        for number in range(1, min(size, _PARAMETERS_SHOWN) + 1) if size > 1 else ():
            table[f"coverage of θ{number}"] = shares(f"theta_{number}_coverage")
        put("coverage_anytime", shares("coverage_anytime"))
    counts = zip(summary["failed_runs"], summary["runs"], strict=True)
    put("failed_runs", (f"{lost:,} of {lost + kept:,}" if lost else "" for lost, kept in counts))
    put("mse_bound", map(with_error, summary["mse_bound"]))
    if single and len(summary) and summary["runs"].iloc[0]:
        for number, truth in enumerate(cells[0]["theta"][:_PARAMETERS_SHOWN], start=1):
            table[f"θ{number} (true {truth:.4g})"] = measured(f"theta_{number}")
        put("p_hat", measured("p_hat"))
        put("q_hat", measured("q_hat"))
        table["regret"] = measured("regret")
        put("tracking_cost", measured("tracking_cost"))
    if "noise_std_hat" in summary:
        put("noise_std_hat", measured("noise_std_hat"))
    put("tracking_median", map(with_error, summary["tracking_median"]))
    put("tracking_worst", map(with_error, summary["tracking_worst"]))
    table["diverged"] = counted("diverged")
    if any(cell["detectors"] for cell in cells):
        alarms = list(map(detection_texts, summary.to_dict("records")))
        table |= {name: [texts[name] for texts in alarms] for name in alarms[0]}
    put("bits_flipped", counted("bits_flipped"))
    if summary["bits_dropped"].any():
        put("bits_dropped", counted("bits_dropped"))
    traffic = summary.reindex(columns=[name for name in TRAFFIC if name not in study.metrics])
    if "bits_injected" in traffic and (traffic["bits_injected"] > 0).any():
        put("bits_injected", counted("bits_injected"))
    if "communication_rate" in traffic and (traffic["communication_rate"] < 1).any():
        put("communication_rate", measured("communication_rate"))
    put("probes_per_measurement", map(with_error, summary["probes_per_measurement"]))
    for name in study.metrics:
        table[f"{name} (metric)" if name in table else name] = measured(name)
    table |= {"runs": counted("runs"), "engine": list(summary["engine"])}
    return pd.DataFrame({name: texts for name, texts in table.items() if any(texts)})


def detectors_table(study: Study) -> pd.DataFrame:
    """A row for each detector of each cell."""
    cells, axes, rows = study.manifest["cells"], sweep_axes(study), []
    for cell, summary in zip(cells, study.summary.to_dict("records"), strict=True):
        place = {"cell": str(cell["cell"])} if len(cells) > 1 else {}
        place |= {axis.name: cell["labels"][axis.name] for axis in axes}
        failed = (
            {HEADINGS["failed_runs"].full: f"{summary['failed_runs']:,}"}
            if study.failed_runs
            else {}
        )
        for number, detector in enumerate(cell["detectors"], start=1):
            causes = [f"{detector['onset']:,}"] if detector["onset"] else []
            causes += ["trigger"] if detector.get("or_trigger") else []
            onset, level = " or ".join(causes), detector["false_alarm"]
            rows.append(
                place
                | {"detector": detector["name"], "onset": onset or "none"}
                | detection_texts(summary, f"_{number}")
                | {"stated level": "" if level is None else f"{100 * level:.3g}%"}
                | failed
            )
    return pd.DataFrame(rows)


def searched_cells(study: Study) -> list[dict[str, Any]]:
    return [cell for cell in study.manifest["cells"] if "search" in cell]


def aim_of(study: Study, cell: dict[str, Any]) -> str:
    search = cell["search"]
    return (
        f"{'largest' if 'maximise' in search else 'least'} {label_of(study, objective_of(search))}"
    )


def found_table(study: Study) -> pd.DataFrame:
    """A row for each searched cell: the columns that its search names, and the values found."""
    rows, summary = [], study.summary.set_index("cell").to_dict("index")
    cells = searched_cells(study)
    few = len({name for cell in cells for name in cell["found"]}) <= _KEYS_IN_COLUMNS
    for cell in cells:
        own, search, row = summary[cell["cell"]], cell["search"], dict(cell["labels"])
        for name in dict.fromkeys([objective_of(search), *search["keep"]]):
            heading = aim_of(study, cell) if name == objective_of(search) else name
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
