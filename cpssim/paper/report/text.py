"""A reproduction's findings in words and rounded numbers, for the terminal and the page."""

import math

import pandas as pd

from cpssim.paper.cases import RATES
from cpssim.paper.claims import MET, MISSED, ROLES, UNCLEAR, UNDECIDED, VERDICTS
from cpssim.paper.measures import FITTED_SPAN
from cpssim.paper.storage import Reproduction
from cpssim.report.common.rounding import with_error
from cpssim.studies.results.curves import SAMPLED_RUNS

TITLES = {
    1: "Example 1: the gradient estimator",
    2: "Example 2: the Newton estimator under fading excitation",
    3: "Example 3: tracking",
}
HOW_TO_READ = (
    "Each measurement is a log-log slope or a share of runs, ± its standard error unless that "
    "rounds to 0. Its 95% interval lies below the limit (✓), above it (✗), or across it (?). "
    f"Slopes are those of the mean over up to {SAMPLED_RUNS:,} runs, from step n/{FITTED_SPAN} to "
    "the last step n. A finite run can agree with an asymptotic claim, but cannot prove or "
    "refute it."
)
_MARKS = {MET: "✓", MISSED: "✗", UNCLEAR: "?"}
_HEADINGS = dict(zip(ROLES, ("as published", "our changes", "joint"), strict=True))


def tally(result: Reproduction) -> str:
    counts, manifest = result.claims["verdict"].value_counts(), result.manifest
    size = f"{manifest['steps']:,} steps, {manifest['runs']:,} runs, seed {manifest['seed']}"
    parts = [f"“{words}” {counts[words]}" for words in VERDICTS if words in counts]
    advice = " More runs may settle a close call." if UNDECIDED in counts else ""
    return f"Verdicts on {len(result.claims)} claims ({size}): {', '.join(parts)}.{advice}"


def verdicts_table(result: Reproduction) -> pd.DataFrame:
    """Every claim, on one row for both attacks where they share a verdict."""
    rows = []
    groups = result.claims.groupby(["example", "statement", "verdict"], sort=False)
    for _, claims in groups:
        first = claims.iloc[0]
        row = {"example": str(first["example"]), "claim": first["statement"]}
        row["p, q"] = "both" if len(claims) > 1 else _attacks(claims)[0]
        rows.append(row | {"verdict": first["verdict"]})
    return pd.DataFrame(rows)


def measures_note(result: Reproduction, example: int) -> str:
    """What the numbers of `claims_table` are."""
    claims = result.claims[result.claims["example"] == example]
    parts = [
        f"{_span(numbers)}: {measure}"
        for measure, numbers in claims.groupby("measure", sort=False)["claim"]
    ]
    return f"Measured for {'; '.join(parts)}."


def _span(numbers: pd.Series) -> str:
    return "–".join(map(str, dict.fromkeys((numbers.min(), numbers.max()))))


def claims_table(result: Reproduction, example: int) -> pd.DataFrame:
    """What each method measured for each of an example's claims."""
    claims = result.claims[result.claims["example"] == example]
    table = {
        "no.": list(map(str, claims["claim"])),
        "claim": list(claims["statement"]),
        "p, q": _attacks(claims),
        "limit": [_signed(f"{limit:g}") for limit in claims["limit"]],
    }
    for role, heading in _HEADINGS.items():
        columns = claims[role], claims[f"{role}_se"], claims[f"{role}_outcome"]
        table[heading] = list(map(_finding, *columns))
    return _without_empty(table)


def _finding(value: float, error: float, outcome: object) -> str:
    if outcome not in _MARKS:
        return ""
    rounded = f"{round(value, 2) + 0.0:.2f}" + (f"±{error:.2f}" if error >= 0.005 else "")
    return f"{_MARKS[str(outcome)]} {'undefined' if math.isnan(value) else _signed(rounded)}"


def results_table(result: Reproduction, example: int) -> pd.DataFrame:
    """Each case of an example at the last step."""
    cases = result.summary[result.summary["example"] == example]
    table = {"p, q": _attacks(cases), "method": list(cases["method"])}
    if cases["rates"].nunique() > 1:
        table = {"rates": [RATES[rates] for rates in cases["rates"]], **table}
    if cases["diverged"].isna().all():
        table["mean squared error"] = list(map(with_error, cases["mse"], cases["mse_se"]))
        table["Cramér–Rao bound"] = list(map(with_error, cases["mse_bound"]))
        ratios = (cases[name] / cases["mse_bound"] for name in ("mse", "mse_se"))
        table["error / bound"] = list(map(with_error, *ratios))
    else:
        table["median J"] = list(map(with_error, cases["tracking_median"]))
        table["worst J"] = list(map(with_error, cases["tracking_worst"]))
        counts = zip(cases["diverged"], cases["runs"], strict=True)
        table["diverged"] = [f"{diverged:,.0f} of {runs:,}" for diverged, runs in counts]
    return _without_empty(table)


def _attacks(rows: pd.DataFrame) -> list[str]:
    return [f"{p:g}, {q:g}" for p, q in zip(rows["p"], rows["q"], strict=True)]


def _signed(number: str) -> str:
    return number.replace("-", "−")


def _without_empty(table: dict[str, list[str]]) -> pd.DataFrame:
    return pd.DataFrame({name: texts for name, texts in table.items() if any(texts)})
