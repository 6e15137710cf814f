"""Users' labels, with their mathematics, in figures, tables and the report."""

import doctest
import io
import re

import matplotlib
import pandas as pd
import pytest
from report.drawn import legend
from report.legibility import faults, names_of
from support import EXAMPLE_FILE, example, quietly

import cpssim
from cpssim import InputError
from cpssim.report.common.formulas import marked
from cpssim.report.common.labels import short, short_labels
from cpssim.report.common.style import literal, paper_style, typeset
from cpssim.report.study.headings import HEADINGS
from cpssim.studies.results.rows import is_a_column
from cpssim.studies.statistics import roc

pytestmark = pytest.mark.filterwarnings("error")

SWEEP = {"attacker.p": [0.1, 0.2], "estimator.kind": ["gradient", "newton"]}
RATE, ERROR = r"Flip rate $p_{1 \to 0}$", r"Mean of $\|\hat\theta - \theta\|^2$"
LABELS = {"attacker.p": RATE, "mse": ERROR, "estimator.kind": "Method", "newton": r"Ours, $\beta$"}


@pytest.fixture(scope="module")
def plain():
    return quietly(example(sweep=SWEEP), engine="events")


@pytest.fixture(scope="module")
def labelled():
    return quietly(example(sweep=SWEEP, labels=LABELS), engine="events")


def texts(figure):
    return "\n".join(text.get_text() for text in figure.findobj(matplotlib.text.Text))


def test_a_figure_takes_labels_for_keys_columns_and_values(plain, monkeypatch):
    figure = plain.plot("sweep", size=3.5, labels=LABELS | {"mse_bound": "CRB"})
    assert (figure.axes[0].get_xlabel(), figure.axes[0].get_ylabel()) == (RATE, ERROR)
    assert legend(figure) == ["gradient", r"Ours, $\beta$", "CRB"]
    assert figure.legends[0].get_title().get_text() == "Method"
    assert list(faults(figure, monkeypatch)) == []
    assert plain.plot("sweep").axes[0].get_xlabel() == "attacker.p"


@pytest.mark.slow
def test_no_figure_keeps_a_name_that_has_a_label(labelled):
    for name in names_of(labelled):
        shown = texts(labelled.plot(name, labels={"step": "$k$"}))
        assert not re.search(r"attacker\.p|estimator\.kind|newton|mean squared e|\ufdd0", shown)
        assert name == "bits" or "step" not in shown.splitlines()


@pytest.mark.slow
def test_an_arena_a_search_and_a_state_take_labels():
    sweep = {"attacker": ["none", {"p": 0.2}], "insertion": ["none", "periodic"]}
    arena = quietly(example(sweep=sweep, detectors="change"), engine="events")
    labels = {"attacker=none": r"$\emptyset$", "insertion": "Probes", "mse": "$e$"}
    axes = arena.plot("arena-error", labels=labels).axes[0]
    assert axes.get_yticklabels()[0].get_text() == r"$\emptyset$"
    assert axes.get_xticklabels()[0].get_text() == "none"
    assert (axes.get_title(), axes.get_xlabel(), axes.get_ylabel()) == ("$e$", "Probes", "attack")

    search = {"minimise": "mse_bound", "vary": {"attacker.p": [0.0, 0.5]}, "trials": 4}
    labels = {"attacker.p": "$p$", "mse_bound": "$B$"}
    axes = quietly(example(search=search, labels=labels), engine="events").plot("search-keys").axes
    assert (axes[0].get_xlabel(), axes[0].get_ylabel()) == ("$p$", "$B$")

    pendulum = quietly("pendulum", steps=20, runs=1, engine="events", only=(0, 0))
    assert r"$\varphi$" in texts(pendulum.plot("state", labels={"angle (rad)": r"$\varphi$"}))


