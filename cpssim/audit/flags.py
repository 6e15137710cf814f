"""The audit of flags alone: the test for hiding at random, and the search for shortfalls."""

from dataclasses import replace
from typing import Any

import numpy as np

from cpssim.audit import shortfall
from cpssim.audit.challenge import has_two_levels, refutes, tree_scores
from cpssim.audit.evidence import Evidence, weigh
from cpssim.audit.features import AUTOMATIC, Signals, signals_of
from cpssim.audit.findings import Finding
from cpssim.audit.leakage import leaking, separates
from cpssim.audit.learning import CrossFit, Learner, cross_fit, scores_of
from cpssim.audit.logger import logger_faults
from cpssim.audit.model import probability_hidden, probability_raised
from cpssim.audit.outcome import AuditOptions, Outcome, Progress, rate_fields
from cpssim.audit.plateau import NEEDED, covariates_of
from cpssim.audit.table import Table
from cpssim.audit.tested_rows import Coverage
from cpssim.numerics.arrays import Flags, Floats, Integers

LEAST_ROWS, LEAST_FLAGS = 100, 10
_CURVE_POINTS = 25
_ROWS_FOR_A_LEAD = 60_000


def can_learn_from(flags: Floats) -> bool:
    return len(flags) >= LEAST_ROWS and min(flags.sum(), (1 - flags).sum()) >= LEAST_FLAGS


def audit_flags(whole: Table, options: AuditOptions, progress: Progress) -> Outcome:
    flags, own = whole.target, ~whole.trusted
    signals = signals_of(whole.values, whole.starts, np.flatnonzero(whole.usable()))
    coverage = Coverage(whole, signals, flags)
    faults = logger_faults(coverage, signals, flags, flags, ())
    del signals
    tested = replace(whole, target=np.where(coverage.tested, flags, np.nan))
    if can_learn_from(flags[coverage.tested & (own if own.all() else ~own)]):
        whole = tested
    if own.all():
        outcome = _by_itself(whole, coverage, options, progress, seek_periods=True)
    else:
        outcome = _with_trusted(whole, coverage, options, progress)
    return replace(outcome, reported=flags[own], findings=outcome.findings + faults)


def _with_trusted(
    whole: Table, coverage: Coverage, options: AuditOptions, progress: Progress
) -> Outcome:
    """The findings against the trusted logs, joined with those of the log by itself."""
    table = whole.audited()
    judged = _against_the_trusted(whole, coverage, options, lambda s, text: progress(0.3 * s, text))
    if not can_learn_from(table.target[table.usable()]):
        return judged
    own = _by_itself(table, coverage, options, lambda s, text: progress(0.3 + 0.7 * s, text), False)
    hidden, over = own.hidden.copy(), own.over.copy()
    for finding in judged.findings:
        rows = finding.rows
        over[rows], hidden[rows] = judged.over[rows], np.fmax(hidden[rows], judged.hidden[rows])
    return replace(own, over=over, hidden=hidden, findings=judged.findings + own.findings)


def _fitted(
    table: Table, usable: Flags, options: AuditOptions, progress: Progress
) -> tuple[Learner, CrossFit, dict[str, Any]]:
    training = np.flatnonzero(usable)
    signals = signals_of(table.values, table.starts, training)
    learner = Learner(signals, table.target, options.lags, options.p, options.q, options.seed)
    kind, trial = options.features, {}
    if kind == "auto":
        trial = learner.trial(AUTOMATIC, training, lambda s: progress(0.2 * s, "choosing features"))
        kind = max(trial, key=trial.__getitem__)
    fitted = cross_fit(learner, kind, usable, lambda s: progress(0.2 + 0.45 * s, "fitting"))
    fields = {
        "rows_fitted": len(training),
        "features": kind,
        "lags": learner.reach if kind in ("lags", "transformer") else None,
        "held_out_log_likelihood": trial,
    }
    return learner, fitted, fields


