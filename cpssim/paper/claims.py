"""The paper's claims, the rule that tests each, and the verdict that the measurements give."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import pandas as pd

from cpssim.paper import cases
from cpssim.paper.cases import Case
from cpssim.paper.measures import ASTRAY, Measurement
from cpssim.studies.results.rows import DIVERGENCE

SLACK = 0.1
"""A slope within this of 0 counts as level. A bounded curve may be level; a vanishing one not."""
_MOST_DIVERGED = 0.05
_MOST_ASTRAY = 0.5

MEASURES = {
    "error_slope": "slope of ‖θ̂ − θ‖²",
    "rate_error_slope": "slope of (p̂ − p)² + (q̂ − q)²",
    "scaled_error_slope": "slope of ‖θ̂ − θ‖² / (log k / k^¾)",
    "scaled_regret_slope": "slope of regret / log k",
    "scaled_excess_slope": "slope of |J − σ²| / √(log log n / n)",
    "diverged_share": f"share of runs with J > {DIVERGENCE:g}σ²",
    "astray_share": f"share of runs with J > {ASTRAY:g}σ²",
}
ROLES = ("published", "changed", "joint")
MET, MISSED, UNCLEAR = "met", "missed", "unclear"
HOLDS, WITH_CHANGES = "holds", "holds only with our changes"
WITH_JOINT, NOT_YET = "holds only with our changes and joint", "not at this horizon"
UNDECIDED = "too close to call"
VERDICTS = (HOLDS, WITH_CHANGES, WITH_JOINT, NOT_YET, UNDECIDED)

Measured = Mapping[Case, Mapping[str, Measurement]]
_NOT_RUN = Measurement(*[math.nan] * 4)


class Claim(NamedTuple):
    """A claim holds for a method if the method's `measure` is at most `limit`."""

    statement: str
    measure: str
    limit: float
    published: Case
    changed: str | None = None
    """The paper's estimator with our changes, where it needs any."""
    joint: str = cases.JOINT


def all_claims() -> list[Claim]:
    return [*_example_1(), *_example_2(), *_example_3()]


def _example_1() -> Iterator[Claim]:
    attacks = cases.ATTACKS[1]
    for rates, words in cases.RATES.items():
        for method, gamma in cases.GAMMAS.items():
            for attack in attacks:
                statement = f"θ̂ converges with {words}, γ = {gamma:g}"
                yield Claim(statement, "error_slope", -SLACK, Case(1, attack, method, rates))
    for method, gamma in cases.GAMMAS.items():
        for attack in attacks:
            statement = f"The error is O(k^−γ) with known rates, γ = {gamma:g}"
            limit = round(SLACK - gamma, 9)
            yield Claim(statement, "error_slope", limit, Case(1, attack, method, "known"))
    for attack in attacks:
        case = Case(1, attack, next(iter(cases.GAMMAS)))
        yield Claim("p̂ and q̂ converge", "rate_error_slope", -SLACK, case)


def _example_2() -> Iterator[Claim]:
    methods = Case(2, cases.LIGHT, cases.PUBLISHED_GAIN), cases.OUR_GAIN
    yield Claim("θ̂ converges as the excitation fades", "error_slope", -SLACK, *methods)
    yield Claim("The error is O(log k / k^¾)", "scaled_error_slope", SLACK, *methods)
    yield Claim("The regret is O(log k)", "scaled_regret_slope", SLACK, *methods)
    yield Claim("p̂ and q̂ converge", "rate_error_slope", -SLACK, *methods)


def _example_3() -> Iterator[Claim]:
    for statement, measure, limit in (
        ("The loop does not diverge", "diverged_share", _MOST_DIVERGED),
        ("The output follows the reference", "astray_share", _MOST_ASTRAY),
        ("|J − σ²| is O(√(log log n / n))", "scaled_excess_slope", SLACK),
    ):
        for attack in cases.ATTACKS[3]:
            published = Case(3, attack, cases.ALL_PUBLISHED)
            yield Claim(statement, measure, limit, published, cases.OUR_LAW, cases.JOINT_OUR_LAW)


def outcome(measurement: Measurement, limit: float) -> str:
    """Only an interval that lies wholly on one side of the limit decides."""
    return MET if measurement.high <= limit else MISSED if measurement.low > limit else UNCLEAR


def verdict(published: str, changed: str | None, joint: str) -> str:
    """The first method that does not clearly miss decides.

    With no `changed` method the claim is about an estimator that we leave as it is, so `joint` is
    shown beside it but cannot rescue it.
    """
    ladder = [(published, HOLDS)]
    if changed:
        ladder += [(changed, WITH_CHANGES), (joint, WITH_JOINT)]
    for result, words in ladder:
        if result != MISSED:
            return words if result == MET else UNDECIDED
    return NOT_YET


def judge(measured: Measured) -> pd.DataFrame:
    """A row a claim: its rule, the verdict, and what each method measured."""
    claims = enumerate(all_claims(), start=1)
    return pd.DataFrame([{"claim": number} | _row(claim, measured) for number, claim in claims])


def _row(claim: Claim, measured: Measured) -> dict[str, Any]:
    case = claim.published
    found: dict[str, Any] = {}
    for role, method in zip(ROLES, (case.method, claim.changed, claim.joint), strict=True):
        one = measured[case._replace(method=method)][claim.measure] if method else _NOT_RUN
        found |= {f"{role}_method": method, role: one.value, f"{role}_se": one.error}
        found |= {f"{role}_low": one.low, f"{role}_high": one.high}
        found[f"{role}_outcome"] = outcome(one, claim.limit) if method else None
    return {
        "example": case.example,
        "p": case.attack[0],
        "q": case.attack[1],
        "statement": claim.statement,
        "verdict": verdict(*(found[f"{role}_outcome"] for role in ROLES)),
        "measure": MEASURES[claim.measure],
        "limit": claim.limit,
        **found,
    }
