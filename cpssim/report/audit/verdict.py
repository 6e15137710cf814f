"""An audit's verdict in words: what is known, what else would explain it, and what would help."""

from collections import Counter
from collections.abc import Iterator

from cpssim.audit.doubts import doubts_of, unread_of
from cpssim.errors import counted
from cpssim.report.audit.text import Summary, unit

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
_HELP = {
    "levels": "The signals have two levels, and only {kept:.0%} of the upper one's rows are "
    "flagged. Hiding looks so, but so does an honest, noisy reading whose upper level is near the "
    "limit. The readings would decide it: give --value and --limit.",
    "reach": "The signals put too few rows clearly over the limit for hiding to show. Add signals "
    "that drive the emission, give a longer log, or give the readings with --value and --limit.",
    "open": "The log cannot rule out that {p:.0%} of the exceedances are hidden at random, or that "
    "{q:.0%} of the compliant rows are flagged. A longer log, better signals, or the readings "
    "(--value and --limit) would help.",
    "leads": "There {leads} to follow up. An honest plant drifts too, so a lead is no verdict. "
    "Check the records for those rows, or give {better}.",
    "groups": "The {unit}s differ. A log of each that is known to be honest (--trusted) would tell "
    "a cleaner engine from hiding.",
    "circular": "A signal gives every flag away, so the two may have been falsified together. If "
    "it is the reading, audit it with --value and --limit. Otherwise leave it out with --ignore.",
    "flags": "The log has too few rows or flags for the test of hiding at random. Give more.",
    "short": "No vehicle has the 100 readings in which a false stretch could show. Give more.",
    "unsearched": "The cpssim that made this audit sought only hiding at random. Run it again.",
    "rough": "The signals predict the reading only roughly, so a tenth of the log could be lowered "
    "by {depth:.0%} unseen. Add signals that drive the emission, or a --trusted log.",
    "unread": "Of the rows whose signals call for the highest emission, {unread:.0%} have no "
    "{subject}. Ask why they are missing.",
}


def statement(summary: Summary) -> list[str]:
    """The verdict, and then a paragraph for each thing that qualifies it."""
    if summary["verdict"] == "tampering":
        found = dict(_found(summary))
        innocent = "; ".join(_INNOCENT[kind] for kind in found)
        return [
            " ".join(["Verdict: tampering.", *found.values()]),
            f"This shows no intent. Innocent explanations that remain: {innocent}.",
        ]
    if doubts := doubts_of(summary):
        facts = _facts(summary)
        opening = "Verdict: inconclusive. There is no evidence of tampering, and no all-clear."
        return [opening, *(_HELP[doubt].format_map(facts) for doubt in doubts)]
    return ["Verdict: no evidence of tampering.", _not_covered(summary)]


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
    readings, leads = summary.get("readings") or {}, len(summary.get("findings", ()))
    better = ["the readings (--value and --limit)"] * (not readings)
    better.append(
        f"{'more logs' if summary.get('trusted') else 'a log'} known to be honest (--trusted)"
    )
    return {
        "kept": 1 - (summary["p_estimate"] or 0),
        **{rate: (summary[f"{rate}_interval"] or [0, 0])[1] for rate in "pq"},
        "leads": f"{'is' if leads == 1 else 'are'} {counted(leads, 'lead')}",
        "better": " or ".join(better),
        "unit": unit(summary),
        "subject": "reading" if readings else "flag",
        "depth": min(readings.get("least_depth", 0), 1),
        "unread": unread_of(summary),
    }


def _not_covered(summary: Summary) -> str:
    if readings := summary.get("readings"):
        return (
            f"This does not cover a stretch lowered by less than {readings['least_depth']:.0%}, a "
            "short one, or a cheat that runs through the whole log."
        )
    most = max(summary["p_interval"][1], summary["evidence"]["margin"])
    return (
        f"This rules out hiding at random beyond {most:.0%} of the "
        "exceedances. It does not cover altered readings, a raised limit, or a cheat that follows "
        "the signals or lasts only a short while."
    )