def _against_the_trusted(
    whole: Table, coverage: Coverage, options: AuditOptions, progress: Progress
) -> Outcome:
    usable, count = whole.usable(), int((~whole.trusted).sum())
    honest = replace(options, p=0.0, q=0.0)
    _, fitted, fields = _fitted(whole, usable & whole.trusted, honest, progress)
    rows, trusted = (np.flatnonzero(usable & (whole.trusted == one)) for one in (False, True))
    expectation = shortfall.Expectation(whole.target == 1, fitted.over)
    findings = shortfall.periods_and_vehicles(whole, expectation, rows, trusted)
    over, flags, rates = fitted.over[:count], whole.target[:count], np.zeros(count)
    for one in (finding for finding in findings if finding.evidence):
        rates[one.rows] = min(one.hidden / max(over[one.rows].sum(), 1e-9), 0.999)
    hidden = np.where(flags == 0, probability_hidden(over, rates, 0.0), np.nan)
    fields |= rate_fields("p", None) | rate_fields("q", None)
    return Outcome(fields, flags, over, hidden, findings, coverage, fitted.scores[:count])


def _by_itself(
    table: Table, coverage: Coverage, options: AuditOptions, progress: Progress, seek_periods: bool
) -> Outcome:
    usable, flags = table.usable(), table.target
    learner, fitted, fields = _fitted(table, usable, options, progress)
    tested = _testable(table, usable)
    evidence, by_trees = _judged(table, tested, learner.signals, fitted, progress)
    # A row that was not tested takes the rate of the last one that was.
    rates = evidence.rates[np.maximum(np.cumsum(tested) - 1, 0)]
    if options.p is not None:
        rates = np.full(len(flags), options.p)
    q = min(evidence.q.value, 0.9 * (1 - (options.p or 0))) if options.q is None else options.q
    over = fitted.calibrated(flags, rates, q)
    hidden = np.where(flags == 0, probability_hidden(over, np.minimum(rates, 1 - q), q), np.nan)

    progress(0.96, "seeking where and when")
    rows = np.flatnonzero(usable)
    findings = _in_conditions(table, learner, fields["features"], rows)
    if seek_periods:
        expectation = shortfall.Expectation(flags == 1, over)
        findings += shortfall.periods_and_vehicles(table, expectation, rows, rows[:0])
    levels = evidence.scope == "all" and evidence.raising < NEEDED
    if levels:
        linear = _linear_fit(learner, rows)[0][tested]
        levels = has_two_levels(linear, evidence.ranking, flags[tested] == 1)
    fields |= {
        **rate_fields("p", evidence.p._replace(low=0) if levels else evidence.p, options.p),
        **rate_fields("q", evidence.q, options.q),
        "tampering": evidence.tampering and not levels,
        "evidence": _evidence_fields(evidence, flags[tested] == 1)
        | {"by_trees": by_trees, "two_levels": levels},
        "signals_that_tell_the_flag": leaking(table, flags == 1, separates),
    }
    shares = _shares(table, tested, evidence)
    shares["evidence"] &= not levels
    return Outcome(fields, flags, over, hidden, findings, coverage, fitted.scores, shares)


def _linear_fit(learner: Learner, rows: Integers) -> tuple[Floats, Floats]:
    """Every row's score and probability of being over the limit, from its own signals alone."""
    model = learner.fit(learner.signals, learner.sample(rows, _ROWS_FOR_A_LEAD))
    scores = scores_of(model, learner.signals, np.arange(len(learner.flags)))
    return scores, model.probability_over(scores)


