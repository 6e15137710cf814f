"""A scenario and a seed give the numbers that they gave at format 1, on either engine."""

import warnings
from pathlib import Path

import pandas as pd
import pytest
from seeded import CASES

import cpssim

STORED = pd.read_csv(Path(__file__).parent / "format1" / "seeds" / "runs.csv")


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["auto", "events"])
@pytest.mark.parametrize("case", CASES)
def test_a_seed_keeps_its_numbers(case, engine):
    stored = STORED[STORED.case == case].drop(columns="case").dropna(axis=1, how="all")
    assert len(stored) == CASES[case]["runs"]
    with warnings.catch_warnings(action="ignore", category=cpssim.CpssimWarning):
        runs = cpssim.run(cpssim.Scenario(**CASES[case]), engine=engine, workers=1).runs
    found = runs[stored.columns].to_numpy(float, na_value=float("nan"))
    assert found == pytest.approx(stored.to_numpy(float), rel=1e-6, abs=1e-9, nan_ok=True)
