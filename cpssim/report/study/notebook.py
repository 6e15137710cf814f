"""A result as a notebook shows it: its warnings, its summary and an overview."""

import base64

from cpssim.report.common.page import Paragraph, render
from cpssim.report.common.style import screen_png
from cpssim.report.study.figures.overview import overview_figure
from cpssim.report.study.naming import briefly_labelled
from cpssim.report.study.text import preface
from cpssim.report.study.text.tables import ROWS_AT_A_GLANCE, upright_summary
from cpssim.studies.results.study import Study


def notebook_html(study: Study) -> str:
    """A piece of HTML with no style sheet, so that it takes the notebook's own look."""
    study = briefly_labelled(study)
    table = upright_summary(study)
    blocks = preface.warnings_section(study).blocks
    png = b"" if study.runs.empty else screen_png(overview_figure(study))
    return render(
        "notebook.html",
        title=preface.title(study),
        lead=preface.lead(study),
        warnings=[block.text for block in blocks if isinstance(block, Paragraph)],
        headers=list(table.columns),
        rows=table.head(ROWS_AT_A_GLANCE).to_numpy().tolist(),
        total=len(table),
        png=base64.b64encode(png).decode("ascii"),
    )
