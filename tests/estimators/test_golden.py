"""The paper's recursions against values computed apart from this package."""

import json
from pathlib import Path

import pytest
from typer.testing import CliRunner

from cpssim.cli import app

GOLDEN = Path(__file__).parents[1] / "golden"
CASES = json.loads((GOLDEN / "expected.json").read_text())


def as_toml(value):
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{name} = {as_toml(v)}" for name, v in value.items()) + " }"
    return json.dumps(value)


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_identify_matches_the_reference(case, tmp_path):
    scenario, log = tmp_path / "scenario.toml", tmp_path / "log.csv"
    tables = {
        "plant": {"noise": {"std": case["noise_std"]}},
        "sensor": {"threshold": case["threshold"]},
        "estimator": case["estimator"],
    }
    scenario.write_text("\n".join(f"{name} = {as_toml(table)}" for name, table in tables.items()))
    lines = (GOLDEN / case["log"]).read_text().splitlines()
    for step, theta in case["theta_after_step"].items():
        log.write_text("\n".join(lines[: int(step) + 1]))
        done = CliRunner().invoke(app, ["identify", str(log), f"--scenario={scenario}", "--json"])
        assert done.exit_code == 0, done.output
        found = json.JSONDecoder().raw_decode(done.stdout, done.stdout.index("{"))[0]
        assert found["theta"] == pytest.approx(theta, abs=1e-6)
    assert (found["p"], found["q"]) == pytest.approx((case["p"], case["q"]), abs=1e-6)
