"""The paper's claims, and the rule that tests each."""

from collections.abc import Iterator
from typing import NamedTuple

from cpssim.studies.reproduction import cases
from cpssim.studies.reproduction.cases import Case
from cpssim.studies.reproduction.measures import ASTRAY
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
