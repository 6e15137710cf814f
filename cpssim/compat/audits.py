"""Audit folders from before the account of tested rows. They keep the verdicts that they had."""

from typing import Any

REASONS = {
    "short": ("no vehicle has the 100 readings in which a false stretch could show", "Give more."),
    "unsearched": ("the cpssim that made it sought only hiding at random", "Run it again."),
    "unread": (
        "of the rows whose signals call for the highest emission, {unread:.0%} have no {subject}",
        "Ask why they are missing.",
    ),
}
"""Their reasons to be inconclusive, each with what would settle it."""


def reasons(summary: dict[str, Any]) -> dict[str, bool]:
    found = {"unsearched": "findings" not in summary, "unread": facts(summary)["unread"] > 0.2}
    if readings := summary.get("readings"):
        found["rough"] = readings["skill"] < 0.5 or readings["least_depth"] > 0.3
        found["short"] = readings.get("longest_record", summary["rows"]) < 100
    return found


def facts(summary: dict[str, Any]) -> dict[str, Any]:
    """What fills `REASONS`. The first audits of readings kept the share among their `readings`."""
    readings = summary.get("readings") or {}
    unread = summary.get("unread_share", readings.get("unread_share", 0))
    return {"unread": unread, "subject": "reading" if readings else "flag"}
