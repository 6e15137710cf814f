"""An audit's findings in words and rounded numbers, for the terminal and the page."""

from typing import Any

import pandas as pd

from cpssim.audit.auditing import Audit
from cpssim.errors import counted
from cpssim.logs.notes import listed

Summary = dict[str, Any]

LIMITS = (
    "Hiding at random looks the same as any cause that keeps a row under the limit at random, "
    "lasts a single row, and shows in no signal: a sensor that drops out, or an emission that "
    "levels off just above the limit and scatters around it. The audit finds flags that disagree "
    "with the signals. It cannot show intent.",
    "A cheat that follows the signals, such as a raised limit or hiding every exceedance in some "
    "conditions, looks like a cleaner engine. Flags lowered for long spells look like a cause that "
    "was not logged. From flags alone these give at most a lead, so “no evidence” is not proof of "
    "honesty.",
    "Flags that are mostly inverted fit as well as true ones, so p + q < 1 is assumed: a raised "
    "flag must be likelier over the limit than under it. Check that 1 means over the limit.",
    "The signals are taken to be true. If they were falsified along with the flags, nothing shows.",
)
LIMITS_OF_READINGS = (
    "The readings are judged by the rest of the log, or by the trusted logs. Without those, a "
    "cheat that runs through the whole log, or follows the signals smoothly, looks like a cleaner "
    "engine. One that comes and goes by degrees looks like a drift.",
    "A value that is frozen, clipped or copied with fresh noise added gives at most a lead, unless "
    "it lies well below the prediction. So do single readings that were lowered.",
    "The hidden exceedances are estimated from the signals, except for contradictions, which are "
    "counted.",
    LIMITS[-1],
)
FINDINGS_AT_A_GLANCE = 10
_WIDE_MARGIN = 0.15


def unit(summary: Summary) -> str:
    return "vehicle" if summary["grouped_by"] == "group" else "file"


def cautions(summary: Summary) -> list[str]:
    evidence, found = summary["evidence"], []
    if not evidence:
        return []
    if not evidence["plateau_reached"]:
        found.append("Too few rows are clearly over the limit, so p is not known.")
    elif summary["verdict"] != "tampering" and evidence["margin"] > _WIDE_MARGIN:
        found.append(
            f"The signals predict the flag only roughly, so hiding up to {evidence['margin']:.0%} "
            "of the exceedances would pass for misfit."
        )
    if leaking := summary.get("signals_that_tell_the_flag"):
        found.append(
            f"The flag can be read off {listed(leaking)} in every row, so the audit shows only "
            "that they agree. If that was computed from the flag, or may have been falsified with "
            "it, leave it out with --ignore."
        )
    if evidence["by_trees"]:
        found.append(
            f"The {summary['features']} features miss a pattern that boosted trees found. The "
            "verdict and the rates rest on the trees. The rows' probabilities are rough."
        )
    if short := summary["groups_unexplained"]:
        found.append(
            f"In {counted(short, unit(summary))}, clearly fewer exceedances are reported than the "
            "signals suggest, with no evidence of why. A cleaner engine looks the same as hiding "
            "there, so inspect the top of the ranking."
        )
    for rate in "pq":
        low, high = summary[f"{rate}_interval"]
        slack = evidence["margin"]
        if summary[f"{rate}_given"] and not low - slack <= summary[rate] <= high + slack:
            found.append(
                f"--{rate} {summary[rate]:g} disagrees with the log, which suggests {low:.2f} to "
                f"{high:.2f}. The rows' probabilities use the given rate, and the verdict does not."
            )
    return found


def figures_table(summary: Summary) -> pd.DataFrame:
    def rate(name: str) -> str:
        low, high = summary[f"{name}_interval"]
        if summary[f"{name}_given"]:
            return f"{summary[name]:g} (given)"
        return f"{summary[name]:.3f} (95% interval {low:.3f} to {high:.3f})"

    figures = {}
    if readings := summary.get("readings"):
        wrong = {"p": "over the limit flagged as compliant", "q": "under it flagged as over"}
        for name, words in wrong.items():
            if summary[name] is not None:
                figures[f"{name}, readings {words}"] = f"{summary[name]:.4f} (counted)"
        figures["variance that the signals explain"] = f"{max(readings['skill'], 0):.0%}"
    elif summary["evidence"]:
        figures = {
            "p, exceedances hidden at random (it covers no other hiding)": rate("p"),
            "q, compliant rows reported as over": rate("q"),
            "p that misfit could explain": f"up to {summary['evidence']['margin']:.3f}",
        }
    figures |= {
        "rows": f"{summary['rows']:,}",
        "reported over the limit": f"{summary['reported_over']:,}",
        "hidden exceedances, without leads": f"{summary['hidden_rows']:,}",
        "suspect rows": f"{summary['suspect_rows']:,}",
    }
    if not readings:
        lags = f", {counted(summary['lags'], 'row')} back" if summary["lags"] else ""
        figures["features"] = summary["features"] + lags
    return pd.DataFrame(figures.items(), columns=["figure", "value"])


def findings_table(summary: Summary, brief: bool = False) -> pd.DataFrame:
    def span(one: dict[str, Any], name: str, form: str = "") -> str:
        ends = dict.fromkeys(one[f"{end}_{name}"] for end in ("first", "last"))
        return " to ".join(format(end, form) for end in ends if end is not None)

    rows = [
        {
            "#": str(number),
            "finding": one["kind"],
            "weight": "evidence" if one["evidence"] else "lead",
            unit(summary): one["group"] or "",
            "rows": span(one, "row", ","),
            "time": span(one, "time"),
            "lines": "" if brief or not one["file"] else f"{one['file']}: {span(one, 'line', ',')}",
            "hidden": f"{one['hidden']:,}",
            "what": one["detail"],
        }
        for number, one in enumerate(summary["findings"], start=1)
    ]
    table = pd.DataFrame(rows)
    return table.loc[:, (table != "").any()]


def groups_table(audit: Audit) -> pd.DataFrame:
    groups = audit.groups
    ends = zip(groups["hidden_share_low"], groups["hidden_share_high"], strict=True)
    tested = groups["hidden_share_low"].notna().any()
    table = pd.DataFrame(
        {
            unit(audit.summary): groups["group"].astype(str),
            "hidden at random" if tested else "hidden share": [
                f"{s:.0%}" if pd.notna(s) else "" for s in groups["hidden_share"]
            ],
            "95% interval": [f"{low:.0%} to {high:.0%}" * pd.notna(low) for low, high in ends],
            "evidence": groups["evidence"].map({True: "yes", False: "no"}),
            "rows": groups["rows"],
            **({"tested": groups["tested_rows"]} if "tested_rows" in groups else {}),
            "reported over": groups["reported_over"],
            "expected over": [f"{n:,.0f}" * pd.notna(n) for n in groups["expected_over"]],
            "suspect rows": groups["suspect_rows"],
        }
    )
    return table if tested else table.drop(columns="95% interval")
