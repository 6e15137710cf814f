"""Detection rates, delays and false alarms as text, for the terminal and the page."""

import pandas as pd

from cpssim.report.study.cells import sweep_axes
from cpssim.report.study.text.tables import detection_texts
from cpssim.studies.results.study import Study

EXPLANATION = (
    "An alarm is a detection from the onset on, and false before it. The built-in detectors are "
    "meant to stay silent while all bits are flipped alike at constant rates, so such an attack "
    "has no onset unless it blinds. A detector of your own is counted from the attack's first "
    "change, and an onset key overrides either. An attack that the plant triggers has its onset "
    "run by run, and a run that never triggers it is not in the detection rate. The delay is the "
    "mean, in steps, over the runs that detect."
)


def detectors_table(study: Study) -> pd.DataFrame:
    """A row for each detector of each cell."""
    cells, axes, rows = study.manifest["cells"], sweep_axes(study), []
    for cell, summary in zip(cells, study.summary.to_dict("records"), strict=True):
        place = {"cell": str(cell["cell"])} if len(cells) > 1 else {}
        place |= {axis.name: cell["labels"][axis.name] for axis in axes}
        failed = {"failed runs": f"{summary['failed_runs']:,}"} if study.failed_runs else {}
        for number, detector in enumerate(cell["detectors"], start=1):
            onset, level = (
                f"{detector['onset']:,}" if detector["onset"] else "",
                detector["false_alarm"],
            )
            onset = " or ".join(
                filter(None, [onset, "trigger" * detector.get("or_trigger", False)])
            )
            rows.append(
                place
                | {"detector": detector["name"], "onset": onset or "none"}
                | detection_texts(summary, f"_{number}")
                | {"stated level": "" if level is None else f"{100 * level:.3g}%"}
                | failed
            )
    return pd.DataFrame(rows)
