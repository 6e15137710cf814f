"""Why an audit without evidence is no all-clear. A log with any such reason is inconclusive."""

from typing import Any

_RULED_OUT = {"p": 0.2, "q": 0.3}  # an all-clear must exclude rates above these
_LEAST_RECORD = 100  # rows
_LEAST_SKILL, _DEPTH_SEEN, _MOST_UNREAD = 0.5, 0.3, 0.2


def unread_of(summary: dict[str, Any]) -> float:
    """The first audits of readings kept this share among their `readings`."""
    readings = summary.get("readings") or {}
    return float(summary.get("unread_share", readings.get("unread_share", 0)))


def doubts_of(summary: dict[str, Any]) -> list[str]:
    """From the stored summary alone, so that a folder of any release can be judged."""
    if summary["verdict"] == "tampering":
        return []
    doubts = {"leads": summary.get("findings"), "groups": summary["groups_unexplained"]}
    doubts["unsearched"] = "findings" not in summary
    doubts["unread"] = unread_of(summary) > _MOST_UNREAD
    doubts["circular"] = summary.get("signals_that_tell_the_flag")
    if readings := summary.get("readings"):
        rough = readings["skill"] < _LEAST_SKILL or readings["least_depth"] > _DEPTH_SEEN
        # The first audits of readings stored no longest record.
        longest = readings.get("longest_record", summary["rows"])
        doubts |= {"rough": rough, "short": longest < _LEAST_RECORD}
    elif evidence := summary["evidence"]:
        levels, reached = evidence.get("two_levels"), evidence["plateau_reached"]
        wide = any(summary[f"{rate}_interval"][1] > most for rate, most in _RULED_OUT.items())
        doubts |= {"levels": levels, "reach": not reached, "open": wide and reached and not levels}
    else:
        doubts["flags"] = True
    return [name for name, holds in doubts.items() if holds]
