"""Auditing logs from Python, and what that returns."""

import os
import sys
import warnings
from collections.abc import Iterable
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import pandas as pd

from cpssim.audit.auditing import Audit, AuditOptions, audit
from cpssim.audit.findings import findings_table
from cpssim.audit.report import text
from cpssim.audit.report.verdict import statement
from cpssim.audit.table import Roles, Source, read_table
from cpssim.errors import CpssimWarning, InputError
from cpssim.files.spelling import spelt_for
from cpssim.files.writing import claim_folder
from cpssim.logs import Log

Names = str | Iterable[str] | None


class AuditResult:
    """What `audit_log` found. A notebook shows its verdict, findings and timeline.

    Parameters
    ----------
    found : Audit
        The audit's own record. Do not make a result yourself: `audit_log` returns one.

    Attributes
    ----------
    verdict : str
        "tampering" or "no evidence". The second is an all-clear only if it is `conclusive`.
    conclusive : bool
        False if there are leads, or the log could hide exceedances unseen.
    statement : str
        The verdict in words, with its main reason and the share of the rows that was tested.
    findings, rows, groups : DataFrame
        As in findings.csv, rows.csv and groups.csv.
    summary : dict
        As in manifest.json, with the reader's `notes`.

    Examples
    --------
    A logger lowers every reading above 230 in the second half of this log.

    >>> import pandas as pd
    >>> rng = np.random.default_rng(0)
    >>> log = pd.DataFrame({"load": rng.uniform(0, 100, 1000)})
    >>> log["nox"] = 100 + 2 * log.load + rng.normal(0, 5, 1000)
    >>> log.loc[500:, "nox"] = log.nox.clip(upper=225)
    >>> result = cpssim.audit_log(log, value="nox", limit=230)
    >>> result.verdict, result.conclusive
    ('tampering', True)
    >>> figure = result.plot("timeline")
    >>> (result.save("audit", report=False) / "findings.csv").exists()
    True
    """

    verdict: str
    conclusive: bool
    statement: str
    findings: pd.DataFrame
    rows: pd.DataFrame
    groups: pd.DataFrame
    summary: dict[str, Any]

    def __init__(self, found: Audit) -> None:
        self._audit, self.summary = found, found.summary
        self.verdict = found.summary["verdict"]
        self.conclusive = found.summary["conclusive"]
        self.statement = " ".join(statement(found.summary))
        self.findings = findings_table(found.summary["findings"])
        self.rows, self.groups = found.rows, found.groups

    def plot(self, name: str = "timeline") -> Any:
        """Draw one of the report's figures.

        Parameters
        ----------
        name : str
            "timeline" or "probabilities". From flags alone there is also "plateau", and with
            several vehicles "groups".

        Returns
        -------
        matplotlib.figure.Figure
            The figure, to show or to save.
        """
        from cpssim.audit.report.page import audit_figure  # matplotlib is slow to import

        return audit_figure(self._audit, name)

    def save(self, folder: str | Path, *, overwrite: bool = False, report: bool = True) -> Path:
        """Write the result folder of `cpssim audit`.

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
        """
        path = claim_folder(Path(folder).expanduser(), "audit", overwrite)
        self._audit.save(path)
        if report:
            from cpssim.audit.report.page import write_audit_report

            write_audit_report(self._audit, path)
        return path

    def __repr__(self) -> str:
        parts = statement(self.summary)
        if len(self.findings):
            table = text.findings_table(self.summary, brief=True)
            parts.append(table.to_string(index=False, max_rows=text.FINDINGS_AT_A_GLANCE))
        return spelt_for(getattr(sys.stdout, "encoding", None), "\n".join(parts))

    def _repr_html_(self) -> str:
        from cpssim.audit.report.page import notebook_html

        return notebook_html(self._audit)


