"""The audit from Python gives what the command gives."""

import json

import numpy as np
import pandas as pd
import pytest
import synthetic_logs as logs

import cpssim
from cpssim.audit.auditing import Audit

FRAME = logs.frame_of(logs.linear, 1200).drop(columns="flag").round(3)
FRAME.loc[400:600, "value"] = -1.0
FRAME["truck"] = np.repeat(["<b>x</b>", "$y$"], [800, 400])
OPTIONS = {"value": "value", "limit": 1, "group": "truck", "lags": 1}


@pytest.fixture(scope="module")
def result():
    return cpssim.audit_log(FRAME, **OPTIONS)


@pytest.mark.slow
def test_a_frame_a_path_and_the_command_agree(result, cli, tmp_path):
    FRAME.to_csv(tmp_path / "log.csv", index=False)
    from_path = cpssim.audit_log(tmp_path / "log.csv", **OPTIONS)
    flags = [part for name, value in OPTIONS.items() for part in (f"--{name}", value)]
    printed = json.loads(cli("audit", "log.csv", *flags, "--json", "--no-report").stdout)
    assert printed["findings"] == from_path.summary["findings"]
    assert printed["statement"] == result.statement and result.verdict == "tampering"
    pd.testing.assert_frame_equal(from_path.groups, result.groups)


def test_it_shows_itself_with_text_as_text(result):
    page = result._repr_html_()
    assert "Verdict: tampering" in page and "data:image/png" in page
    assert "&lt;b&gt;x" in page and "<b>x" not in page
    assert "frozen" in repr(result)
    assert result.plot().axes[0].get_ylabel() == "value"
    with pytest.raises(cpssim.InputError, match="timeline"):
        result.plot("timelime")


def test_it_saves_the_folder_of_the_command(result, tmp_path):
    folder = result.save(tmp_path / "out", report=False)
    assert Audit.load(folder).summary["findings"] == result.summary["findings"]
    with pytest.raises(cpssim.InputError, match="overwrite"):
        result.save(folder)
    assert (result.save(folder, overwrite=True) / "report.html").exists()


@pytest.mark.parametrize(
    ("log", "changes", "message"),
    [
        (FRAME, {"limit": None}, "its limit"),
        (FRAME, {"limit": "1"}, "no number"),
        (FRAME, {"value": "valeu"}, "no column 'valeu'"),
        (FRAME, {"value": FRAME.value}, "name of one column"),
        (FRAME, {"seed": -1}, "whole number"),
        (FRAME[:20], {}, "at least 100"),
        (FRAME.to_numpy(), {}, "no log"),
        ([], {}, "is empty"),
        ("absent.csv", {}, "no such file"),
    ],
)
def test_bad_input_is_explained(log, changes, message):
    with pytest.raises(cpssim.InputError, match=message):
        cpssim.audit_log(log, **OPTIONS | changes)