def _in_conditions(table: Table, learner: Learner, kind: str, rows: Integers) -> list[Finding]:
    """Shortfalls of the learner's flags among `rows`, in a tail of one signal."""
    flags = learner.flags
    # A kernel says nothing beyond its rows, and a transformer takes minutes.
    features = learner.features("raw" if kind in ("raw", "kernel") else "lags", rows)

    def refit(some: Integers) -> Floats | None:
        if not can_learn_from(flags[some]):
            return None
        model = learner.fit(features, learner.sample(some, _ROWS_FOR_A_LEAD))
        scores = scores_of(model, features, np.arange(len(flags)))
        return probability_raised(model.probability_over(scores), model.p, model.q)

    pilot = shortfall.Expectation(flags == 1, _linear_fit(learner, rows)[1])
    return shortfall.conditions(table, pilot, rows, refit)


def _judged(
    table: Table, tested: Flags, signals: Signals, fitted: CrossFit, progress: Progress
) -> tuple[Evidence, bool]:
    """The evidence, and whether it rests on trees because they refuted the first model's."""
    flags = np.where(table.usable(), table.target, np.nan)

    def weighed(scores: Floats, over: Floats, start: float, span: float) -> Evidence:
        def advance(share: float) -> None:
            progress(start + span * share, "weighing the evidence")

        advance(0.0)
        covariates = covariates_of(scores, over, flags, table.starts)[tested]
        return weigh(covariates, table.groups[tested], len(table.group_names), advance)

    evidence = weighed(fitted.scores, fitted.over, 0.65, 0.15)
    if not evidence.tampering:
        return evidence, False
    progress(0.8, "seeking a second opinion")
    scores, probabilities = tree_scores(signals, flags, fitted)
    if not refutes(scores[tested], flags[tested] == 1, evidence):
        return evidence, False
    return weighed(scores, probabilities, 0.9, 0.05), True


def _testable(table: Table, usable: Flags) -> Flags:
    """The rows for the plateau test. Filled gaps mislead the score at random, just as tampering
    does, so rows with gaps are left out unless too few would remain."""
    complete = usable & table.complete()
    raised = table.target[complete].sum()
    enough = min(raised, complete.sum() - raised) >= LEAST_FLAGS
    return complete if enough and complete.sum() >= 0.1 * usable.sum() else usable


def _evidence_fields(evidence: Evidence, flags: Flags) -> dict[str, Any]:
    parts = {"shown": evidence.shown, "rest": ~evidence.shown}
    return {
        "hiding": round(evidence.hiding, 2),
        "raising": round(evidence.raising, 2),
        "needed": NEEDED,
        "margin": round(evidence.margin, 4),
        "plateau_reached": evidence.reached,
        "scope": evidence.scope,
        "curves": {
            name: _curve(evidence.ranking[part], flags[part])
            for name, part in parts.items()
            if part.sum() >= LEAST_FLAGS
        },
    }


def _curve(ranking: Floats, flags: Flags) -> dict[str, list[float]]:
    """Raised flags in bands of rank from the top down. Bands widen as they go, since the top of
    the ranking is what matters."""
    first = int(np.clip(flags.sum() // 15, 10, len(flags)))
    bands = np.unique(np.geomspace(first, len(flags), _CURVE_POINTS).round().astype(int))
    edges = [0]
    for edge in bands:
        if edge - edges[-1] >= first or edge == len(flags):
            edges.append(int(edge))
    raised = np.add.reduceat(flags[np.argsort(-ranking, kind="stable")].astype(int), edges[:-1])
    return {"rows": np.diff(edges).tolist(), "raised": raised.tolist()}


def _shares(table: Table, tested: Flags, evidence: Evidence) -> dict[str, np.ndarray]:
    count, units, shares = len(table.group_names), table.groups[tested], evidence.shares
    rows_tested = np.bincount(units, minlength=count)
    shown = np.bincount(units, evidence.shown, count) > 0.5 * rows_tested
    return {
        "hidden_share": np.where(rows_tested > 0, shares.estimate.round(4), np.nan),
        "hidden_share_low": shares.low.round(4),
        "hidden_share_high": shares.high.round(4),
        "evidence": shown & (shares.low > evidence.margin),
    }
