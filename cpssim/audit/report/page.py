"""The report of an audit, drawn from its stored results alone."""

import base64
from functools import partial
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from cpssim.audit.auditing import Audit
from cpssim.audit.report import figures, text
from cpssim.audit.report.verdict import statement
from cpssim.audit.table import as_text
from cpssim.errors import InputError, counted, suggest
from cpssim.report.common.page import (
    Block,
    Code,
    Paragraph,
    Plot,
    Section,
    Table,
    render,
    write_page,
)
from cpssim.report.common.style import screen_png

_ROWS_SHOWN = 100


def write_report(folder: Path) -> Path:
    return write_audit_report(Audit.load(folder), folder)


def audit_figure(audit: Audit, name: str) -> Figure:
    blocks = (block for section in _sections(audit) for block in section.blocks)
    plots = {block.name: block for block in blocks if isinstance(block, Plot)}
    if not isinstance(name, str) or name not in plots:
        raise InputError(
            f"This audit has no figure named {name!r:.60}. {suggest(str(name), plots)}"
        )
    return plots[name].figure


def notebook_html(audit: Audit) -> str:
    """A piece of HTML with no style sheet, so that it takes the notebook's own look."""
    verdict, *qualifications = statement(audit.summary)
    table = text.findings_table(audit.summary, brief=True)
    return render(
        "audit_notebook.html",
        verdict=verdict,
        paragraphs=[*qualifications, *text.cautions(audit.summary), *audit.summary["notes"]],
        headers=list(table.columns),
        rows=table.head(text.FINDINGS_AT_A_GLANCE).to_numpy().tolist(),
        total=len(table),
        png=base64.b64encode(screen_png(figures.timeline_figure(audit))).decode("ascii"),
    )


def _sections(audit: Audit) -> list[Section]:
    summary = audit.summary
    verdict, *qualifications = statement(summary)
    readings = "readings" in summary
    opening: list[Block] = [
        Paragraph(verdict, "verdict"),
        *map(Paragraph, qualifications),
        *(Paragraph(caution, "warning") for caution in text.cautions(summary)),
        Table(
            text.figures_table(summary),
            "" if readings else "The intervals allow for serial dependence.",
        ),
    ]
    return [
        Section("Verdict", opening),
        Section("Where and when", _findings(audit)),
        Section("Hiding at random", _evidence(summary) if summary["evidence"] else []),
        Section(f"{text.unit(summary).capitalize()}s", _groups(audit)),
        Section("Rows", _rows(audit)),
        Section(
            "What this cannot tell apart",
            [*map(Paragraph, text.LIMITS_OF_READINGS if readings else text.LIMITS)],
        ),
        Section("Log and model", _method(summary)),
    ]


def write_audit_report(audit: Audit, folder: Path) -> Path:
    summary = audit.summary
    readings = "readings" in summary
    subjects = [f"reading “{summary['value']}” (limit {summary['limit']:g})"] if readings else []
    subjects += [f"flag “{summary['flag']}”"] if summary["flag"] else []
    trusted = f" and the trusted {', '.join(summary['trusted'])}" if summary.get("trusted") else ""
    lead = (
        f"The {' and the '.join(subjects)} in {counted(summary['rows'], 'row')}, checked against "
        f"{counted(len(summary['signals']), 'signal')}{trusted}."
    )
    return write_page(folder, f"Audit of {summary['log']}", lead, _sections(audit))


def _findings(audit: Audit) -> list[Block]:
    caption = "The exceedances that the signals lead one to expect, and those that were reported."
    drawing = partial(figures.timeline_figure, audit)
    if not audit.summary.get("findings"):
        return [Plot("timeline", drawing, caption)]
    caption += " Below are the strongest findings, numbered as in the table."
    meaning = (
        "Strongest first, with the exceedances that each is estimated to hide. A lead may have an "
        "honest cause. All are in findings.csv, and rows.csv gives each row's finding."
    )
    table = Table(text.findings_table(audit.summary), meaning, _ROWS_SHOWN)
    return [Plot("timeline", drawing, caption), table]


