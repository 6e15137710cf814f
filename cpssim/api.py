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
    """A finished study, as `cpssim.run` and `load_result` return it.

    Its tables have the columns of the stored files of the same names. A notebook shows its table
    and its main figure.

    Attributes
    ----------
    runs : DataFrame
        A row for each run, with its estimates and errors at the last step.
    curves : DataFrame
        For each cell, means and quantiles over the runs at steps along the way.
    trace : DataFrame or None
        Every step of each cell's first run, if ``trace=True`` was given.
    trials : DataFrame or None
        The settings that a search tried, and their scores.
    roc : DataFrame or None
        The ROC curves of the detectors that keep a statistic.
    manifest : dict
        The scenario with its defaults, the cells, the versions, and any warnings and failures.

    Examples
    --------
    >>> result = cpssim.run("quickstart", steps=500, runs=2, engine="events")
    >>> result.runs[["cell", "run"]].values.tolist()
    [[0, 0], [0, 1]]
    >>> bool(np.isclose(result.summary.mse[0], result.runs.squared_error.mean()))
    True
    """

    def plot(
        self,
        name: str | None = None,
        ax: Any = None,
        *,
        size: Any = None,
        cells: Iterable[int] | None = None,
        labels: Mapping[Any, str] | None = None,
    ) -> Any:
        r"""Draw one of the report's figures, in the style of your matplotlib settings.

        Parameters
        ----------
        name : str, optional
            The figure's name in a report's ``figures`` folder, such as ``"sweep"``, ``"error"``,
            ``"roc"`` or ``"state"``, or the name of a metric of yours. The default is an overview.
        ax : matplotlib.axes.Axes or list of Axes, optional
            Where to draw. A figure of several panels takes as many axes, or shares out one.
        size : float or (float, float), optional
            The width in inches, or the width and the height. Give `ax` or `size`, not both.
        cells : iterable of int, optional
            The cells to draw, by their numbers in `summary`. The default is all that fit.
        labels : mapping, optional
            The text to show for a key, a column or a swept value. What lies between dollar signs
            is mathematics. These add to the scenario's own ``[labels]``, and override them.

        Returns
        -------
        matplotlib.figure.Figure
            A new figure, or the one that holds `ax`.

        Raises
        ------
        InputError
            If the study has no such figure or cell, or a label names nothing in it or holds bad
            mathematics.

        Examples
        --------
        >>> import cpssim
        >>> result = cpssim.run("estimators", steps=200, runs=2)
        >>> labels = {"attacker.p": "Flip rate $p$", "mse": r"$\|\hat\theta - \theta\|^2$"}
        >>> figure = result.plot("sweep", size=3.5, labels=labels)
        >>> figure.axes[0].get_xlabel()
        'Flip rate $p$'
        """
        from cpssim.report.study.page import study_figure  # matplotlib is slow to import

        return study_figure(self._shown(cells, labels), name, ax, size)

    def table(
        self,
        columns: Iterable[str] | Mapping[str, str] | None = None,
        *,
        format: str = "dataframe",
        cells: Iterable[int] | None = None,
        labels: Mapping[Any, str] | None = None,
    ) -> Any:
        r"""Make a table with a row for each cell, and each mean rounded to its standard error.

        Parameters
        ----------
        columns : iterable of str, or mapping, optional
            Columns of `summary` or `runs`, which follow the sweep's axes. A mapping also gives
            their headings, as plain text. The default is the main columns that the study has.
        format : {"dataframe", "latex", "markdown"}, default "dataframe"
            The form of the table. The LaTeX is a ``tabular`` that needs the package booktabs.
        cells : iterable of int, optional
            The rows, by their cells' numbers in `summary`. The default is all.
        labels : mapping, optional
            The text to show for a key, a column or a swept value. What lies between dollar signs
            is mathematics. These add to the scenario's own ``[labels]``, and override them.

        Returns
        -------
        pandas.DataFrame or str
            A DataFrame of text, or the source of the table. `summary` has the numbers.

        Raises
        ------
        InputError
            If there is no such column, format or cell, or a label names nothing in the study or
            holds bad mathematics.

        Examples
        --------
        >>> import cpssim
        >>> result = cpssim.run("estimators", steps=200, runs=2)
        >>> labels = {"attacker.p": "$p$", "mse": "Error", "joint": "Ours"}
        >>> table = result.table(["mse"], labels=labels)
        >>> list(table.columns), table.loc[0, "estimator"]
        (['$p$', 'estimator', 'Error'], 'Ours')
        """
        from cpssim.report.study.text.export import exported_table

        return exported_table(self._shown(cells, labels), columns, format)

    def _shown(self, cells: Iterable[int] | None, labels: Mapping[Any, str] | None) -> Study:
        from cpssim.report.study.labelling import check_names, labelled

        check_names(self, labels)
        return labelled(narrowed(self, cells), labels)

    def paired(
        self, column: str = "squared_error", *, along: str | None = None, baseline: Any = None
    ) -> pd.DataFrame:
        """Each cell's `column` of `runs`, less that of the same runs in its baseline cell.

        That cell differs only in having the value `baseline` on the axis `along`: by default the
        first estimator. A row has the mean `difference`, its standard error, and a 95% interval.
        Where the plant has a state it also has the `median`, which diverged runs cannot swamp.

        Parameters
        ----------
        column : str
            A column of `runs`.
        along : str, optional
            An axis of the sweep. Default: that of the estimators, or else the first that is not
            numeric, or else the first.
        baseline : optional
            A value on that axis, or its label. Default: the first, or the least number.

        Returns
        -------
        DataFrame
            A row for each cell that is not a baseline. `difference_se` is the standard error, `low`
            and `high` are the interval's ends, and `pairs` counts the runs that were compared.

        Examples
        --------
        >>> scenario = cpssim.load_scenario("quickstart").replace(sweep={"attacker.p": [0.0, 0.4]})
        >>> result = cpssim.run(scenario, steps=500, runs=2, engine="events")
        >>> result.paired("squared_error", baseline=0.0)[["attacker.p", "pairs"]]
           attacker.p  pairs
        0         0.4      2
        """
        from cpssim.report.study.pairing import paired_table

        return paired_table(self, column, along, baseline)

    def save(self, folder: str | Path, *, overwrite: bool = False, report: bool = True) -> Path:
        """Write the result folder, with its report unless told otherwise, and return its path.

        Parameters
        ----------
        folder : str or Path
            It is made if it does not exist.
        overwrite : bool
            Whether to replace earlier results there.
        report : bool
            Whether to write report.html and its figures too.

        Returns
        -------
        Path
            The folder.

        Examples
        --------
        >>> result = cpssim.run("quickstart", steps=500, runs=2, engine="events")
        >>> folder = result.save("first", report=False)
        >>> sorted(path.name for path in folder.glob("*.csv"))
        ['runs.csv', 'summary.csv']
        """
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

    The options are those of `cpssim run`. It writes nothing without `out`, and draws no report.

    Parameters
    ----------
    scenario : Scenario, str or Path
        A scenario, its file, or the name of a bundled one.
    steps, runs, seed : int, optional
        The steps in a run, the runs of each cell, and the seed, in place of the scenario's own.
    engine : {"auto", "compiled", "events"}
        "auto" is the compiled engine wherever that can run, and otherwise the events engine.
    workers : int, optional
        The number of threads or processes. Default: all cores.
    trace : bool
        Whether to keep every step of each cell's first run.
    cluster : str or distributed.Client, optional
        A Dask scheduler's address, or a Dask client, on whose workers to run.
    executor : concurrent.futures.Executor, optional
        Any executor on which to run.
    only : (int, int), optional
        The numbers of a cell and of a run, from 0. Just that run of the study is made.
    out : str or Path, optional
        A result folder, in which work is stored as it comes.
    resume : bool
        Whether to finish the study that was broken off in `out`.
    overwrite : bool
        Whether to replace earlier results in `out`.

    Returns
    -------
    Result
        The study's tables, with methods to draw and to save them.

    Raises
    ------
    InputError
        If the scenario or an option cannot be used.
    RunError
        If runs fail. Its `result` holds the others.

    Examples
    --------
    The events engine starts soonest, so it suits a study as small as this one.

    >>> scenario = cpssim.Scenario(plant={"theta": [1.0, -1.0]})
    >>> result = cpssim.run(scenario, steps=1000, runs=2, engine="events")
    >>> result.summary[["theta_1", "theta_2"]].round()
       theta_1  theta_2
    0      1.0     -1.0
    """
    scenario = as_scenario(scenario)
    changes = {"steps": steps, "runs": runs, "seed": seed}
    if changes := {name: value for name, value in changes.items() if value is not None}:
        scenario = scenario.replace(changes)
    if resume and out is None:
        raise InputError("resume=True needs the folder to resume. Give it as out=….")
    where = executor if cluster is None else cluster
    plan = Plan(scenario, Options(engine, workers, where, trace, only))
    check_labels(scenario)
    with plan.pool() as pool:
        folder = None if out is None else plan.folder(user_path(out), resume, overwrite)
        try:
            study = run_study(plan, pool, folder)
        except MemoryError as cause:
            raise out_of_memory(cause) from cause
    return concluded(plan, study)


def check_labels(scenario: Scenario) -> None:
    if scenario._labels:  # matplotlib is slow to import
        from cpssim.report.study.labelling import check_scenario

        check_scenario(scenario)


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
    """Open a result folder. No code that its scenario names is run.

    Parameters
    ----------
    folder : str or Path
        One that `cpssim run` or `Result.save` wrote, in this release or an earlier one.

    Returns
    -------
    Result
        The stored study.

    Raises
    ------
    InputError
        If the folder holds no finished study, or its files are damaged.

    Examples
    --------
    >>> _ = cpssim.run("quickstart", steps=500, runs=2, engine="events", out="first")
    >>> cpssim.load_result("first").manifest["scenario"]["steps"]
    500
    """
    return _result_of(read_study(user_path(folder)))


def _result_of(study: Study) -> Result:
    return Result(study.manifest, study.runs, study.curves, study.trace, study.trials, study.roc)
