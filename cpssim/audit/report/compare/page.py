"""The report of a comparison, drawn from its stored results alone."""

from pathlib import Path

from cpssim.audit.comparing import Comparison, by_features, score_table
from cpssim.audit.report.compare import figures
from cpssim.report.common.page import Block, Code, Paragraph, Plot, Section, Table, write_page

_METHODS = (
    "Every method learns from the falsified flags of the training rows, and is scored on the true "
    "flags of the others. gradient, newton, joint and likelihood estimate the rates of tampering; "
    "marked “unaware”, they assume that there is none, as do the linear SVM, the logistic "
    "regression and the tree. gradient and newton are the estimators of Guo, Pei, Xue, Zhao and "
    "Zhang (arXiv 2511.08629), whose study this repeats."
)


def write_report(folder: Path) -> Path:
    comparison = Comparison.load(folder)
    summary = comparison.summary
    lead = (
        f"“{summary['value']}” is over {summary['limit']:g} in {summary['share_over']:.1%} of the "
        f"rows. Flags were falsified on purpose, with q = {summary['q']:g}. The methods learnt "
        f"from {summary['rows_trained']:,} rows, and were scored on {summary['rows_scored']:,}: "
        f"{summary['holdout']}."
    )
    notes = [Paragraph(text) for text in (_METHODS, *summary["notes"])]
    cautions = [Paragraph(text, "warning") for text in summary.get("cautions", [])]
    sections = [
        Section("Accuracy", [*cautions, *_accuracy(comparison)]),
        Section(f"Mistakes at p = {summary['shown_p']:g}", _mistakes(comparison)),
        Section("Rates and time", _rates_and_time(comparison)),
        Section("Methods and log", [*notes, Code("\n".join(summary["signals"]), "Signals")]),
    ]
    return write_page(folder, f"Methods compared on {summary['log']}", lead, sections)


def _accuracy(comparison: Comparison) -> list[Block]:
    results = comparison.results
    return [
        Plot(
            "balanced-accuracy",
            figures.curves_figure(results, "balanced_accuracy", "balanced accuracy"),
            "The mean of the shares of exceedances and of compliant rows that are told correctly. "
            "Guessing scores 0.5. Solid lines allow for tampering.",
        ),
        *(
            Table(
                score_table(part, "balanced_accuracy").drop(columns="features"),
                f"Features: {features}. Balanced accuracy, from one draw of the flips. Every "
                "score is in results.csv.",
            )
            for features, part in by_features(results).items()
        ),
        Plot(
            "accuracy",
            figures.curves_figure(results, "accuracy", "accuracy"),
            "The share of all held-out rows that are told correctly. Where exceedances are rare, a "
            "method that finds none still scores well.",
        ),
    ]


def _mistakes(comparison: Comparison) -> list[Block]:
    results = comparison.results
    blocks: list[Block] = []
    at_one_rate = results[results["p"] == comparison.summary["shown_p"]]
    for features, shown in by_features(at_one_rate).items():
        blocks += [
            Plot(
                f"confusion-{features}",
                figures.confusion_figure(shown),
                f"Features: {features}. Held-out rows, and their share of each true flag.",
            ),
            Plot(
                f"scatter-{features}",
                figures.scatter_figure(comparison, shown),
                f"Features: {features}. The same held-out rows in each panel, at most "
                f"{figures.POINTS_DRAWN:,} drawn at random. A ring marks a falsified flag, "
                "which the method has seen through unless the ring holds a triangle.",
            ),
        ]
    return blocks


def _rates_and_time(comparison: Comparison) -> list[Block]:
    results = comparison.results
    blocks: list[Block] = [
        Plot(
            "time",
            figures.curves_figure(results, "seconds", "CPU seconds for one fit"),
            "Making the features is not counted. Aware, gradient and newton also pay for a first "
            "fit that gives them the rates.",
        )
    ]
    if results["aware"].any():
        found = figures.curves_figure(results[results["aware"]], "p_hat", "p estimated")
        caption = "The p that each method found. Features that fit poorly raise it."
        blocks.insert(0, Plot("rates", found, caption))
    return blocks