def test_tables_keep_the_mathematics_and_escape_the_rest(plain):
    labels = LABELS | {"gradient": r"5% & \$3_a <b> $a<θ$", 0.1: "low"}
    frame = plain.table(["mse"], labels=labels)
    assert list(frame.columns) == [RATE, "Method", ERROR]
    assert frame.iloc[0, :2].tolist() == ["low", "5% & $3_a <b> $a<θ$"]
    assert frame[ERROR].tolist() == plain.table(["mse"])["mse"].tolist()

    _, _, header, _, first, *_ = plain.table(["mse"], format="latex", labels=labels).splitlines()
    assert [cell.strip() for cell in header[:-2].split(" & ")] == [RATE, "Method", ERROR]
    assert re.match(r"low +& ", first) and r"5\% \& \$3\_a $<$b$>$ $a<{\theta}$" in first

    header, _, first, *_ = plain.table(["mse"], format="markdown", labels=labels).splitlines()
    assert header.count("|") == 4 and r"$\Vert{}\hat\theta - \theta\Vert{}^2$" in header
    assert r"5% &amp; \$3_a &lt;b&gt; $a\lt{}θ$" in first


def test_a_call_overrides_the_scenario_and_may_name_cells_that_it_leaves_out(labelled):
    table = labelled.table(["mse"], cells=[0, 2], labels={"mse": "E", "newton": "N"})
    assert list(table.columns) == [RATE, "E"]
    assert labelled.table({"mse": "$x$"}, format="latex").count(r"\$x\$") == 1


