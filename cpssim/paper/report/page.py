"""The report of `cpssim reproduce`, drawn from its stored results alone."""

from pathlib import Path

from cpssim.paper.report import figures, text
from cpssim.paper.storage import Reproduction, read_reproduction
from cpssim.report.common.page import Block, Paragraph, Plot, Section, Table, write_page
from cpssim.report.common.style import paper_style

_TITLE = "The paper's examples, reproduced"
_LEAD = (
    "Guo, Pei, Xue, Zhao and Zhang, “Recursive Binary Identification under Data Tampering and "
    "Non-Persistent Excitation with Application to Emission Control” (arXiv 2511.08629). The "
    "gradient and Newton estimators and the published law are theirs. The joint estimator, the "
    "changes and the tests are ours."
)
_BANDS = " Lines are medians and bands hold the middle half of the runs."
_FLIP_RATES = "The attacker's rates: the paper's counts of flipped probes, and joint's estimates."
_SETTINGS = {
    1: "The input is Gaussian with variance 2. The gradient estimator runs as published, with "
    "β = 80, so joint is shown beside it but changes no verdict.",
    2: "The input's deviation is k^(−1/8). The published gain g is at most the least noise density "
    "that any θ and input could reach. Our change is a gain of 0.1 (1 − p − q) / σ. The paper's "
    "bounds grow as 1/g², so with a tiny gain they are true but say nothing, and we test their "
    "order in k.",
    3: "The reference is 4 sin(2πk / 18,000), and every input is limited to ±10. As published "
    "means the paper's gain and law. Our changes are our gain and our cautious law, which joint "
    "uses too. J is the mean of (y − y*)² so far.",
}


@paper_style()
def write_report(folder: Path) -> Path:
    """Write `report.html` and `figures/` in a reproduction's folder, and return the page's path."""
    result = read_reproduction(Path(folder))
    verdicts: list[Block] = [
        Paragraph(text.tally(result), "verdict"),
        Table(text.verdicts_table(result), "The measurements are under each example."),
        Paragraph(text.HOW_TO_READ),
    ]
    sections = [Section("Verdicts", verdicts)]
    for example, plots in enumerate((_example_1, _example_2, _example_3), start=1):
        blocks: list[Block] = [
            Paragraph(_SETTINGS[example]),
            Table(text.claims_table(result, example), text.measures_note(result, example)),
            *plots(result),
            Table(text.results_table(result, example), "Each case at the last step."),
        ]
        sections.append(Section(text.TITLES[example], blocks))
    return write_page(folder, _TITLE, _LEAD, sections)


def _example_1(result: Reproduction) -> list[Plot]:
    return [
        Plot(
            "example1-estimates-known",
            figures.estimates(result, 1, "known"),
            f"The estimates when the attacker's rates are known.{_BANDS}",
        ),
        Plot(
            "example1-scaled-error",
            figures.gradient_scaled_errors(result),
            "The scaled error, with known rates. It stops rising if the error is O(log k / k).",
        ),
        Plot(
            "example1-estimates-probes",
            figures.estimates(result, 1),
            f"The estimates when the rates are learnt from probes.{_BANDS}",
        ),
        Plot("example1-rates", figures.flip_rates(result, 1), _FLIP_RATES + _BANDS),
        Plot(
            "example1-error",
            figures.gradient_errors(result),
            "The error beside the least that an unbiased estimator can have. In the first steps "
            "an estimate can lie below that, since bounds and a prior bias it.",
        ),
    ]


def _example_2(result: Reproduction) -> list[Plot]:
    return [
        Plot("example2-estimates", figures.estimates(result, 2), f"The estimates.{_BANDS}"),
        Plot(
            "example2-error",
            figures.newton_order(result, "error"),
            "The error beside the claimed order, which leaves a constant factor open.",
        ),
        Plot(
            "example2-regret",
            figures.newton_order(result, "regret"),
            "The sum so far of the squared errors in predicting φᵀθ, beside the claimed order at "
            "our gain.",
        ),
        Plot("example2-rates", figures.flip_rates(result, 2), _FLIP_RATES + _BANDS),
    ]


def _example_3(result: Reproduction) -> list[Plot]:
    return [
        Plot(
            "example3-output",
            figures.outputs(result),
            "The output beside its reference, at the stored steps. Each row has its own scale.",
        ),
        Plot(
            "example3-excess-cost",
            figures.tracking_excess(result),
            "The excess cost over its claimed order, which stops rising if the claim holds. The "
            "mean includes diverged runs. A sudden rise under our law is the price of holding the "
            "output at the threshold to learn.",
        ),
        Plot(
            "example3-cost-spread",
            figures.tracking_costs(result),
            "Every run's cost. Where a curve meets the upright line is the share that diverged.",
        ),
    ]
