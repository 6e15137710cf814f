import io
import re
import warnings

import matplotlib
import numpy as np
import pandas as pd
import pytest

from cpssim.report.common.page import Code, Paragraph, Plot, Section, Table, write_page
from cpssim.report.common.style import literal, new_figure, paper_style

MARKUP = "<script>alert(1)</script>"


@paper_style()
def figure_labelled(label):
    figure, axes = new_figure(width=3, height=2)
    axes[0, 0].plot([0, 1], label=literal(label))
    axes[0, 0].legend()
    return figure


def page_of(folder, *blocks):
    return write_page(folder, "Title", "Lead", [Section("Part", blocks)]).read_text("utf-8")


def test_text_stays_text_everywhere(tmp_path):
    blocks = [
        Paragraph(MARKUP, "warning"),
        Table(pd.DataFrame({MARKUP: [MARKUP]}), MARKUP),
        Code(MARKUP, MARKUP),
        Plot(MARKUP, figure_labelled("x"), MARKUP),
    ]
    html = write_page(tmp_path, MARKUP, MARKUP, [Section(MARKUP, blocks)]).read_text("utf-8")
    assert "<script" not in html
    assert html.count("&lt;script&gt;") == 12
    assert all(
        link.startswith(("data:", "#")) for link in re.findall(r'(?:src|href)="(.*?)"', html)
    )


def test_figures_stay_in_their_folder_and_never_replace_each_other(tmp_path):
    figure = figure_labelled("x")
    page_of(tmp_path, Plot("../error", figure), Plot("Error", figure))
    names = {path.name for path in (tmp_path / "figures").iterdir()}
    assert names == {"error.png", "error.pdf", "Error-2.png", "Error-2.pdf"}
    pdf = (tmp_path / "figures" / "error.pdf").read_bytes()
    assert b"/FontFile2" in pdf
    assert b"/Type3" not in pdf
    assert figure.get_layout_engine() is not None


def test_cells_have_sensible_digits(tmp_path):
    values = [np.nan, None, pd.NA, 0.123456, 123456.7, 2e-7, 20000, -0.0, np.inf, True, [1, 2]]
    html = page_of(tmp_path, Table(pd.DataFrame({"value": values})))
    shown = ["", "", "", "0.1235", "123457", "2e-07", "20000", "0", "∞", "yes", "[1, 2]"]
    assert re.findall(r"<td.*?>(.*?)</td>", html) == shown


def test_a_long_table_is_cut_and_says_so(tmp_path):
    html = page_of(tmp_path, Table(pd.DataFrame({"n": range(5000)})))
    assert html.count("<td") == 200
    assert "The first 200 of 5,000 rows" in html


@pytest.mark.parametrize("label", ["$x_1", "a$b$", r"\$\frac$ \n", "_hidden", "$$"])
def test_labels_are_drawn_as_written(label):
    drawing = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure_labelled(label).savefig(drawing, format="svg")
    assert f">{label}</text>" in drawing.getvalue().replace("\u200b", "")


@pytest.mark.slow
def test_a_character_that_no_font_has_is_mentioned_once(tmp_path):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        html = page_of(
            tmp_path,
            Plot("odd", figure_labelled("氮氧化物 \U0010fffd")),
            Plot("greek", figure_labelled("_θ")),
        )
    assert html.count("no installed font") == 1


def test_the_users_settings_are_neither_used_nor_changed():
    with matplotlib.rc_context({"text.usetex": True, "figure.facecolor": "black"}):
        before = matplotlib.rcParams.copy()
        figure = figure_labelled("x")
        assert figure._repr_png_().startswith(b"\x89PNG")
        assert figure.get_facecolor() == (1, 1, 1, 1)
        assert matplotlib.rcParams.copy() == before
