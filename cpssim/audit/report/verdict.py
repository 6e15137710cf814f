"""An audit's verdict in words: what is known, what else would explain it, and what would help."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

from cpssim.audit.auditing import gaps_that_matter, reasons_of
from cpssim.audit.report.text import Summary, unit
from cpssim.compat import audits as earlier_audits
from cpssim.errors import counted
from cpssim.logs.notes import CHOOSE_SHEET, listed, quoted

_FOUND = {
    "contradiction": "flags contradict their readings",
    "frozen": "the reading is frozen",
    "clipped": "the reading is clipped",
    "replayed": "the reading is a copy of other rows",
    "low": "the reading is well below what the other signals predict",
    "shortfall": "far fewer exceedances are reported than the trusted logs predict",
}
_INNOCENT = {
    "hiding": "a sensor that drops out in single rows; a noisy reading whose upper level lies near "
    "the limit, as with two levels for off and on; a cause that was not logged and changes from "
    "row to row",
    "raising": "spikes or noise in the sensor that sets the flag",
    "contradiction": "a flag that is set by another limit, by an average, or with a delay",
    "frozen": "a stuck sensor, or a logger that repeats its last value",
    "clipped": "a sensor that was switched to a narrower range",
    "replayed": "a gap that was filled with earlier readings",
    "low": "a sensor out of calibration, or a fuel or a mode that was not logged",
    "shortfall": "a repair, another fuel, or a plant that has drifted since the trusted logs",
}
# For each reason to be inconclusive: what it is, and what would settle it.
_REASONS = {
    "leads": ("there {leads} to follow up{lead}", "{check}"),
    "untested": ("{gap} could not be tested ({why}), and could hide {stake}", "{remedy}"),
    "levels": (
        "the signals have two levels, and only {kept:.0%} of the upper one's rows are flagged",
        "Hiding looks so, but so does an honest, noisy reading whose upper level is near the "
        "limit. The readings would decide it: give --value and --limit.",
    ),
    "reach": (
        "the signals put too few rows clearly over the limit for hiding to show",
        "Add signals that drive the emission, give a longer log, or give the readings with --value "
        "and --limit.",
    ),
    "open": (
        "the log cannot rule out that {p:.0%} of the exceedances are hidden at random, or that "
        "{q:.0%} of the compliant rows are flagged",
        "A longer log, better signals, or the readings (--value and --limit) would help.",
    ),
    "groups": (
        "the {unit}s differ",
        "A log of each that is known to be honest (--trusted) would tell a cleaner engine from "
        "hiding.",
    ),
    "circular": (
        "a signal gives every flag away, so the two may have been falsified together",
        "If it is the reading, audit it with --value and --limit. Otherwise leave it out with "
        "--ignore.",
    ),
    "flags": ("the log has too few rows or flags for the test of hiding at random", "Give more."),
    "rough": (
        "the signals predict the reading only roughly, so a tenth of the log could be lowered by "
        "{drop} unseen",
        "Add signals that drive the emission, or a --trusted log.",
    ),
    **earlier_audits.REASONS,
}
_REMEDIES = {
    "no signals": "Get the signals for those rows.",
    "short record": "Give a longer log of each vehicle.",
    "unfamiliar state": "Give a --trusted log that covers that state.",
}
_GAPS_NAMED = 3


def statement(summary: Summary) -> list[str]:
    """The verdict with its main reason, and then a paragraph for each thing that qualifies it."""
    coverage = summary.get("coverage")  # earlier releases kept none
    against = coverage and f"against the {coverage['against']}"
    if summary["verdict"] == "tampering":
        found = dict(_found(summary))
        innocent = "; ".join(_INNOCENT[kind] for kind in found)
        said = [
            " ".join(["Verdict: tampering.", *found.values()]),
            f"This shows no intent. Innocent explanations that remain: {innocent}.",
        ]
    elif reasons := reasons_of(summary):
        facts = _facts(summary)
        first, *others = (". ".join(_REASONS[one]).format_map(facts) for one in reasons)
        said = [f"Verdict: inconclusive, because {first}", *(f"Also, {one}" for one in others)]
    else:
        share = f" in the {_tested(summary)} tested {against}" if coverage else ""
        said = [f"Verdict: no evidence of tampering{share}.", _not_covered(summary)]
        return [*said, _left_out(summary)] if coverage and _left_out(summary) else said
    if coverage:
        said.append(f"Tested {against}: {_tested(summary)}. {_left_out(summary)}".strip())
    return said


def _tested(summary: Summary) -> str:
    tested, rows = summary["coverage"]["tested_rows"], summary["rows"]
    # Rounded down, so that 100% means all.
    return f"{tested:,} of {counted(rows, 'row')} ({100 * tested // rows}%)"


def _left_out(summary: Summary) -> str:
    coverage, said = summary["coverage"], ""
    if derived := summary.get("derived_signals"):
        said = f"Left out, as computed from the reading: {listed(derived)}."
    gaps = coverage["gaps"][:_GAPS_NAMED]
    named = [f"{_place(summary, gap)} ({gap['reason']})" for gap in gaps]
    if rest := summary["rows"] - coverage["tested_rows"] - sum(gap["rows"] for gap in gaps):
        named.append(f"{rest:,} more, which rows.csv marks")
    said += f" Not tested: {'; '.join(named)}." * bool(named)
    return " ".join([said, *(one for one in summary["notes"] if CHOOSE_SHEET in one)]).strip()


def _place(summary: Summary, gap: dict[str, Any]) -> str:
    rows = counted(gap["rows"], "row")
    rows += f" of {unit(summary)} {quoted(gap['group'])}" if gap["group"] else ""
    if gap["reason"] == "between samples":
        return rows
    if gap["stretches"] > 1:
        rows += f" in {gap['stretches']:,} stretches, the longest"
    first, last = gap["longest"][0]
    return f"{rows} from row {first:,} to {last:,}" if last > first else f"{rows} at row {first:,}"


def _found(summary: Summary) -> Iterator[tuple[str, str]]:
    evidence = summary["evidence"]
    if evidence and evidence["hiding"] >= evidence["needed"] and not evidence.get("two_levels"):
        some = summary["groups_with_evidence"]
        units = counted(some, unit(summary)) if some else f"some of the {unit(summary)}s"
        where = {"groups": f", mostly by {units}", "periods": ", mostly in some periods"}
        share, place = summary["p_estimate"], where.get(evidence["scope"], "")
        yield "hiding", f"About {share:.0%} of the exceedances are hidden at random{place}."
    if evidence and evidence["raising"] >= evidence["needed"]:
        share = summary["q_estimate"]
        yield "raising", f"About {share:.0%} of the compliant rows are reported as over the limit."
    sure = [one for one in summary.get("findings", ()) if one["evidence"]]
    for kind, count in Counter(one["kind"] for one in sure).items():
        hidden = counted(sum(one["hidden"] for one in sure if one["kind"] == kind), "exceedance")
        about = "" if kind == "contradiction" else "about "
        harm = "" if hidden.startswith("0") else f", which hides {about}{hidden}"
        yield kind, f"In {counted(count, 'place')} {_FOUND[kind]}{harm}."


def _facts(summary: Summary) -> dict[str, object]:
    readings, leads = summary.get("readings") or {}, summary.get("findings", [])
    better = ["the readings (--value and --limit)"] * (not readings)
    better.append(
        f"{'more logs' if summary.get('trusted') else 'a log'} known to be honest (--trusted)"
    )
    return {
        "kept": 1 - (summary["p_estimate"] or 0),
        **{rate: (summary[f"{rate}_interval"] or [0, 0])[1] for rate in "pq"},
        "leads": f"{'is' if len(leads) == 1 else 'are'} {counted(len(leads), 'lead')}",
        "lead": _lead(summary, leads[0]) if leads else "",
        "check": "An honest plant drifts too, so check the records for those rows, or give "
        f"{' or '.join(better)}."
        if leads and leads[0]["kind"] in ("low", "shortfall")
        else "The original records of those rows, or of a service then, would settle it.",
        "unit": unit(summary),
        "drop": _least_drop(readings) if readings else "",
        **earlier_audits.facts(summary),
    } | next((_gap_facts(summary, gap) for gap in gaps_that_matter(summary)), {})


def _gap_facts(summary: Summary, gap: dict[str, Any]) -> dict[str, str]:
    return {
        "gap": _place(summary, gap),
        "why": gap["reason"],
        "stake": f"about {counted(gap['could_hide'], 'exceedance')}",
        "remedy": _REMEDIES.get(gap["reason"], "Ask for the original records of those rows."),
    }


def _lead(summary: Summary, lead: dict[str, Any]) -> str:
    where = f" in {unit(summary)} {quoted(lead['group'])}" if lead["group"] else ""
    where += f" at rows {lead['first_row']:,} to {lead['last_row']:,}" if lead["first_row"] else ""
    subject = "It" if len(summary["findings"]) == 1 else "The strongest"
    if not lead["hidden"]:
        return f". {subject} is{where}: {lead['detail']}"
    hidden = counted(lead["hidden"], "exceedance")
    return f". {subject} may hide about {hidden}{where}: {lead['detail']}"


def _least_drop(readings: dict[str, float]) -> str:
    """In the reading's own unit. Earlier releases stored only a share."""
    if "least_drop" in readings:
        return format(float(f"{readings['least_drop']:.2g}"), "g")
    return f"{min(readings['least_depth'], 1):.0%}"


def _not_covered(summary: Summary) -> str:
    if readings := summary.get("readings"):
        return (
            f"This does not cover a stretch lowered by less than {_least_drop(readings)}, a "
            "short or gradual one, or a cheat that runs through the whole log or a whole state of "
            "the signals, such as a season."
        )
    most = max(summary["p_interval"][1], summary["evidence"]["margin"])
    return (
        f"This rules out hiding at random beyond {most:.0%} of the "
        "exceedances. It does not cover altered readings, a raised limit, or a cheat that follows "
        "the signals or lasts only a short while."
    )
