"""Running studies from Python, and what they return."""

import sys
import warnings
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import pandas as pd

from cpssim.errors import CpssimWarning, InputError, RunError, out_of_memory
from cpssim.files.paths import user_path
from cpssim.files.spelling import spelt_for
from cpssim.files.writing import MANIFEST, claim_folder, write_json
from cpssim.scenario.loading import as_scenario
from cpssim.scenario.model import Scenario
from cpssim.studies.results.study import Study, narrowed, read_study, write_study
from cpssim.studies.running.runner import Options, Plan, run_study


class Result(Study):
    """A finished study: the DataFrames `summary`, `runs`, `curves`, `trace`, `links`, `trials` and
    `roc` (the last four may be None), and the `manifest`, which holds the scenario with its
    defaults.
    """

    def plot(
        self,
        name: str | None = None,
        ax: Any = None,
        *,
        size: Any = None,
        cells: Iterable[int] | None = None,
    ) -> Any:
        """A matplotlib Figure: an overview, the report's figure of that name, or a metric's.

        It follows your matplotlib settings. `size` is a width in inches, or (width, height).
        With `ax`, it is drawn on those axes, whose figure is returned. `cells` are the numbers of
        those to draw, if not all.
        """
        from cpssim.report.study.page import study_figure  # matplotlib is slow to import

        return study_figure(narrowed(self, cells), name, ax, size)

    def table(
        self,
        columns: Iterable[str] | Mapping[str, str] | None = None,
        *,
        format: str = "dataframe",
        cells: Iterable[int] | None = None,
    ) -> Any:
        """A row a cell, with each column as mean ± standard error, rounded to the error.

        `columns` are those of `summary` or `runs`, or a mapping from them to headings. `format` is
        "dataframe", "latex" (a tabular for booktabs) or "markdown". `cells` chooses rows by number.
        """
        from cpssim.report.study.text.export import exported_table

        return exported_table(narrowed(self, cells), columns, format)

    def paired(
        self, column: str = "squared_error", *, along: str | None = None, baseline: Any = None
    ) -> pd.DataFrame:
        """Each cell's `column` of `runs`, less that of the same runs in its baseline cell.

        That cell differs only in having the value `baseline` on the axis `along`: by default the
        first estimator. A row has the mean `difference`, its standard error, and a 95% interval.
        Where the plant has a state it also has the `median`, which diverged runs cannot swamp.
        """
        from cpssim.report.study.pairing import paired_table

        return paired_table(self, column, along, baseline)

    def save(self, folder: str | Path, *, overwrite: bool = False, report: bool = True) -> Path:
        """Write the result folder, with its report unless told otherwise, and return its path."""
        path = claim_folder(user_path(folder), self.manifest["name"], overwrite)
        write_json(path / MANIFEST, self.manifest | {"complete": False})
        write_study(self, path)
        if report:
            from cpssim.report.study.page import write_study_report

            write_study_report(self, path)
        return path

    def __repr__(self) -> str:
        from cpssim.report.study.text.tables import summary_text

        return spelt_for(getattr(sys.stdout, "encoding", None), summary_text(self))

    def _repr_html_(self) -> str:
        from cpssim.report.study.page import notebook_html

        return notebook_html(self)


def run(
    scenario: Scenario | str | Path,
    *,
    steps: int | None = None,
    runs: int | None = None,
    seed: int | None = None,
    engine: str = "auto",
    workers: int | None = None,
    trace: bool = False,
    cluster: Any = None,
    executor: Executor | None = None,
    only: tuple[int, int] | None = None,
    out: str | Path | None = None,
    resume: bool = False,
    overwrite: bool = False,
) -> Result:
    """Run a scenario, a scenario file, or a bundled scenario by name.

    The options are those of `cpssim run`. `cluster` is a Dask scheduler's address or a Dask
    client, and `executor` any concurrent.futures.Executor. With `out`, work is stored there as it
    comes. If runs fail, the RunError's `result` holds the others.
    """
    scenario = as_scenario(scenario)
    changes = {"steps": steps, "runs": runs, "seed": seed}
    if changes := {name: value for name, value in changes.items() if value is not None}:
        scenario = scenario.replace(changes)
    if resume and out is None:
        raise InputError("resume=True needs the folder to resume. Give it as out=….")
    where = executor if cluster is None else cluster
    plan = Plan(scenario, Options(engine, workers, where, trace, only))
    with plan.pool() as pool:
        folder = None if out is None else plan.folder(user_path(out), resume, overwrite)
        try:
            study = run_study(plan, pool, folder)
        except MemoryError as cause:
            raise out_of_memory(cause) from cause
    return concluded(plan, study)


def concluded(plan: Plan, study: Study, needless: str = "") -> Result:
    """A finished study as its caller gets it: with its warnings given, or as an error.

    A `needless` warning stays in the manifest alone.
    """
    result = _result_of(study)
    if failures := result.manifest["failures"]:
        first = failures[0]
        error = RunError(
            f"{first['error']} Repeat it with only=({first['cell']}, {first['run']}). "
            f"{len(failures):,} failed in all; this error's .result holds the other runs."
        )
        error.result = result
        raise error from plan.cause
    for text in result.manifest["warnings"]:
        if text != needless:
            warnings.warn(text, CpssimWarning, stacklevel=3)
    return result


def load_result(folder: str | Path) -> Result:
    """Open a result folder. No code that its scenario names is run."""
    return _result_of(read_study(user_path(folder)))


def _result_of(study: Study) -> Result:
    return Result(study.manifest, study.runs, study.curves, study.trace, study.trials, study.roc)