def _evidence(summary: text.Summary) -> list[Block]:
    evidence = summary["evidence"]
    return [
        Paragraph(
            "A model that fits imperfectly also expects flags that never come, but its mistakes "
            "fade among the rows that it is surest of. Hiding does not fade: if a share p is "
            "hidden, no choice of rows has more than 1 − p of its flags raised."
        ),
        Plot(
            "plateau",
            partial(figures.plateau_figure, summary),
            "Rows ranked by their signals and their neighbours' flags, never by their own flag. "
            "The bands are 95% intervals for independent rows.",
        ),
        Paragraph(
            f"A verdict of tampering needs a rate that is {evidence['needed']:g} standard errors "
            f"beyond what misfit could explain. Here hiding reaches {evidence['hiding']:.1f}, and "
            f"false alarms reach {evidence['raising']:.1f}."
        ),
    ]


def _groups(audit: Audit) -> list[Block]:
    if len(audit.groups) < 2:
        return []
    unit = text.unit(audit.summary)
    if not audit.summary["evidence"]:
        return [Table(text.groups_table(audit), "All are in groups.csv.")]
    drawn = figures.GROUPS_DRAWN
    some = f"The first {drawn} " if len(audit.groups) > drawn else "The "
    return [
        Plot(
            "groups",
            partial(figures.groups_figure, audit),
            f"{some}{unit}s by the share hidden at random, with 95% intervals. "
            f"A {unit} that is cleaner than its "
            "signals suggest also ranks high. Only those marked as evidence show the ceiling that "
            "hiding sets.",
        ),
        Table(
            text.groups_table(audit),
            f"Each share is drawn towards those of the other {unit}s, the more so the fewer "
            "exceedances it rests on. All are in groups.csv.",
        ),
    ]


def _rows(audit: Audit) -> list[Block]:
    blocks: list[Block] = [
        Plot(
            "probabilities",
            partial(figures.probabilities_figure, audit),
            "Each row's probability comes from its signals, by a model that did not see its flag. "
            "A suspect row is reported compliant, yet more likely over than not given that report.",
        ),
    ]
    suspects = audit.rows[audit.rows["suspect"]]
    if suspects.empty:
        return [*blocks, Paragraph("No row is suspect.")]
    if audit.summary["verdict"] != "tampering":
        note = "With no evidence of tampering, these are probably rows that the model fits poorly."
        blocks.append(Paragraph(note, "warning"))
    suspects = suspects.sort_values("hidden_probability", ascending=False, kind="stable")
    names = {
        "group": "vehicle",
        "over_limit_probability": "P(over), by signals",
        "hidden_probability": "with flag",
    }
    unshown = ["flag", "suspect", "tested", "untested_reason"]
    shown = suspects.drop(columns=unshown, errors="ignore").rename(columns=names)
    if "finding" in shown:
        shown["finding"] = ["" if pd.isna(one) else f"{one:.0f}" for one in shown["finding"]]
    if "time" in shown and shown["time"].dtype.kind == "f":
        shown["time"] = shown["time"].map(as_text, na_action="ignore")
    caption = (
        "The suspect rows, surest first, with the probability of being over the limit: by their "
        "signals, and given their flag too. All are in rows.csv."
    )
    return [*blocks, Table(shown, caption, _ROWS_SHOWN)]


def _method(summary: text.Summary) -> list[Block]:
    blocks: list[Block] = [Paragraph(note) for note in summary["notes"]]
    if trial := summary.get("held_out_log_likelihood"):
        table = pd.DataFrame(trial.items(), columns=["features", "log-likelihood a row"])
        table["chosen"] = table["features"] == summary["features"]
        blocks.append(
            Table(table, "How well each kind predicts reported flags that were held out.")
        )
    return [*blocks, Code("\n".join(summary["signals"]), "Signals")]