def audit_log(
    logs: Source | Iterable[Source],
    *,
    value: str | None = None,
    limit: float | None = None,
    flag: str | None = None,
    trusted: Source | Iterable[Source] | None = None,
    group: Names = None,
    time: Names = None,
    ignore: Names = None,
    p: float | None = None,
    q: float | None = None,
    features: str = "auto",
    lags: int | None = None,
    seed: int = 0,
    missing: str | float | Iterable[str | float] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> AuditResult:
    """Look for falsified readings or over-limit flags in a log, as `cpssim audit` does.

    Parameters
    ----------
    logs : DataFrame, path, or list of them
        A path names a CSV, TSV, Parquet or xlsx file. A DataFrame is not changed. Its index counts
        as a column if it has a name, and an index of times with no name is called "time".
    value : str, optional
        The column of readings.
    limit : float, optional
        A reading above this is over the limit. It goes with `value`.
    flag : str, optional
        The column of reported flags, in which 1 means over the limit. Give it, `value`, or both.
    trusted : DataFrame, path, or list of them, optional
        Logs known to be honest, against which the others are judged.
    group, time, ignore : str or list of str, optional
        The columns that name the vehicle, that give the time, and that are no signals.
    p, q : float, optional
        For flags alone, if known: the share of exceedances that are reported as compliant, and the
        share of compliant rows that are reported as over.
    features : {"auto", "raw", "lags", "kernel", "transformer"}
        What the model of flags sees.
    lags : int, optional
        How many earlier rows it sees.
    seed : int
        The seed of every random draw.
    missing : str, float, or list of them, optional
        Codes that stand for a missing value, such as -200.
    encoding, decimal, sheet : str, optional
        A file's encoding, decimal mark ("point" or "comma") and sheet, which are else detected.

    Returns
    -------
    AuditResult
        With the `verdict`, whether it is `conclusive`, the DataFrames `findings`, `rows` and
        `groups`, and the methods `plot` and `save`. Nothing is written until it is saved.

    Raises
    ------
    InputError
        If a log or an option cannot be used.

    Examples
    --------
    >>> import pandas as pd
    >>> rng = np.random.default_rng(0)
    >>> log = pd.DataFrame({"load": rng.uniform(0, 100, 1000)})
    >>> log["nox"] = 100 + 2 * log.load + rng.normal(0, 5, 1000)
    >>> cpssim.audit_log(log, value="nox", limit=230).verdict
    'no evidence'
    """
    if (value is None) != (limit is None) or (value is None and flag is None):
        raise InputError(
            'audit_log: give the reading and its limit, as in value="nox", limit=230, or the '
            'reported flag, as in flag="over".'
        )
    if limit is not None and not isinstance(limit, Real):
        raise InputError(f"limit: {limit!r:.60} is no number. Give one, as in limit=230.")
    for name, count in (("seed", seed), ("lags", 1 if lags is None else lags)):
        if not isinstance(count, Integral) or count < 0:
            raise InputError(f"{name}: {count!r:.60} is no whole number from 0 up. Give one.")
    if not (sources := _sources(logs, "logs")):
        raise InputError("logs: is empty. Give a DataFrame or a path, or a list of them.")
    flag, value = _column(flag, "flag"), _column(value, "value")
    roles = Roles(flag, _texts(group), ",".join(_texts(time)), _texts(ignore), value)
    reading = {"encoding": encoding, "decimal": decimal, "sheet": sheet, "missing": _texts(missing)}
    table = read_table(sources, roles, Log.flags, _sources(trusted, "trusted"), **reading)
    limit, lags = None if limit is None else float(limit), None if lags is None else int(lags)
    kind = str(features or "auto").casefold()
    found = audit(table, AuditOptions(flag, kind, lags, p, q, int(seed), value, limit))
    for caution in text.cautions(found.summary):
        warnings.warn(caution, CpssimWarning, stacklevel=2)
    return AuditResult(found)


def _listed(given: Any) -> list[Any]:
    single = isinstance(given, str | pd.DataFrame) or not isinstance(given, Iterable)
    return [] if given is None else [given] if single else list(given)


def _texts(given: Any) -> list[str]:
    return [str(one) for one in _listed(given)]


def _column(given: Any, option: str) -> str | None:
    if given is not None and not isinstance(given, str | Integral):
        raise InputError(f"{option}: is a {type(given).__name__}. Give the name of one column.")
    return None if given is None else str(given)


def _sources(given: Any, option: str) -> list[Source]:
    sources = _listed(given)
    if isinstance(given, dict) or not all(
        isinstance(one, str | os.PathLike | pd.DataFrame) for one in sources
    ):
        raise InputError(
            f"{option}: this {type(given).__name__} is no log. Give a pandas DataFrame or a path, "
            "or a list of them."
        )
    return sources