@pytest.mark.parametrize(
    ("labels", "said"),
    [
        ({"atacker.p": "p"}, "labels.atacker.p: is no key.*Did you mean 'attacker.p'"),
        ({"attacker.p=newton": "p"}, "is no key, column or swept value"),
        ({"mse": r"$\rhoo$"}, r"labels.mse: .*not mathematics.*Unknown symbol: \\rhoo"),
        ({"mse": r"$\input{secret}$"}, "not mathematics"),
        ({"mse": "$" + "{" * 190 + "$"}, "not mathematics"),
        ({"mse": r"$\text{\input secret }$"}, "not mathematics"),
        ({"mse": "$ $"}, "not mathematics"),
        ({"mse": "$a % b$"}, "not mathematics"),
        ({"mse": "$a & b$"}, "not mathematics"),
        ({"mse": "costs $5"}, "opens no formula"),
        ({"mse": "$\theta$"}, "control character"),
        ({"mse": 3}, "labels.mse: must be text"),
        ({"mse": "x" * 201}, "up to 200 characters"),
        (["mse"], "labels: must be a table"),
        ({"newton": "gradient"}, "would both read 'gradient'"),
    ],
)
def test_bad_labels_are_refused_in_a_call_and_before_a_run(plain, labels, said, tmp_path):
    for show in (plain.plot, plain.table):
        with pytest.raises(InputError, match=said):
            show(labels=labels)
    with pytest.raises(InputError, match=f"^scenario: .*{said}"):
        cpssim.run(example(sweep=SWEEP, labels=labels), out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_scenario_may_label_a_state():
    scenario = cpssim.Scenario(plant="pendulum", steps=20, runs=2, labels={"angle (rad)": "Tilt"})
    figure = quietly(scenario, engine="events").plot("state")
    assert "Tilt" in [axes.get_ylabel() for axes in figure.axes]


def test_a_scenario_may_label_a_metric_of_its_own_class():
    class Counting(cpssim.Attacker):
        def tamper(self, message, rng):
            return message.bit

        def metrics(self):
            return {"effort": 1.0}

    result = quietly(example(attacker=Counting, sweep={"seed": [1, 2]}, labels={"effort": "$W$"}))
    assert result.plot("effort").axes[0].get_xlabel() == result.table().columns[-1] == "$W$"


def test_labels_change_no_number_and_no_stored_name(plain, labelled):
    labelled.table()
    for table in ("runs", "summary", "curves"):
        pd.testing.assert_frame_equal(getattr(labelled, table), getattr(plain, table))
    assert labelled.manifest["fingerprint"] == plain.manifest["fingerprint"]
    assert repr(labelled) == repr(plain)


def test_a_resume_takes_the_new_labels(tmp_path):
    quietly(example(labels={"mse": "old"}), engine="events", out=tmp_path)
    written = (tmp_path / "runs.csv").stat().st_mtime_ns
    again = quietly(example(labels={"mse": "$e$"}), engine="events", out=tmp_path, resume=True)
    assert (tmp_path / "runs.csv").stat().st_mtime_ns == written
    for result in (again, cpssim.load_result(tmp_path)):
        assert list(result.table(["mse"]).columns) == ["$e$"]


def test_a_change_takes_away_the_labels_of_what_it_removes():
    scenario = example(sweep=SWEEP, labels=LABELS)
    assert cpssim.Scenario(**scenario.to_dict()).to_dict()["labels"] == LABELS
    changed = scenario.replace({"estimator.kind": "gradient", "labels.regret": "$R$"})
    assert [*changed.to_dict()["labels"]] == ["attacker.p", "mse", "estimator.kind", "regret"]
    assert "newton" in scenario.to_dict()["labels"]


@pytest.mark.slow
def test_the_command_checks_labels_and_its_report_draws_them(cli, tmp_path):
    text = EXAMPLE_FILE + '[sweep]\n"attacker.p" = [0.1, 0.2]\n[labels]\n'
    (tmp_path / "bad.toml").write_text(text + "mse = '$x^$'")
    assert "bad.toml: labels.mse: $x^$" in cli("check", "bad.toml", status=2).stderr
    assert "bad.toml: labels.mse: $x^$" in cli("run", "bad.toml", status=2).stderr
    (tmp_path / "good.toml").write_text(text + "attacker.p = '<i>Rate</i> $a<b$'\nmse = 'Loss'")
    cli("run", "good.toml", "--out", "out", "--engine", "events")
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    assert '<th scope="col">&lt;i&gt;Rate&lt;/i&gt; <svg role="img" aria-label="a&lt;b"' in page
    assert '<th scope="col">Loss</th>' in page
    assert not re.search('<i>|\ufdd0|alt="[^"]*<svg|>attacker.p<', page)


def test_a_notebook_shows_the_labels(labelled):
    assert "<th>Flip rate <svg" in labelled._repr_html_()


def test_a_formula_is_never_cut_or_broken():
    formula = r"$\alpha + \beta = \gamma_{a b}$"
    label = marked(f"a long label with {formula} in the middle of it")
    with paper_style():
        for inches in (0.5, 1.0, 1.5, 2.5, 6.0):
            for shown in (short(label, inches, 3), *short_labels([label, label + "!"], inches)):
                assert "$" not in shown.replace(formula, "")
        assert formula in short(label, 1.5, 3).splitlines()[1]


def test_under_usetex_only_the_text_is_escaped():
    with matplotlib.rc_context({"text.usetex": True}):
        assert typeset(literal(marked(r"5% of \$1 $x_1$"))) == r"5\% of \$1 $x_1$"


def test_a_label_from_a_sweep_is_still_plain_text():
    sweep = {"attacker": [{"p": 0.1, "label": r"$\nope$"}, {"p": 0.2}]}
    figure = quietly(example(sweep=sweep), engine="events").plot("regret", labels={"regret": "$R$"})
    figure.savefig(io.BytesIO(), format="png")
    assert r"\$\nope\$" in legend(figure)


def test_the_words_are_for_columns():
    assert all(is_a_column(name) or name in roc.COLUMNS for name in HEADINGS)


def test_a_label_reaches_the_traffic_of_a_trigger():
    sensor = {"threshold": 1.0, "event_trigger": "difference"}
    labels = {"bits_injected": "Forged", "communication_rate": "Load"}
    scenario = example(sensor=sensor, attacker={"kind": "inject", "rate": 0.1}, labels=labels)
    shown = quietly(scenario, engine="events")._repr_html_()
    assert "Forged" in shown and "Load" in shown
    assert "bits injected" not in shown and "communication rate" not in shown


@pytest.mark.slow
@pytest.mark.parametrize("method", [cpssim.Result.plot, cpssim.Result.table])
def test_the_docstrings_examples_run(method):
    (test,) = doctest.DocTestFinder().find(method, globs={})
    failed, attempted = doctest.DocTestRunner().run(test)
    assert attempted and not failed
